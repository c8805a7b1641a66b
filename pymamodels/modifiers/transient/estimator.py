"""The modifiers of the single-layer controller, and what every estimator of them offers."""

import copy
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from pymamodels.checks import Array
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.modeling.process import Process
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel


@dataclass(frozen=True)
class Modifiers:
    """Plant minus model at steady state: Oliveira-Silva (2023), equation 3.

    A bias is a difference of values, ε. A modifier is a difference of gradients, λ or γ, with a
    column for each input. The fields are named as the parameters of `EndpointProblem` are.
    """

    cost_modifier: Array
    limit_bias: Array
    limit_modifier: Array
    output_bias: Array
    output_modifier: Array

    @classmethod
    def zero(cls, process: Process) -> Self:
        inputs = len(process.input_names)
        limits, outputs = len(process.limits), len(process.output_names)
        shapes = [inputs], [limits], [limits, inputs], [outputs], [outputs, inputs]
        return cls(*(np.zeros(shape) for shape in shapes))

    def towards(self, new: Self, gain: float) -> Self:
        """One step of the first-order filter."""
        pairs = ((getattr(self, each.name), getattr(new, each.name)) for each in fields(self))
        return type(self)(*(old + gain * (value - old) for old, value in pairs))


@dataclass(frozen=True)
class Guidance:
    """What an estimator of modifiers tells the controller in one sample.

    Attributes:
        modifiers: Not yet filtered.
        excitation: What to add to the optimal inputs in the coming sample.
        backoff: How far each limited quantity must stay inside its limits to make room for that.
    """

    modifiers: Modifiers
    excitation: Array
    backoff: Array


class TransientEstimator:
    """The base of estimators that learn modifiers from a moving plant.

    It holds only settings until a controller attaches a copy of it to its model.
    """

    remembered: tuple[str, ...] = ()
    usual_filter_gain = 1.0
    model: SampledModel
    process: Process
    delays: list[int]

    def attach(self, model: SampledModel, delays: list[int]) -> Self:
        """A copy that is ready to run. `delays` holds the age of each output's readings."""
        running = copy.copy(self)
        running.model, running.process, running.delays = model, model.process, delays
        running.start()
        return running

    def start(self) -> None:
        """Check the settings against `self.model`, and create what changes during a run."""

    def learn(self, reading: Reading) -> None:
        """Take in what needs no state estimate. Unlike `update`, it also runs when that fails."""

    def update(self, reading: Reading, estimate: Estimate, anchor: Conditions) -> Guidance | None:
        """Take in one sample, and compare the plant with the model's steady state at `anchor`.

        None asks the controller to hold the inputs while data are collected.
        """
        raise NotImplementedError
