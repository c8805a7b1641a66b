"""Modifiers from the plant's true gradients: a reference that no real controller can have."""

from dataclasses import replace

import numpy as np

from pymamodels.checks import Array, check_names, fraction, instance
from pymamodels.loop.simulator import Simulator
from pymamodels.modifiers.estimator import Advice, ModifierEstimator, Preview, Sample


class ExactGradients(ModifierEstimator):
    """Reads the plant's equations: eMPC0 of Vaccari (2021), equation 13.

    Args:
        plant: The simulated plant.
        filter_gain: σ, the share of the new modifiers that is taken in each sample.
    """

    remembered = ("slopes",)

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
        conditions = self.plant.conditions()
        inputs = conditions.inputs.copy()
        inputs[self._columns] = sample.target
        steady = self.plant.model.steady(replace(conditions, inputs=inputs))
        true = steady.derivative("outputs", "inputs")[np.ix_(self._rows, self._columns)]
        difference = true - self.model_gradients(sample.target, sample.disturbances)
        self.slopes = self.slopes + self.filter_gain * (difference - self.slopes)
        return Advice(self.slopes, sample.target)
