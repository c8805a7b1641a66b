"""What every estimator of output modifiers takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

from pymamodels.checks import Array
from pymamodels.errors import InputError
from pymamodels.modifiers.base import Learner
from pymamodels.stages.sampled import SampledModel

NEEDS_STABILITY = (
    "the model is unstable or integrating, so its inputs alone do not decide where it settles, and "
    "no steady-state gradients can be learned. Put the stabilizing controller into the model, with "
    "its setpoint as the input"
)


@dataclass(frozen=True)
class Sample:
    """One sample's evidence, as arrays in the process's order of names.

    Attributes:
        inputs: What was applied during the sample that ends now.
        disturbances: The measured disturbances during that sample.
        outputs: What was measured; NaN marks a missing reading.
        residuals: `outputs` minus those of the uncorrected model, δy in Vaccari (2021), 37.
        target: The inputs of the last steady-state target.
    """

    inputs: Array
    disturbances: Array
    outputs: Array
    residuals: Array
    target: Array


@dataclass(frozen=True)
class Advice:
    """How to modify the outputs, in the process's own units.

    Attributes:
        slopes: Λ, with a row for each output and a column for each input.
        reference: The inputs at which the modifiers vanish.
        curvature: For each output, the second derivatives of its modifier.
        region: The lower and upper inputs between which the target should stay.
        forced: Inputs to apply in place of the optimizer's.
        is_probing: Whether the move serves to learn about the plant.
    """

    slopes: Array
    reference: Array
    curvature: Array | None = None
    region: tuple[Array, Array] | None = None
    forced: Array | None = None
    is_probing: bool = False


Preview: TypeAlias = Callable[[Advice, Array], Array]
"""The best inputs for the nominal model, given advice and the residuals at its reference.

It applies nothing, and may raise `SolveError`.
"""


class ModifierEstimator(Learner):
    """The base of modifier estimators. Implement `start` and `update`.

    As with a state estimator, a controller attaches a copy, and `remembered` names the attributes
    that change during a run.
    """

    scope = (
        "learns from a plant at rest, so it serves OffsetFreeEMPC, ModifierAdaptation and "
        "TwoLayerRTO"
    )

    def attach(self, model: SampledModel) -> Self:
        """A copy of this estimator that is ready to run on `model`."""
        model.process.require_input_ranges("gradient estimation")
        if not model.scales.is_stable:
            raise InputError(f"modifiers: {NEEDS_STABILITY}, or pass modifiers=None.")
        return super().attach(model)

    def update(self, sample: Sample, preview: Preview) -> Advice:
        """Take in one sample."""
        raise NotImplementedError

    def model_gradients(self, inputs: Array, disturbances: Array) -> Array:
        """The uncorrected model's steady-state gradients: Vaccari (2021), equation 31."""
        conditions = self.model.conditions(inputs=inputs, disturbances=disturbances)
        return self.model.steady(conditions).derivative("outputs", "inputs")
