"""What a steady layer's setpoints cost near its solution, for experiments that must respect it."""

import numpy as np

from pymamodels.checks import Array
from pymamodels.modifiers.base import Modifiers, by_residuals
from pymamodels.modifiers.settled.advice import Preview
from pymamodels.stages.numeric import Response
from pymamodels.stages.sampled import SampledModel


class Aims:
    """The tracked signals are taken as linear in the step, which is in shares of the ranges.

    Attributes:
        slopes, curvature: The cost's derivatives by the step.
        by_residuals: Its derivative by the outputs' residuals.
    """

    def __init__(
        self, model: SampledModel, preview: Preview, plant: Response, surfaces: Modifiers
    ) -> None:
        process, place = model.process, surfaces.reference
        names, self._weights, self._sides = preview.setpoints()
        known = process.input_names + process.state_names + process.output_names
        # A measured state follows the correction of its output.
        aliases = process.equations.output_of_state()
        places = {name: at for at, name in enumerate(known)}
        rows = [places[aliases.get(name, name)] for name in names]
        self._signals = np.concatenate([place, plant.states, plant.outputs])[rows]
        by_inputs = [np.eye(len(place))]
        by_errors = [np.zeros((len(place), len(plant.outputs)))]
        for of in ("states", "outputs"):
            by_inputs.append(plant.derivative(of, "inputs"))
            by_errors.append(by_residuals(model, plant, of))
        self._by_errors = np.vstack(by_errors)[rows]
        by_place = np.vstack(by_inputs)[rows] + self._by_errors @ surfaces.slopes
        self._by_step = by_place * process.input_ranges
        misses = self._misses(self._signals)
        self._pulls, self._stiffness = 2 * self._weights * misses, self._weights * (misses != 0)
        self.slopes, self.by_residuals = self._pulls @ self._by_step, self._pulls @ self._by_errors
        self.curvature = 2 * self._by_step.T * self._stiffness @ self._by_step

    def remainder(self, steps: Array, surprises: Array) -> Array:
        """What those derivatives miss, as beyond the edge of a band.

        Args:
            steps: A row each.
            surprises: For each, by how much the residuals differ from their expansion.
        """
        moved = steps @ self._by_step.T
        change = moved + surprises @ self._by_errors.T
        squares = self._misses(self._signals + change) ** 2 - self._misses(self._signals) ** 2
        return np.asarray(
            squares @ self._weights - change @ self._pulls - moved**2 @ self._stiffness
        )

    def _misses(self, signals: Array) -> Array:
        return np.asarray(signals - np.clip(signals, *self._sides))
