"""A Gaussian process for each output's steady-state residual over the scaled inputs."""

from dataclasses import astuple, dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from pymamodels.checks import Array

# The priors. Residuals are in units of how far the model's outputs move across the input ranges.
_LENGTHS = (0.3, 0.6, 1.2, 2.4)
_AMPLITUDES = np.geomspace(1e-3, 1e3, 25)
_TYPICAL_LENGTH, _LENGTH_SPREAD = 0.7, 0.6
_TYPICAL_AMPLITUDE, _AMPLITUDE_SPREAD = 0.4, 1.2
_RIPPLE, _RIPPLE_LENGTH = 0.01, 0.12
_LEVEL_VARIANCE = 100.0
_JITTER = 1e-11


@dataclass(frozen=True)
class Points:
    """Settled points, the oldest first, with a row each.

    Attributes:
        variances: Of each residual's error; infinite where it is missing.
        unrest: The variance that moving inputs add, per squared amplitude.
        drift: The variance of the plant's change since each point, per squared amplitude.
    """

    inputs: Array
    residuals: Array
    variances: Array
    unrest: Array
    drift: Array

    def __len__(self) -> int:
        return len(self.inputs)

    def part(self, rows: slice) -> "Points":
        """Some points in a row, with their drift counted from the last of them."""
        inputs, residuals, variances, unrest, drift = (each[rows] for each in astuple(self))
        return Points(inputs, residuals, variances, unrest, drift - drift[-1])


class Surface:
    """One output's residual: a level, a plane and a smooth bend, with their most probable sizes."""

    def __init__(self, points: Points, output: int) -> None:
        known = np.isfinite(points.variances[:, output])
        self._inputs = points.inputs[known]
        values = points.residuals[known, output]
        self._level = float(values[-1]) if len(values) else 0.0
        self._values = values - self._level
        self._noise = np.diag(points.variances[known, output])
        self._unrest = np.diag(points.unrest[known] + _JITTER)
        self._drift = np.minimum.outer(points.drift[known], points.drift[known])
        self.evidence, self.amplitude, self.length = max(map(self._best_amplitude, _LENGTHS))
        covariance = self._covariance(self.length) + self._noise / self.amplitude**2
        self._factor = cho_factor(covariance)
        self._weights = cho_solve(self._factor, self._values)

    def predict(self, inputs: Array) -> tuple[float, float]:
        """The residual's mean at `inputs`, and its variance per squared amplitude."""
        shared = _kernel(inputs[None], self._inputs, self.length)[0] + _LEVEL_VARIANCE
        prior = _kernel(inputs[None], inputs[None], self.length)[0, 0] + _LEVEL_VARIANCE
        variance = max(float(prior - shared @ cho_solve(self._factor, shared)), _JITTER)
        return self._level + float(shared @ self._weights), variance

    def expand(self, inputs: Array) -> tuple[Array, Array, Array]:
        """The gradient at `inputs`, the covariance of its error, and the second derivatives."""
        toward, identity = self._inputs - inputs, np.eye(len(inputs))
        shared, prior, curvature = self._inputs - 0.5, 1.0, 0 * identity
        for variance, length in _bends(self.length):
            bend = variance * _bend(inputs[None], self._inputs, length)[0] / length**2
            shared, prior = shared + toward * bend[:, None], prior + variance / length**2
            weighted = self._weights * bend
            curvature += (toward.T * weighted) @ toward / length**2 - weighted.sum() * identity
        covariance = prior * identity - shared.T @ cho_solve(self._factor, shared)
        return self._weights @ shared, self.amplitude**2 * covariance, curvature

    def _covariance(self, length: float) -> Array:
        kernel = _kernel(self._inputs, self._inputs, length)
        return np.asarray(_LEVEL_VARIANCE + kernel + self._drift * (kernel + 1) + self._unrest)

    def _best_amplitude(self, length: float) -> tuple[float, float, float]:
        """The log posterior, the amplitude that maximizes it, and `length`."""
        # One basis makes both covariances diagonal, and then every amplitude costs only a sum.
        covariance = self._covariance(length)
        noise, basis = eigh(self._noise, covariance)
        variances = _AMPLITUDES[:, None] ** 2 + np.maximum(noise, 0)
        misfit = np.sum((self._values @ basis) ** 2 / variances, axis=1)
        spread = np.log(variances).sum(axis=1) + np.linalg.slogdet(covariance)[1]
        # The level is free, so one point says nothing about the amplitude.
        spread -= 2 * np.log(_AMPLITUDES) * bool(len(noise))
        prior = (np.log(_AMPLITUDES / _TYPICAL_AMPLITUDE) / _AMPLITUDE_SPREAD) ** 2
        prior += (np.log(length / _TYPICAL_LENGTH) / _LENGTH_SPREAD) ** 2
        scores = -(misfit + spread + prior) / 2
        return float(scores.max()), float(_AMPLITUDES[scores.argmax()]), length


def _bends(length: float) -> list[tuple[float, float]]:
    """Variances and lengths. The small ripple keeps far points from vouching for a gradient."""
    return [(1.0, length), (_RIPPLE**2, _RIPPLE_LENGTH)]


def _bend(left: Array, right: Array, length: float) -> Array:
    distances = np.sum((left[:, None] - right) ** 2, axis=2)
    return np.asarray(np.exp(-distances / (2 * length**2)))


def _kernel(left: Array, right: Array, length: float) -> Array:
    bends = (variance * _bend(left, right, each) for variance, each in _bends(length))
    return np.asarray((left - 0.5) @ (right - 0.5).T + sum(bends))
