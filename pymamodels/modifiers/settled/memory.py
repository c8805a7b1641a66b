"""The settled points so far: bounded in number, and trusted less once the plant has changed."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pymamodels.checks import Array
from pymamodels.modifiers.settled.advice import Sample
from pymamodels.modifiers.settled.baseline import Baseline
from pymamodels.modifiers.settled.kernels import Kernel, Sites, kernels_for
from pymamodels.modifiers.settled.points import CHANGES, FRESH, Points, thinned
from pymamodels.modifiers.settled.surface import USUAL_NOISE, Surface
from pymamodels.stages.sampled import SampledModel
from pymamodels.storage.saved import Saved

_MOST_POINTS = 90  # A fit takes the cube of their number.
_OLDEST = 200.0  # Greater ages would outweigh all evidence on how the plant wanders at present.
# Beyond so many points the closer shapes are tried too: later where no feedback guards the limits.
_MANY, _MANY_WITH_FEEDBACK = 14, 6
_SURPRISING = 3.5  # Standard deviations.
_COST_OF_A_CHANGE = 5.0  # In log probability.
# At constant odds, noise would pass for a change sooner or later. So after this many points without
# one they fall with the square of the count, and their sum until the next is bounded.
_LONG_UNCHANGED = 200
_LOOK_BACK = 3
_ANY_READING = -2.0  # The log density of a scaled reading that says nothing of the plant at rest.
# The noise is averaged over about 20 fits, and widens a variance by at most this factor.
_NOISE_GAIN, _WIDEST = 0.05, 4.0
_UNREAD = 1e4  # The variance of an output that was not read.
_NEVER_AT_REST = 1e-8  # The least variance in a running loop, whose slowest modes never show.
_NEAR = 0.4  # As a share of the ranges.


class Memory:
    """Keeps the points, and the surfaces that fit them. It takes and gives the process's units.

    Attributes:
        has_changed: Whether the latest point showed that the plant has changed.
        has_feedback: Whether the points come from a running loop, and so may not quite be at rest.
    """

    remembered = (
        "points",
        "baseline",
        "noise_is_known",
        "has_changed",
        "_past_noise",
        "_unchanged",
    )
    _unchanged = 0

    def __init__(self, model: SampledModel) -> None:
        self.model, self._sizes, self.has_feedback = model, model.scales.outputs, False
        self.baseline, self._matters = Baseline(model), model.outputs_that_matter()
        self._coordinates = self.baseline.coordinates
        sensitivities, is_telling = self._coordinates.sensitivities, self.baseline.is_telling
        self._shapes = [kernels_for(s, o, is_telling) for o, s in enumerate(sensitivities)]
        outputs, width = sensitivities.shape
        self._most = min(20 + 10 * width, _MOST_POINTS)
        rows = (width,), *[(outputs,)] * 3, (), (), (2, outputs)
        self.points = Points(*(np.empty((0, *row)) for row in rows))
        self.noise_is_known, self.has_changed = False, False
        self._past_noise: Array = np.zeros(outputs)
        self._fitted: tuple[Points, list[Surface]] | None = None

    def upgrade_state(self, saved: Saved) -> None:
        """Points that were stored without the model's outputs get them, and count as settled."""
        points, outputs = saved["points"], len(self._sizes)
        count = len(points["places"])
        if "modeled" not in points:
            rows = self._coordinates.drivers(points["places"])
            pairs = zip(*np.split(rows, [len(self.model.process.input_names)], axis=1), strict=True)
            found = [self.baseline.plain_rest(*each).outputs for each in pairs]
            points["modeled"] = np.reshape(found, (count, outputs))
        if "arrivals" not in points:
            points["arrivals"] = np.zeros((count, 2, outputs))

    def attend_to(self, outputs: Collection[str]) -> None:
        """Learn these outputs as well as those that the economics and the limits read."""
        if ((matters := self.model.outputs_that_matter(outputs)) != self._matters).any():
            self._matters, self._fitted = matters, None

    @property
    def _kernels(self) -> list[list[Kernel]]:
        """An output that nothing reads gets one plain shape."""
        pairs = zip(self._shapes, self._matters, strict=True)
        return [kernels if matters else kernels[2:3] for kernels, matters in pairs]

    @property
    def surfaces(self) -> list[Surface]:
        if self._fitted is None or self._fitted[0] is not self.points:
            is_many = len(self.points) > (_MANY_WITH_FEEDBACK if self.has_feedback else _MANY)
            pairs = zip(self.baseline.observed(self.points), self._kernels, strict=True)
            surfaces = [Surface(*each, self.noise_is_known, is_many) for each in pairs]
            self._fitted = self.points, surfaces
        return self._fitted[1]

    def predict(
        self, inputs: Array, disturbances: Array, wanted: Any = True, centre: Array | None = None
    ) -> tuple[Array, Array]:
        """The means and variances of the `wanted` residuals, at each row of `inputs`.

        The rows lie around `centre`, which by default is the first.
        """
        surfaces, (means, variances) = self.surfaces, np.zeros((2, len(inputs), len(self._sizes)))
        around = inputs[0] if centre is None else centre, wanted, self.points.places[-1]
        for output, sites, expected in self.baseline.sites(inputs, disturbances, *around):
            mean, variances[:, output] = surfaces[output].predict(sites)
            means[:, output] = expected + mean
        return means * self._sizes, variances * self._widening() * self._sizes**2

    def joint(self, inputs: Array, disturbances: Array) -> tuple[Array, Array]:
        """The means, and for each output the covariances between the rows of `inputs`.

        They are zero for an output that nothing reads.
        """
        surfaces, sizes, count = self.surfaces, self._sizes, len(inputs)
        means, covariances = np.zeros((count, len(sizes))), np.zeros((len(sizes), count, count))
        around = inputs[0], self._matters, self.points.places[-1]
        for output, sites, expected in self.baseline.sites(inputs, disturbances, *around):
            mean, covariances[output] = surfaces[output].joint(sites)
            means[:, output] = expected + mean
        return means * sizes, covariances * (self._widening() * sizes**2)[:, None, None]

    def noise(self) -> Array:
        """The variance of a further point's error in each output."""
        stated = np.median(self.points.variances[-FRESH:], axis=0) + 1e-12
        return np.asarray(stated * self._sizes**2 * self._noise_variances())

    def visits(self, inputs: Array, disturbances: Array) -> float:
        """How many points of the present plant lie near these inputs."""
        place = self._coordinates.places(inputs[None], disturbances)
        squares = cdist(place, self.points.places, "sqeuclidean")
        near = np.exp(-squares[0] / (2 * _NEAR**2 * np.sqrt(len(inputs))))
        return float(near @ (self.points.drift < CHANGES[1]))

    def since_change(self) -> int:
        """How many points there are of the present plant."""
        return int((self.points.drift < CHANGES[1]).sum())

    def add(self, point: Sample) -> None:
        self.noise_is_known = point.errors is not None
        if len(self.points) >= self._most:
            self._past_noise += _NOISE_GAIN * (self._noise_variances() - self._past_noise)
        surfaces, points = self.surfaces if len(self.points) else [], self._with(point)
        self.has_changed = False
        # Two points apart cannot tell a change from a steep plant.
        if len(points) > 3 and (surprised := self._surprised(points, surfaces)):
            points = self._explain(points, surprised)
        if 3 < len(points) <= 2 * FRESH:
            points = self._without_a_false_start(points, surfaces)
        while len(points) > self._most:  # A checkpoint may bring more than are kept now.
            points = thinned(points)
        self.points, self._unchanged = points, 0 if self.has_changed else self._unchanged + 1
        self.baseline.fit(self.points, surfaces or self.surfaces)
        self._fitted = None

    def _with(self, point: Sample) -> Points:
        """The points, and this one after them."""
        old, sizes = self.points, self._sizes
        errors = USUAL_NOISE * sizes if point.errors is None else point.errors
        modeled = self.baseline.plain_rest(point.inputs, point.disturbances).outputs
        residuals, arrivals = point.residuals / sizes, np.zeros((2, len(sizes)))
        if self.has_feedback and len(old):
            arrivals[0] = modeled + residuals - old.modeled[-1] - old.residuals[-1]
            arrivals[1] = old.arrivals[-1, 0]
        (place,) = self._coordinates.places(point.inputs[None], point.disturbances)
        variances = np.clip((errors / sizes) ** 2, self.has_feedback * _NEVER_AT_REST, _UNREAD)
        row = place, modeled, residuals, variances, 1.0, 0.0, arrivals
        aged = replace(old, ages=np.minimum(old.ages + 1, _OLDEST)).columns()
        return Points(*(np.concatenate([a, [b]]) for a, b in zip(aged, row, strict=True)))

    def _noise_variances(self) -> Array:
        return np.array([each.noise_factor**2 for each in self.surfaces])

    def _widening(self) -> Array:
        """Merged points no longer show their scatter, so the noise may seem less than it was."""
        return np.asarray(np.clip(self._past_noise / self._noise_variances(), 1.0, _WIDEST))

    def _surprised(self, points: Points, surfaces: list[Surface]) -> dict[int, Surface]:
        """The surfaces that cannot explain the latest point, by output."""
        found, observed = {}, self.baseline.observed(points)
        for output in np.flatnonzero(self._matters).tolist():
            surface, (_, sites, values, noise) = surfaces[output], observed[output]
            (mean,), (variance,) = surface.predict(Sites(*(each[-1:] for each in sites)))
            variance += surface.noise_factor**2 * noise[-1, -1]
            if (values[-1] - mean) ** 2 > _SURPRISING**2 * variance:
                found[output] = surface
        return found

    def _evidence(self, points: Points, surfaces: dict[int, Surface]) -> Array:
        """The log probability of some outputs' readings, under a few shapes and the likeliest."""
        observed = self.baseline.observed(points)
        shapes = {o: [*self._kernels[o][:4], each.likeliest] for o, each in surfaces.items()}
        fits = (Surface(observed[o], kernels, self.noise_is_known) for o, kernels in shapes.items())
        return np.array([fit.evidence for fit in fits])

    def _without_a_false_start(self, points: Points, surfaces: list[Surface]) -> Points:
        """The first reading may have come before the plant had settled, and then counts as unread.

        It would pass for much noise or a steep plant, after which nothing is a surprise.
        """
        strained = {output: each for output, each in enumerate(surfaces) if each.is_strained}
        if not strained or (points.variances[0] >= _UNREAD).all():
            return points
        gains = self._evidence(points[1:], strained) - self._evidence(points, strained)
        if np.maximum(gains + _ANY_READING, 0.0).sum() < _COST_OF_A_CHANGE:
            return points
        self.baseline.calibration.start_over()
        variances = np.vstack([np.full(len(surfaces), _UNREAD), points.variances[1:]])
        return replace(points, variances=variances)

    def _explain(self, points: Points, surfaces: dict[int, Surface]) -> Points:
        """Choose the likeliest cause of a surprise: the surface bends more than it seemed, the
        plant has changed since one of the last points, or the point before was a bad reading.
        """
        cost = _COST_OF_A_CHANGE + 2 * np.log(max(self._unchanged / _LONG_UNCHANGED, 1.0))

        def probability(option: Points) -> float:
            changes = int(np.count_nonzero(np.diff(option.drift)))
            return float(self._evidence(option, surfaces).sum() - cost * changes)

        rows = np.arange(len(points))
        changed = [
            replace(points, drift=points.drift + size * (rows < since))
            for since in rows[2:][-_LOOK_BACK:]
            for size in CHANGES
        ]
        # A plant that repeats what it did before a supposed change has not changed after all.
        recent = points.drift[-FRESH:][0]
        undone = [replace(points, drift=np.maximum(points.drift - recent, 0.0))] if recent else []
        best = max([points, *undone, *changed], key=probability)
        self.has_changed = any(best is each for each in changed)
        if self.has_changed and points.drift[-3] > points.drift[-2]:
            # Two changes in a row that cancel are one bad reading.
            without = points[rows != rows[-2]]
            without = replace(without, drift=np.maximum(without.drift - points.drift[-3], 0.0))
            if probability(without) > probability(best[rows != rows[-2]]):
                self.has_changed = False
                return without
        return best
