"""Tell from the data when the plant has settled after a step, and where."""

import math
from dataclasses import dataclass

import numpy as np

from pymamodels.checks import Array

_SHORTEST_WINDOW = 8
_LONGEST_WINDOW = 4  # In settling times of the model. A loop that never rests is used as it is.
_STILL_TO_COME = 0.1
_NEGLIGIBLE = 1e-4
_SLOWEST_DECAY = 0.85


@dataclass(frozen=True)
class SettledPoint:
    """Where a window ended up. All values are scaled.

    Attributes:
        errors: The standard error of each residual; infinite where it was never read.
        unrest: How far the inputs moved while the residuals were averaged.
    """

    inputs: Array
    residuals: Array
    errors: Array
    unrest: float


class SettlingWindow:
    """Collects samples until what is still to come of the residuals is small beside their change.

    The window's last three quarters give three means. Where they differ by more than the noise,
    their geometric decay is followed to its end; where they do not, the last two are averaged.
    """

    remembered = ("_inputs", "_residuals", "_last", "noise")

    def __init__(self, settling_samples: int, outputs: int) -> None:
        self._shortest = max(_SHORTEST_WINDOW, math.ceil(0.8 * settling_samples))
        self._longest = _LONGEST_WINDOW * max(settling_samples, _SHORTEST_WINDOW)
        self._inputs: list[Array] = []
        self._residuals: list[Array] = []
        self._last: SettledPoint | None = None
        self.noise: Array = np.full(outputs, np.nan)

    def add(self, inputs: Array, residuals: Array) -> SettledPoint | None:
        """Take a sample. Returns the point, and starts a new window, once this one has settled."""
        self._inputs.append(inputs)
        self._residuals.append(residuals)
        size = len(self._inputs)
        if size < self._shortest:
            return None
        series = np.array(self._residuals).T
        noise = self._pooled_noise(series)
        ends = [_end_of(each, level) for each, level in zip(series, noise, strict=True)]
        values, errors, to_come = np.array(ends).T
        _, before, last = _quarters(np.array(self._inputs))
        unrest = float(np.linalg.norm(last.mean(axis=0) - before.mean(axis=0)))
        point = SettledPoint(last.mean(axis=0), values, errors, unrest)
        if size < self._longest and not self._has_settled(point, to_come, noise):
            return None
        self._inputs, self._residuals, self._last, self.noise = [], [], point, noise
        return point

    def _has_settled(self, point: SettledPoint, to_come: Array, noise: Array) -> bool:
        if self._last is None:
            start_inputs, start = self._inputs[0], self._residuals[0]
        else:
            start_inputs, start = self._last.inputs, self._last.residuals
        step = np.linalg.norm(point.inputs - start_inputs)
        change = np.linalg.norm(np.nan_to_num(point.residuals - start))
        # Noise that is large beside the change is worth a longer average than settling needs.
        is_noisy = np.linalg.norm(noise) > _STILL_TO_COME * change + _NEGLIGIBLE
        return bool(
            np.isfinite(point.errors).all()
            and len(self._inputs) >= (1.5 if is_noisy else 1.0) * self._shortest
            and np.linalg.norm(to_come) <= _STILL_TO_COME * change + _NEGLIGIBLE
            and point.unrest <= _STILL_TO_COME * step + np.linalg.norm(noise) + _NEGLIGIBLE
        )

    def _pooled_noise(self, series: Array) -> Array:
        fresh = np.array([_noise_of(each) for each in series])
        # Smooth transients inflate an estimate, so a much smaller one replaces the old at once.
        pooled = np.sqrt(0.7 * np.minimum(self.noise, 5 * fresh) ** 2 + 0.3 * fresh**2)
        known = np.where(np.isnan(pooled), np.fmin(fresh, self.noise), pooled)
        return np.asarray(np.nan_to_num(known), dtype=float)


def _quarters(series: Array) -> list[Array]:
    """The last three quarters."""
    size = len(series) // 4
    return np.split(series[len(series) - 3 * size :], 3)


def _noise_of(series: Array) -> float:
    """The standard deviation of white noise, from third differences, which trends hardly reach."""
    late = series[len(series) // 4 :]
    differences = np.diff(late[np.isfinite(late)], 3)
    return math.sqrt(np.mean(differences**2) / 20) if len(differences) else math.nan


def _end_of(series: Array, noise: float) -> tuple[float, float, float]:
    """A series' final value, its standard error, and how much of it is still to come."""
    parts = [part[np.isfinite(part)] for part in _quarters(series)]
    late = np.concatenate(parts[1:])
    if not len(late):
        return math.nan, math.inf, 0.0
    if all(len(part) for part in parts):
        first, second, third = (float(part.mean()) for part in parts)
        error = noise / math.sqrt(min(map(len, parts)))
        if abs(third - first) > 4 * error and abs(third - second) > 2 * error:
            decay = min(abs(third - second) / max(abs(second - first), 1e-300), _SLOWEST_DECAY)
            to_come = (third - second) * decay / (1 - decay)
            if (third - second) * (second - first) < 0:
                return third, math.hypot(error, third - second), third - second
            return third + to_come, math.hypot(1.5 * error, to_come / 3), to_come
    return float(late.mean()), noise / math.sqrt(len(late)), 0.0
