"""What `SingleLayerEMPC` asks of whatever learns its modifiers."""

import copy
from dataclasses import dataclass
from typing import Self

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
    """

    modifiers: Modifiers
    excitation: Array
    backoff: Array


class TransientEstimator(Learner):
    """The base of estimators that learn modifiers from a moving plant.

    Attributes:
        delays: The age of each output's readings, in samples.
    """

    scope = "learns from every sample of a moving plant, and serves only SingleLayerEMPC"
    usual_filter_gain = 1.0
    delays: list[int]

    def attach(self, model: SampledModel, delays: list[int] | None = None) -> Self:
        """A copy that is ready to run on `model`."""
        told = copy.copy(self)
        told.delays = delays or [0] * len(model.process.output_names)
        return Learner.attach(told, model)

    def observe(self, reading: Reading) -> None:
        """Take in what needs no state estimate. Unlike `update`, it also runs when that fails."""

    def update(self, reading: Reading, estimate: Estimate, anchor: Conditions) -> Guidance | None:
        """Take in one sample, and compare the plant with the model's steady state at `anchor`.

        None asks the controller to hold the inputs while data are collected.
        """
        raise NotImplementedError
