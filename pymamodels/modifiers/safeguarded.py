"""`Safeguarded`: modifiers from all settled points, with no more excitation than they need."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymamodels.checks import Array, count, fraction, not_negative
from pymamodels.errors import SolveError
from pymamodels.modifiers.estimator import Advice, ModifierEstimator, Preview, Sample
from pymamodels.modifiers.memory import Memory
from pymamodels.modifiers.settling import SettlingWindow
from pymamodels.modifiers.surface import Surface

_TRIAL_PAIRS = 3
_BOLDNESS = 0.7
# A direction that was never tried may hide any gradient, so it gets a bolder look.
_FIRST_BOLDNESS, _TRIED = 2.5, 0.02


class Safeguarded(ModifierEstimator):
    """The default estimator. It needs no tuning.

    It waits until the plant has settled, averages, and fits a Gaussian process to all such points.
    That gives the modifiers, their curvature, and how uncertain they are. It then asks where the
    optimum would be under a few modifiers that are as plausible, and visits the least known of
    those places. So it excites only the directions that it lacks, within the limits, and no further
    than the noise leaves the optimum in doubt. A point that contradicts the earlier ones shows that
    the plant has drifted: they lose their weight, and the search starts again.

    Args:
        step_limit: The largest step between settled points, as a share of each input's range.
        tolerance: No probe is made that is shorter than this share of the ranges.
        seed: Seeds the choice of plausible modifiers.
    """

    remembered = ("_window", "_memory", "_generator", "_advice", "_lagged")

    def __init__(self, *, step_limit: float = 0.2, tolerance: float = 0.003, seed: int = 0) -> None:
        self.step_limit = fraction("step_limit", step_limit)
        self.tolerance = not_negative("tolerance", tolerance)
        self.seed = count("seed", seed, least=0)

    def start(self) -> None:
        process, scales = self.model.process, self.model.scales
        self._shape = len(process.output_names), len(process.input_names)
        self._lower, self._ranges = process.input_lower, process.input_ranges
        self._lag_gain = 1 - math.exp(-4 / scales.settling_samples)
        self._window = SettlingWindow(scales.settling_samples, self._shape[0])
        self._memory = Memory(self._shape[1], self._shape[0])
        self._generator = np.random.default_rng(self.seed)
        self._advice: Advice | None = None
        self._lagged = process.initial_inputs

    def update(self, sample: Sample, preview: Preview) -> Advice:
        if self._advice is None:
            self._lagged = sample.inputs
            self._advice = Advice(
                np.zeros(self._shape), sample.inputs, None, self._around(sample.inputs)
            )
            return self._advice
        self._lagged = self._lagged + self._lag_gain * (sample.inputs - self._lagged)
        residuals = sample.residuals / self.model.scales.outputs
        if point := self._window.add(self._scaled(sample.inputs), residuals):
            self._memory.add(point)
            self._advice = self._advise(point.inputs, preview)
        return self._following_the_plant(self._advice)

    def _following_the_plant(self, advice: Advice) -> Advice:
        """The same modifiers, about the inputs that the estimated offsets belong to by now."""
        slopes = advice.slopes
        if advice.curvature is not None:
            slopes = slopes + advice.curvature @ (self._lagged - advice.reference)
        return replace(advice, slopes=slopes, reference=self._lagged)

    def _advise(self, here: Array, preview: Preview) -> Advice:
        surfaces = self._memory.surfaces()
        gradients, covariances, curvatures = map(
            np.array, zip(*(surface.expand(here) for surface in surfaces), strict=True)
        )
        units = self.model.scales.outputs[:, None] / self._ranges
        inputs = self._lower + here * self._ranges
        curvature = curvatures * units[:, :, None] / self._ranges
        best = Advice(gradients * units, inputs, curvature, self._around(inputs))
        with suppress(SolveError):
            trials = [
                replace(best, slopes=best.slopes + error * units, is_probing=True)
                for error in self._plausible_errors(covariances)
            ]
            return self._most_telling(best, trials, surfaces, preview)
        return best

    def _plausible_errors(self, covariances: Array) -> list[Array]:
        variances, directions = np.linalg.eigh(covariances)
        roots = directions * np.sqrt(np.maximum(variances, 0))[:, None]
        roots = roots @ directions.transpose(0, 2, 1)
        draws = self._generator.standard_normal((_TRIAL_PAIRS, *self._shape))
        draws *= math.sqrt(self._shape[1]) / np.linalg.norm(draws, axis=2, keepdims=True)
        boldness = _BOLDNESS if self._has_tried_every_direction() else _FIRST_BOLDNESS
        errors = boldness * np.einsum("oij,toj->toi", roots, draws)
        return [*errors, *-errors]

    def _has_tried_every_direction(self) -> bool:
        inputs = self._memory.points.inputs
        return bool(np.linalg.matrix_rank(inputs - inputs[-1], tol=_TRIED) == self._shape[1])

    def _most_telling(
        self, best: Advice, trials: list[Advice], surfaces: list[Surface], preview: Preview
    ) -> Advice:
        expected = self._scaled(preview(best))
        most, chosen = -math.inf, best
        for trial in trials:
            place = self._scaled(preview(trial))
            doubt = sum(math.log(surface.predict(place)[1]) for surface in surfaces)
            if np.abs(place - expected).max() > self.tolerance and doubt > most:
                most, chosen = doubt, trial
        return chosen

    def _around(self, inputs: Array) -> tuple[Array, Array]:
        return inputs - self.step_limit * self._ranges, inputs + self.step_limit * self._ranges

    def _scaled(self, inputs: Array) -> Array:
        return np.asarray((inputs - self._lower) / self._ranges, dtype=float)
