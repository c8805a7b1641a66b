"""The settled points so far: bounded in number, and trusted less once the plant has drifted."""

from dataclasses import astuple, replace

import numpy as np

from pymamodels.modifiers.settling import SettledPoint
from pymamodels.modifiers.surface import Points, Surface

_SURPRISING = 4.0  # Standard deviations.
_COST_OF_A_CHANGE = 3.0  # In log probability.
_LOOK_BACK = 4
_SAME_PLACE, _A_STEP = 1e-3, 5e-3


class Memory:
    """Keeps the points, and the surfaces that fit them."""

    remembered = ("points",)

    def __init__(self, inputs: int, outputs: int) -> None:
        self._most = 20 + 10 * inputs
        per_output = np.empty((0, outputs))
        self.points = Points(
            np.empty((0, inputs)), per_output, per_output, np.empty(0), np.empty(0)
        )

    def surfaces(self) -> list[Surface]:
        return _surfaces(self.points)

    def add(self, point: SettledPoint) -> None:
        drift = self._drift(point)
        row = point.inputs, np.nan_to_num(point.residuals), point.errors**2, point.unrest**2, 0.0
        columns = zip(astuple(self.points), row, strict=True)
        self.points = Points(*(np.concatenate([column, [entry]]) for column, entry in columns))
        if drift and not self._is_first_step():
            self.points = _explain_surprise(self.points, drift)
        self._thin()

    def _is_first_step(self) -> bool:
        """Two points apart cannot tell a drift from a steep plant. Taking each step for a drift
        would leave one point for ever, so the third point decides.
        """
        inputs = self.points.inputs
        return len(inputs) == 2 and bool(np.linalg.norm(inputs[1] - inputs[0]) > _A_STEP)

    def _drift(self, point: SettledPoint) -> float:
        """The change of the plant that would explain a point which the surfaces cannot."""
        drift = 0.0
        for output, surface in enumerate(self.surfaces() if len(self.points) else []):
            mean, variance = surface.predict(point.inputs)
            variance += point.unrest**2 + (point.errors[output] / surface.amplitude) ** 2
            miss = ((point.residuals[output] - mean) / surface.amplitude) ** 2
            if miss > _SURPRISING**2 * variance:
                drift = max(drift, float(miss))
        return drift

    def _thin(self) -> None:
        """Merge the closest two points, if they coincide or there are too many."""
        inputs = self.points.inputs
        distances = np.linalg.norm(inputs[:, None] - inputs, axis=2)
        distances[np.tril_indices(len(inputs))] = np.inf
        older, newer = np.unravel_index(distances.argmin(), distances.shape)
        if len(inputs) > self._most or distances[older, newer] < _SAME_PLACE:
            self._merge(int(older), int(newer))

    def _merge(self, older: int, newer: int) -> None:
        inputs, residuals, variances, unrest, drift = astuple(self.points)
        pair = [older, newer]
        # Points from before and after a drift describe different plants: the newer one stands.
        if drift[older] == drift[newer] and np.isfinite(variances[pair]).all():
            doubts = variances[pair].mean(axis=1) + unrest[pair] + 1e-300
            shares = doubts[::-1] / doubts.sum()
            inputs[newer], residuals[newer] = shares @ inputs[pair], shares @ residuals[pair]
            variances[newer], unrest[newer] = shares**2 @ variances[pair], shares**2 @ unrest[pair]
        columns = inputs, residuals, variances, unrest, drift
        self.points = Points(*(np.delete(column, older, axis=0) for column in columns))


def _surfaces(points: Points) -> list[Surface]:
    return [Surface(points, output) for output in range(points.residuals.shape[1])]


def _explain_surprise(points: Points, drift: float) -> Points:
    """Keep what the most probable explanation of the last point leaves: a livelier surface, a small
    drift just now, or a different plant since one of the last few points.
    """
    drifted = replace(points, drift=np.append(points.drift[:-1] + drift, 0.0))
    options = [(_evidence(points), points), (_evidence(drifted), drifted)]
    for since in range(max(1, len(points) - _LOOK_BACK), len(points)):
        before, after = points.part(slice(since)), points.part(slice(since, None))
        after = replace(after, drift=np.zeros(len(after)))
        options.append((_evidence(before) + _evidence(after) - _COST_OF_A_CHANGE, after))
    return max(options, key=lambda option: option[0])[1]


def _evidence(points: Points) -> float:
    changes = np.count_nonzero(np.diff(points.drift))
    return sum(each.evidence for each in _surfaces(points)) - _COST_OF_A_CHANGE * int(changes)
