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
# Slopes this many standard deviations off are plausible. A probe goes a third of the way there.
_PLAUSIBLE, _PROBE_SHARE = 2.0, 1 / 3
# The longest probe, as a share of the ranges. It balances the errors from curvature and noise.
_SHORT_PROBE, _PROBE_PER_NOISE = 0.05, 0.5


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
        tolerance: Probing stops once the optimum is known to within this share of the ranges.
        seed: Seeds the choice of plausible modifiers.
    """

    remembered = (
        "_window",
        "_memory",
        "_generator",
        "_lagged",
        "_best",
        "_levels",
        "_probe",
        "_place",
    )

    def __init__(self, *, step_limit: float = 0.2, tolerance: float = 0.005, seed: int = 0) -> None:
        self.step_limit = fraction("step_limit", step_limit)
        self.tolerance = not_negative("tolerance", tolerance)
        self.seed = count("seed", seed, least=0)

    def start(self) -> None:
        process, scales = self.model.process, self.model.scales
        self._shape = len(process.output_names), len(process.input_names)
        self._lower, self._ranges = process.input_lower, process.input_ranges
        self._window = SettlingWindow(scales.settling_samples, self._shape[0])
        self._memory = Memory(self._shape[1], self._shape[0])
        self._generator = np.random.default_rng(self.seed)
        self._lagged = process.initial_inputs
        self._best: Advice | None = None
        self._levels: Array = np.zeros(self._shape[0])
        self._probe: Array = np.zeros(self._shape[1])
        self._place: Array | None = None

    def update(self, sample: Sample, preview: Preview) -> Advice:
        if self._best is None:
            self._lagged = sample.inputs
            self._best = Advice(
                np.zeros(self._shape), sample.inputs, None, self._around(sample.inputs)
            )
            with suppress(SolveError):
                self._place = preview(self._best, self._levels)
            return self._advice(self._best)
        gain = 1 - math.exp(-3 / self._window.shortest) if self.model.process.state_names else 1.0
        self._lagged = self._lagged + gain * (sample.inputs - self._lagged)
        sizes = self.model.scales.outputs
        scaled = self._scaled(sample.inputs), sample.residuals / sizes, sample.outputs / sizes
        with suppress(SolveError):
            if point := self._window.add(*scaled):
                self._memory.add(point)
                self._plan_window(point.inputs, preview)
            elif self._place is not None and len(sample.disturbances):
                self._place = self._within_bounds(preview(self._best, self._levels) + self._probe)
        return self._advice(self._best)

    def _advice(self, best: Advice) -> Advice:
        """The best modifiers, about the inputs that the estimated offsets belong to by now.

        After a step the target is pinned. The offsets then hold the mismatch of the dynamics too,
        and a target that followed them would keep the inputs from resting.
        """
        slopes = best.slopes
        if best.curvature is not None:
            slopes = slopes + best.curvature @ (self._lagged - best.reference)
        region = best.region if self._place is None else (self._place, self._place)
        return Advice(slopes, self._lagged, best.curvature, region, None, bool(self._probe.any()))

    def _plan_window(self, here: Array, preview: Preview) -> None:
        surfaces, sizes = self._memory.surfaces(), self.model.scales.outputs
        expansions = zip(*(surface.expand(here) for surface in surfaces), strict=True)
        gradients, covariances, curvatures = map(np.array, expansions)
        units, inputs = sizes[:, None] / self._ranges, self._lower + here * self._ranges
        curvature = curvatures * units[:, :, None] / self._ranges
        self._best = best = Advice(gradients * units, inputs, curvature, self._around(inputs))
        self._levels = sizes * [surface.predict(here)[0] for surface in surfaces]
        self._place, self._probe = None, np.zeros(len(inputs))
        expected = preview(best, self._levels)
        errors = [error * units for error in self._plausible_errors(covariances)]
        places = [self._place_to_test(best, error, expected, preview) for error in errors]
        places = [place for place in places if self._distance(place, expected) > self.tolerance]
        place = max(places, key=lambda each: self._doubt(surfaces, each), default=expected)
        if places or self._distance(place, inputs) > self.tolerance:
            self._place, self._probe = place, place - expected

    def _plausible_errors(self, covariances: Array) -> list[Array]:
        variances, directions = np.linalg.eigh(covariances)
        roots = directions * np.sqrt(np.maximum(variances, 0))[:, None]
        roots = roots @ directions.transpose(0, 2, 1)
        draws = self._generator.standard_normal((_TRIAL_PAIRS, *self._shape))
        draws *= math.sqrt(self._shape[1]) / np.linalg.norm(draws, axis=2, keepdims=True)
        errors = _PLAUSIBLE * np.einsum("oij,toj->toi", roots, draws)
        return [*errors, *-errors]

    def _place_to_test(
        self, best: Advice, error: Array, expected: Array, preview: Preview
    ) -> Array:
        """A short way toward the optimum under other slopes, within the limits under the best."""
        other = preview(replace(best, slopes=best.slopes + error), self._levels)
        if (distance := self._distance(other, expected)) <= self.tolerance:
            return expected
        longest = _SHORT_PROBE + _PROBE_PER_NOISE * math.sqrt(self._window.noise.max())
        length = min(max(_PROBE_SHARE * distance, min(distance, 2 * self.tolerance)), longest)
        place = expected + (other - expected) * length / distance
        if not self.model.process.limits:
            return place
        return preview(replace(best, region=(place, place)), self._levels)

    def _doubt(self, surfaces: list[Surface], place: Array) -> float:
        return sum(math.log(surface.predict(self._scaled(place))[1]) for surface in surfaces)

    def _distance(self, one: Array, other: Array) -> float:
        return float(np.abs((one - other) / self._ranges).max())

    def _within_bounds(self, inputs: Array) -> Array:
        return np.clip(inputs, self._lower, self._lower + self._ranges)

    def _around(self, inputs: Array) -> tuple[Array, Array]:
        return inputs - self.step_limit * self._ranges, inputs + self.step_limit * self._ranges

    def _scaled(self, inputs: Array) -> Array:
        return np.asarray((inputs - self._lower) / self._ranges, dtype=float)
