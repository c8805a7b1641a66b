"""Modifiers from the plant's true gradients: a reference that no real controller can have."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymamodels.checks import Array, check_names, fraction, instance
from pymamodels.modifiers.base import derivatives
from pymamodels.modifiers.settled.advice import Advice, Preview, Sample
from pymamodels.modifiers.settled.gradients import GradientSource
from pymamodels.plant.simulator import Simulator
from pymamodels.stages.numeric import Response


class ExactGradients(GradientSource):
    """Reads the plant's equations: eMPC0 of Vaccari (2021), equation 13.

    Args:
        plant: The simulated plant.
        filter_gain: σ, the share of the new modifiers that is taken in each step.
    """

    remembered = ("slopes",)
    is_exact = True

    def __init__(self, plant: Simulator, *, filter_gain: float = 0.5) -> None:
        instance("plant", plant, Simulator, "the Simulator whose gradients are to be used")
        self.plant = plant
        self.filter_gain = fraction("filter_gain", filter_gain)

    def start(self) -> None:
        own, real = self.model.process, self.plant.process
        check_names("plant", own.output_names, real.output_names)
        check_names("plant", own.input_names, real.input_names)
        self._rows = [real.output_names.index(name) for name in own.output_names]
        self._columns = [real.input_names.index(name) for name in own.input_names]
        self.slopes: Array = np.zeros((len(self._rows), len(self._columns)))

    def update(self, sample: Sample, preview: Preview) -> Advice:
        modeled = self.model_gradients(sample.target, sample.disturbances)
        self.slopes = self.slopes + self.filter_gain * (
            self._true(sample.target) - modeled - self.slopes
        )
        return Advice(self.slopes, sample.target)

    def gradients(self, plant: Sequence[Response]) -> Array:
        slopes = self._true(self.points[0].inputs) - plant[0].derivative("outputs", "inputs")
        return derivatives(plant[0]) + derivatives(plant[0], "output_offsets") @ slopes

    def _true(self, inputs: Array) -> Array:
        """The gradients of the plant's outputs at rest."""
        conditions = self.plant.conditions()
        theirs = conditions.inputs.copy()
        theirs[self._columns] = inputs
        steady = self.plant.model.steady(replace(conditions, inputs=theirs))
        return steady.derivative("outputs", "inputs")[np.ix_(self._rows, self._columns)]


class PlantGradients(ExactGradients):
    """`ExactGradients`, under the name that steady-state optimization gives them."""
