"""What `SingleLayerEMPC` asks of whatever learns its modifiers."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymamodels.checks import Array
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.modifiers.base import Learner, Modifiers
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel


@dataclass(frozen=True)
class Guidance:
    """What an estimator of modifiers tells the controller in one sample.

    Attributes:
        modifiers: Of the cost, the limits and the outputs, about the anchor; not yet filtered.
        excitation: What to add to the optimal inputs in the coming sample.
        backoff: How far each limited quantity must stay inside its limits to make room for that.
        tilt: What to add to the cost's gradient, so that the optimizer explores.
        move_weight: The penalty on a squared move that suits what is known, in the cost's scale
            and the inputs' ranges. None leaves it as it is.
    """

    modifiers: Modifiers
    excitation: Array
    backoff: Array
    tilt: Array | float = 0.0
    move_weight: float | None = None


class TransientEstimator(Learner):
    """The base of estimators that learn modifiers from a moving plant.

    Attributes:
        delays: The age of each output's readings, in samples.
        sides: The lower and the upper sides of the limits and then of the inputs, as they are now.
        coming_disturbances: Those at the horizon's end, if the controller has said.
        further_outputs: Those that only setpoints, terminal terms or a user's own terms read.
    """

    scope = "learns from every sample of a moving plant, and serves only SingleLayerEMPC"
    usual_filter_gain = 1.0
    delays: list[int]
    sides: Array
    coming_disturbances: Array | None = None
    further_outputs: tuple[str, ...] = ()

    def attach(self, model: SampledModel, delays: list[int] | None = None) -> Self:
        """A copy that is ready to run on `model`."""
        told = copy.copy(self)
        told.delays = delays or [0] * len(model.process.output_names)
        bounds = zip(model.process.input_lower, model.process.input_upper, strict=True)
        told.sides = np.array([*model.process.limits.values(), *bounds]).T
        return Learner.attach(told, model)

    def learn(self, reading: Reading) -> None:
        """Take in what needs no state estimate. Unlike `update`, it also runs when that fails."""

    def update(self, reading: Reading, estimate: Estimate, anchor: Conditions) -> Guidance | None:
        """Take in one sample, and compare the plant with the model's steady state at `anchor`.

        None asks the controller to hold the inputs while data are collected.
        """
        raise NotImplementedError
