"""The record of settled points, and how it is kept short."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from pymamodels.checks import Array

FRESH = 8
"""So many points are never merged, so that a change of the plant can show in them."""
CHANGES = (0.003, 0.1, 3.0)
"""Sudden changes, as variances per squared amplitude: from a slight one to a different plant."""


@dataclass(frozen=True)
class Points:
    """Settled points, the oldest first, with a row each.

    Attributes:
        places: The scaled inputs, and then the scaled measured disturbances.
        modeled: The model's scaled outputs there.
        variances: Of each residual's error; infinite where it is missing.
        ages: How many points have come since, plus one.
        drift: The variance of the plant's sudden changes since, per squared amplitude.
        arrivals: How far the scaled outputs had moved on the way there, and on the way before that.
            Zero if the plant was known to have settled.
    """

    places: Array
    modeled: Array
    residuals: Array
    variances: Array
    ages: Array
    drift: Array
    arrivals: Array

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(column[rows] for column in self.columns()))

    def columns(self) -> list[Array]:
        return [getattr(self, each.name) for each in fields(self)]


def thinned(points: Points) -> Points:
    """One point less: one of a former plant goes, or else the closest two become one."""
    rows = np.arange(len(points))
    distances = cdist(points.places, points.places)
    is_pair = (rows[:, None] < rows) & (rows < len(points) - FRESH)
    distances[~is_pair | (points.drift[:, None] != points.drift)] = np.inf
    if points.drift[0] >= CHANGES[1] or not np.isfinite(distances).any():
        return points[1:]
    older, newer = np.unravel_index(distances.argmin(), distances.shape)
    pair, merged = points[[older, newer]], points[rows]
    doubts = np.minimum(pair.variances, 1.0).mean(axis=1) + 1e-300
    shares = doubts[::-1] / doubts.sum()
    for column, both in zip(merged.columns(), pair.columns(), strict=True):
        column[newer] = np.tensordot(shares, both, 1)
    merged.variances[newer], merged.drift[newer] = shares**2 @ pair.variances, pair.drift[0]
    return merged[rows != older]
