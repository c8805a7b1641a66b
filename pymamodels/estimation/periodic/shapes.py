"""The shapes from which a learned correction is composed."""

import numpy as np

from pymamodels.checks import Array

# Sizes relative to that of a slope that is the same at all phases. Stored weights rely on them.
_FIRST_HARMONIC, _CURVATURE = 0.3, 1.0


class Shapes:
    """Functions of the phase and of a scaled point (states, inputs).

    Slopes times harmonics of the phase describe a plant that changes with time. Products that are
    the same at all phases describe how the slopes change along the orbit, and when it moves. Only
    squares and products with an input are taken, as in a flow times a concentration.

    Attributes:
        kinds: For each shape, 0 if it is a plain slope, 1 if a harmonic, and 2 if a product.
    """

    def __init__(self, period: int, harmonics: int, states: int, inputs: int) -> None:
        self._waves, self._size = _waves(period, harmonics), states + inputs
        first, second = np.triu_indices(self._size)
        kept = (first == second) | (second >= states)
        self._first, self._second = first[kept], second[kept]
        self.count = self._size * self._waves.shape[1] + len(self._first)
        is_harmonic = np.tile(np.arange(self._waves.shape[1]) > 0, self._size)
        self.kinds = np.append(is_harmonic, np.full(len(self._first), 2))

    def values(self, phase: int, point: Array) -> Array:
        products = _CURVATURE * point[self._first] * point[self._second]
        return np.concatenate([np.outer(point, self._waves[phase]).ravel(), products])

    def slopes(self, weights: Array, phases: slice, points: Array) -> Array:
        """The gradients [phase, row, by] of the sums that the rows of `weights` give."""
        split, rows = self.count - len(self._first), len(weights)
        linear = weights[:, :split].reshape(rows, self._size, -1) @ self._waves[phases].T
        half = np.zeros((rows, self._size, self._size))
        half[:, self._first, self._second] = _CURVATURE * weights[:, split:]
        curved = (half + half.transpose(0, 2, 1)) @ points.T
        return np.asarray((linear + curved).transpose(2, 0, 1))


def _waves(period: int, harmonics: int) -> Array:
    """A constant and harmonics of falling size, with a row for each phase."""
    angles = 2 * np.pi * np.arange(period) / period
    columns = [np.ones(period)]
    for order in range(1, min(harmonics, period // 2) + 1):
        shapes = (np.cos, np.sin) if 2 * order < period else (np.cos,)
        columns += [_FIRST_HARMONIC / order * shape(order * angles) for shape in shapes]
    return np.column_stack(columns)
