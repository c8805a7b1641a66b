"""Fit the model's own constants to the settled points, after Kennedy and O'Hagan (2001).

Wrong constants explain much of most errors, also where an effect is missing. They carry what one
output shows to all others, and far from the points. The surfaces fit what is left.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.modifiers.settled.modeled import Modeled
from pymamodels.modifiers.settled.twin import Twin
from pymamodels.stages.sampled import SampledModel
from pymamodels.storage.saved import Saved

# Gauss-Newton steps: as many as so many steady states allow, within these counts.
_BUDGET, _FEWEST_STEPS, _MOST_STEPS = 60, 1, 12
_LONGEST_STEP = 1.5  # In prior standard deviations.
_WORTH_A_STEP = 1.0  # In squared standard errors. A shorter one is taken on the tangent alone.


class _Linear(NamedTuple):
    """The weighted misfits at some shifts, and their slopes, by output and row."""

    shifts: Array
    misfits: Array
    slopes: Array

    @property
    def cost(self) -> float:
        return float(self.shifts @ self.shifts + (self.misfits**2).sum())

    def normal_equations(self) -> tuple[Array, Array]:
        """The posterior's precision, and its product with the step to the mean."""
        slopes = self.slopes.reshape(-1, len(self.shifts))
        precision = np.eye(len(self.shifts)) + slopes.T @ slopes
        return precision, slopes.T @ self.misfits.ravel() - self.shifts


class Calibration:
    """The likeliest constants, and for each output what the others leave in doubt of them.

    Attributes:
        shifts: Of the constants, as `Twin` takes them.
    """

    remembered = ("constants", "shifts", "_steps", "_roots")

    def __init__(self, model: SampledModel) -> None:
        self._twin, self._outputs = Twin(model), len(model.process.output_names)
        self.constants = self._twin.constants
        self.start_over()

    def start_over(self) -> None:
        count = len(self.constants)
        self.shifts: Array = np.zeros(count)
        self._steps: Array = np.zeros((self._outputs, count))
        self._roots: Array = np.tile(np.eye(count), (self._outputs, 1, 1))
        self._twin.forget()

    def upgrade_state(self, saved: Saved) -> None:
        """The same equations in another form have other constants, which are fitted anew."""
        was = saved["constants"]
        if was.shape != self.constants.shape or not np.allclose(was, self.constants):
            saved.values.clear()

    def at(self, inputs: Array, disturbances: Array) -> Modeled:
        return self._twin.at(inputs, disturbances, self.shifts)

    def at_points(self, places: Array) -> tuple[Array, Array]:
        """The outputs and effects at each row of inputs and disturbances where the plant rested."""
        with suppress(SolveError):
            return self._twin.keep(places, self.shifts)
        self.start_over()  # Constants under which the model cannot rest there are wrong.
        return self._twin.keep(places, self.shifts)

    def prior(self, output: int, outputs: Array, effects: Array) -> tuple[Array, Array]:
        """An output's expected values, and its changes by independent errors of unit variance.

        The differences among its own readings are left out, because its surface fits them.
        """
        own = effects[:, output]
        return outputs[:, output] + own @ self._steps[output], own @ self._roots[output]

    def fit(self, places: Array, readings: Array, weights: Array) -> None:
        """Take in all points.

        Args:
            places: Their inputs and disturbances.
            readings: Their scaled outputs.
            weights: For each output, a matrix that makes its misfits independent, with variance 1.
                Its first row gives their mean, and the others give differences.
        """

        def linear(shifts: Array) -> _Linear:
            outputs, effects = self._twin.keep(places, shifts)
            misfits = np.einsum("orp,po->or", weights, readings - outputs)
            return _Linear(shifts, misfits, weights @ effects.swapaxes(0, 1))

        self.at_points(places)
        best = linear(self.shifts)
        for _ in range(np.clip(_BUDGET // len(places), _FEWEST_STEPS, _MOST_STEPS)):
            precision, pull = best.normal_equations()
            if (step := np.linalg.solve(precision, pull)) @ pull < _WORTH_A_STEP:
                break
            step, before = step / max(1.0, np.abs(step).max() / _LONGEST_STEP), best
            for share in (1.0, 0.3, 0.1):
                with suppress(SolveError):
                    if (trial := linear(best.shifts + share * step)).cost < best.cost:
                        best = trial
                        break
            if best is before:
                break
        self._adopt(best)

    def _adopt(self, fit: _Linear) -> None:
        slopes, misfits = fit.slopes[:, 1:], fit.misfits[:, 1:, None]
        (precision, pull), across = fit.normal_equations(), slopes.swapaxes(1, 2)
        sizes, axes = np.linalg.eigh(precision - across @ slopes)
        # No precision is below the prior's, but for rounding.
        self._roots = roots = axes / np.sqrt(np.maximum(sizes, 1.0))[:, None]
        self._steps = (roots @ (roots.swapaxes(1, 2) @ (pull[:, None] - across @ misfits)))[..., 0]
        self.shifts = fit.shifts
