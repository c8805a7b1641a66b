"""What every state estimator takes and gives."""

import copy
from dataclasses import dataclass
from typing import Self

from pymamodels.checks import Array
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel


@dataclass(frozen=True)
class Reading:
    """One sample's measurements, as arrays in the process's order of names.

    Attributes:
        step: The number of earlier readings.
        outputs: The measured outputs; NaN marks a missing one.
        inputs: The inputs that were applied during the sample that ends now.
        past_disturbances: The measured disturbances during that sample.
        disturbances: The measured disturbances from now on.
        time_limit: Seconds for the solves of this step, or None.
    """

    step: int
    outputs: Array
    inputs: Array
    past_disturbances: Array
    disturbances: Array
    time_limit: float | None = None


@dataclass(frozen=True)
class Estimate:
    """The present state of the model, and the corrections that make it agree with the plant.

    Attributes:
        states: The states now.
        state_offsets: What is added to the states in each sample, B_d d.
        output_offsets: What is added to the outputs, C_d d.
        parameters: The model's parameters.
        predicted_outputs: The outputs now, as they were predicted one sample earlier.
        parameter_deviations: The standard deviation of each parameter's estimate, with NaN for one
            that is not estimated. None if the estimator has no covariance.
    """

    states: Array
    state_offsets: Array
    output_offsets: Array
    parameters: Array
    predicted_outputs: Array
    parameter_deviations: Array | None = None

    def conditions(self, inputs: Array, disturbances: Array) -> Conditions:
        """The corrected model under these inputs and measured disturbances."""
        offsets = self.state_offsets, self.output_offsets
        return Conditions(inputs, disturbances, self.parameters, *offsets)


class Estimator:
    """The base of state estimators. Implement `start` and `update`.

    An estimator holds only settings until a controller attaches a copy of it to its model, so one
    object can be passed to many controllers. `remembered` names the attributes that change during
    a run, for checkpoints.
    """

    remembered: tuple[str, ...] = ()
    is_default = False
    model: SampledModel

    def attach(self, model: SampledModel) -> Self:
        """A copy of this estimator that is ready to run on `model`."""
        attached = copy.copy(self)
        attached.model = model
        attached.start()
        return attached

    def start(self) -> None:
        """Check the settings against `self.model`, and create what changes during a run."""

    def restart(self) -> None:
        """Begin another batch. An estimator of parameters keeps what it knows of them."""
        self.start()

    def update(self, reading: Reading) -> Estimate:
        """Take in one sample. A `SolveError` makes the controller fall back for this step."""
        raise NotImplementedError
