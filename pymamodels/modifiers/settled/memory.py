"""The settled points so far: bounded in number, and trusted less once the plant has changed."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pymamodels.checks import Array
from pymamodels.modifiers.settled.advice import Sample
from pymamodels.modifiers.settled.modeled import ModeledOutputs
from pymamodels.modifiers.settled.surface import (
    USUAL_NOISE,
    Points,
    Sites,
    Surface,
    closer,
    kernels_for,
)
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.scales import regular_rests
from pymamodels.storage.saved import Saved

_MOST_POINTS = 120  # A fit takes the cube of their number.
_OLDEST = 200.0  # Greater ages would outweigh all evidence on how the plant wanders at present.
_MANY = 14  # From here on, the closer shapes are tried too.
_FRESH = 8  # So many points are never merged, so that a change of the plant can show in them.
_SURPRISING = 3.5  # Standard deviations.
# Sudden changes, as variances per squared amplitude: a slight one, and a different plant.
_CHANGES = (0.003, 0.1, 3.0)
_COST_OF_A_CHANGE = 5.0  # In log probability.
_LOOK_BACK = 3
# The noise is averaged over about 20 fits, and widens a variance by at most this factor.
_NOISE_GAIN, _WIDEST = 0.05, 4.0
_UNREAD = 1e4  # The variance of an output that was not read.
_NEAR = 0.25  # As a share of the ranges.


class Memory:
    """Keeps the points, and the surfaces that fit them. It takes and gives the process's units.

    Attributes:
        has_changed: Whether the latest point showed that the plant has changed.
    """

    remembered = ("points", "noise_is_known", "has_changed", "_past_noise")

    def __init__(self, model: SampledModel) -> None:
        self.model, process = model, model.process
        self._sizes = model.scales.outputs
        self._origin = np.concatenate([process.input_lower, process.initial_disturbances])
        self._units, sensitivities = _coordinates(model)
        self._used = np.isfinite(self._units)
        self._matters = np.logical_or(
            process.equations.valued_outputs(), model.feedback.any(axis=0)
        )
        # The value at which a level or an unstable state is held says nothing of the error.
        is_telling = np.asarray(~model.feedback.any(axis=0), dtype=float)
        self._modeled = ModeledOutputs(model)
        shapes = (kernels_for(s[self._used], o, is_telling) for o, s in enumerate(sensitivities))
        # An output that neither the economics nor a limit reads gets one plain shape.
        self._kernels = [
            kernels if matters else kernels[2:3]
            for kernels, matters in zip(shapes, self._matters, strict=True)
        ]
        self._most = min(20 + 10 * int(self._used.sum()), _MOST_POINTS)
        per_output, each = np.empty((0, len(self._sizes))), np.empty(0)
        self.points = Points(
            np.empty((0, self._used.sum())), per_output, per_output, per_output, each, each
        )
        self.noise_is_known, self.has_changed = False, False
        self._past_noise: Array = np.zeros(len(self._sizes))
        self._fitted: tuple[Points, list[Surface]] | None = None

    def upgrade_state(self, saved: Saved) -> None:
        """Points that were stored without the model's outputs get them."""
        if "modeled" not in (points := saved["points"]):
            rows = np.tile(self._origin, (len(points["places"]), 1))
            rows[:, self._used] += points["places"] * self._units[self._used]
            pairs = zip(*np.split(rows, [len(self.model.process.input_names)], axis=1), strict=True)
            found = [self._sites(inputs[None], others).modeled for inputs, others in pairs]
            points["modeled"] = np.reshape(found, (len(rows), len(self._sizes)))

    @property
    def surfaces(self) -> list[Surface]:
        if self._fitted is None or self._fitted[0] is not self.points:
            kernels = self._kernels
            if len(self.points) > _MANY:
                kernels = [own + closer(own) for own in kernels]
            surfaces = [
                Surface(self.points, output, own, self.noise_is_known)
                for output, own in enumerate(kernels)
            ]
            self._fitted = self.points, surfaces
        return self._fitted[1]

    def predict(
        self, inputs: Array, disturbances: Array, wanted: Any = True, centre: Array | None = None
    ) -> tuple[Array, Array]:
        """The means and variances of the `wanted` residuals, at each row of `inputs`.

        The rows lie around `centre`, which by default is the first.
        """
        sites = self._sites(inputs, disturbances, centre)
        means, variances = np.zeros((2, len(inputs), len(self._sizes)))
        for output in np.flatnonzero(np.broadcast_to(wanted, len(self._sizes))):
            means[:, output], variances[:, output] = self.surfaces[output].predict(sites)
        return means * self._sizes, variances * self._widening() * self._sizes**2

    def joint(self, inputs: Array, disturbances: Array) -> tuple[Array, Array]:
        """The means, and for each output the covariances between the rows of `inputs`.

        They are zero for an output that neither the economics nor a limit reads.
        """
        sites, sizes, count = self._sites(inputs, disturbances), self._sizes, len(inputs)
        means, covariances = np.zeros((count, len(sizes))), np.zeros((len(sizes), count, count))
        for output in np.flatnonzero(self._matters):
            means[:, output], covariances[output] = self.surfaces[output].joint(sites)
        return means * sizes, covariances * (self._widening() * sizes**2)[:, None, None]

    def noise(self) -> Array:
        """The variance of a further point's error in each output."""
        stated = np.median(self.points.variances[-_FRESH:], axis=0) + 1e-12
        return np.asarray(stated * self._sizes**2 * self._noise_variances())

    def visits(self, inputs: Array, disturbances: Array) -> float:
        """How many points of the present plant lie near these inputs."""
        squares = cdist(self._places(inputs[None], disturbances), self.points.places, "sqeuclidean")
        near = np.exp(-squares[0] / (2 * _NEAR**2 * np.sqrt(len(inputs))))
        return float(near @ (self.points.drift < _CHANGES[1]))

    def since_change(self) -> int:
        """How many points there are of the present plant."""
        return int((self.points.drift < _CHANGES[1]).sum())

    def add(self, point: Sample) -> None:
        self.noise_is_known = point.errors is not None
        errors = USUAL_NOISE * self._sizes if point.errors is None else point.errors
        self._modeled.forget()
        if len(self.points) == self._most:
            self._past_noise += _NOISE_GAIN * (self._noise_variances() - self._past_noise)
        site = self._sites(point.inputs[None], point.disturbances)
        residuals = point.residuals / self._sizes
        variances = np.minimum((errors / self._sizes) ** 2, _UNREAD)
        # Two points apart cannot tell a change from a steep plant.
        surprised = self._surprised(site, residuals, variances) if len(self.points) > 2 else []
        surfaces = self.surfaces if surprised else []
        old = replace(self.points, ages=np.minimum(self.points.ages + 1, _OLDEST))
        columns = zip(
            old.columns(), (*(row[0] for row in site), residuals, variances, 1.0, 0.0), strict=True
        )
        points = Points(*(np.concatenate([column, [entry]]) for column, entry in columns))
        self.has_changed = False
        if surprised:
            points = self._explain(points, {output: surfaces[output] for output in surprised})
        self.points = _thinned(points) if len(points) > self._most else points

    def _noise_variances(self) -> Array:
        return np.array([each.noise_factor**2 for each in self.surfaces])

    def _widening(self) -> Array:
        """Merged points no longer show their scatter, so the noise may seem less than it was."""
        return np.asarray(np.clip(self._past_noise / self._noise_variances(), 1.0, _WIDEST))

    def _places(self, inputs: Array, disturbances: Array) -> Array:
        rows = np.hstack([inputs, np.tile(disturbances, (len(inputs), 1))])
        return np.asarray((rows - self._origin) / self._units)[:, self._used]

    def _sites(self, inputs: Array, disturbances: Array, centre: Array | None = None) -> Sites:
        modeled = self._modeled.at(inputs, inputs[0] if centre is None else centre, disturbances)
        return Sites(self._places(inputs, disturbances), modeled / self._sizes)

    def _surprised(self, site: Sites, residuals: Array, variances: Array) -> list[int]:
        """The outputs whose surfaces cannot explain a new point."""
        found = []
        for output in np.flatnonzero(self._matters).tolist():
            surface = self.surfaces[output]
            (mean,), (variance,) = surface.predict(site)
            variance += surface.noise_factor**2 * variances[output]
            if (residuals[output] - mean) ** 2 > _SURPRISING**2 * variance:
                found.append(output)
        return found

    def _explain(self, points: Points, surfaces: dict[int, Surface]) -> Points:
        """Choose the likeliest cause of a surprise: the surface bends more than it seemed, the
        plant has changed since one of the last points, or the point before was a bad reading.
        """

        def probability(option: Points) -> float:
            changes = int(np.count_nonzero(np.diff(option.drift)))
            return -_COST_OF_A_CHANGE * changes + sum(
                Surface(
                    option,
                    output,
                    self._kernels[output][:4] + surface.kernels[-1:],
                    self.noise_is_known,
                ).evidence
                for output, surface in surfaces.items()
            )

        rows = np.arange(len(points))
        times = rows[2:][-_LOOK_BACK:].tolist()
        if len(rows) <= 2 * _FRESH:  # The first reading may have come before the plant had settled.
            times.insert(0, 1)
        changed = [
            replace(points, drift=points.drift + size * (rows < since))
            for since in times
            for size in _CHANGES
        ]
        # A plant that repeats what it did before a supposed change has not changed after all.
        recent = points.drift[-_FRESH:][0]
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


def _coordinates(model: SampledModel) -> tuple[Array, Array]:
    """The unit of each input and disturbance, and how much each scaled output moves over it.

    A disturbance's unit is the change that does as much as the inputs can, and at most its own
    size. A price moves only the economics and is no coordinate: its unit is infinite.
    """
    process, sizes = model.process, model.scales.outputs[:, None]
    rests = [rest for _, rest, _ in regular_rests(model)]

    def effects(of: Any, by: Any) -> Array:
        return np.asarray(np.mean([np.abs(rest.derivative(of, by)) for rest in rests], axis=0))

    by_inputs, by_disturbances = (
        effects("outputs", by) / sizes for by in ("inputs", "disturbances")
    )
    if model.levels.movable:
        # A held level shows the inputs' effects only as its drift.
        gains = np.linalg.pinv(model.feedback)[
            :, [process.state_names.index(n) for n in model.levels.drifting]
        ]
        by_inputs += np.abs(gains) @ effects("drifts", "inputs") / sizes
        by_disturbances += np.abs(gains) @ effects("drifts", "disturbances") / sizes
    strongest, values = by_disturbances.max(axis=0), np.abs(process.initial_disturbances)
    per_unit = np.maximum(strongest, np.divide(1, values, where=values > 0, out=0 * values))
    units = np.concatenate([process.input_ranges, 1 / np.where(per_unit > 0, per_unit, 1.0)])
    sensitivities = np.hstack([by_inputs, by_disturbances]) * units
    is_price = (strongest == 0) & (effects("cost", "disturbances")[0] > 0)
    units[len(process.input_names) :][is_price] = np.inf
    return units, sensitivities


def _thinned(points: Points) -> Points:
    """One point less: one of a former plant goes, or else the closest two become one."""
    rows = np.arange(len(points))
    distances = cdist(points.places, points.places)
    is_pair = (rows[:, None] < rows) & (rows < len(points) - _FRESH)
    distances[~is_pair | (points.drift[:, None] != points.drift)] = np.inf
    if points.drift[0] >= _CHANGES[1] or not np.isfinite(distances).any():
        return points[1:]
    older, newer = np.unravel_index(distances.argmin(), distances.shape)
    pair, merged = points[[older, newer]], points[rows]
    doubts = np.minimum(pair.variances, 1.0).mean(axis=1) + 1e-300
    shares = doubts[::-1] / doubts.sum()
    for column, both in zip(merged.columns(), pair.columns(), strict=True):
        column[newer] = shares @ both
    merged.variances[newer], merged.drift[newer] = shares**2 @ pair.variances, pair.drift[0]
    return merged[rows != older]
