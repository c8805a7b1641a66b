"""Tell from the data when the plant has settled after a step, and where."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymamodels.checks import Array

_SHORTEST_WINDOW = 8
_LONGEST_WINDOW = 8  # In shortest windows. A loop that never rests is used as it is.
_STILL_TO_COME = 0.1
_LEFT_OF_A_STEP = 0.015
_NEGLIGIBLE = 1e-4
_SLOWEST_DECAY = 0.85


@dataclass(frozen=True)
class SettledPoint:
    """Where a window ended up. All values are scaled.

    Attributes:
        errors: The standard error of each residual; infinite where it was never read.
        unrest: How far the inputs may be from those that the residuals belong to.
    """

    inputs: Array
    residuals: Array
    errors: Array
    unrest: float


class SettlingWindow:
    """Collects samples until what is still to come is small beside the change so far.

    The window's last three quarters give three means. Where they differ by more than the noise,
    their geometric decay is followed to its end; where they do not, the last two are averaged.
    The outputs must settle as well as the residuals, because the residual of a plant that is
    slower than its model passes through a peak that looks like rest.

    Attributes:
        shortest: The samples that the plant has been seen to need. Noise hides the tail of a small
            step, so what large steps showed is kept.
        noise: The standard deviation of each output's noise.
    """

    remembered = ("_inputs", "_values", "_start", "shortest", "noise")

    def __init__(self, settling_samples: int, outputs: int) -> None:
        self._least = max(_SHORTEST_WINDOW, 0.8 * settling_samples)
        self._inputs: list[Array] = []
        self._values: list[Array] = []
        self._start: tuple[Array, Array] | None = None
        self.shortest = self._least
        self.noise: Array = np.full(outputs, np.nan)

    def add(self, inputs: Array, residuals: Array, outputs: Array) -> SettledPoint | None:
        """Take a sample. Returns the point, and starts a new window, once this one has settled."""
        self._inputs.append(inputs)
        self._values.append(np.array([residuals, outputs]))
        size = len(self._inputs)
        if size < self.shortest:
            return None
        series = np.array(self._values).T
        noise = self._pooled_noise(series[:, 0])
        ends = [
            [_end_of(each, level) for each in pair]
            for pair, level in zip(series, noise, strict=True)
        ]
        values, errors, to_come, decays = np.array(ends).T
        _, before, last = (part.mean(axis=0) for part in _quarters(np.array(self._inputs)))
        point = SettledPoint(last, values[0], errors[0], float(np.linalg.norm(last - before)))
        if size < _LONGEST_WINDOW * self._least and not self._has_settled(
            point, values, to_come, noise
        ):
            return None
        # No extrapolation is exact, least of all the first, which follows an unknown past.
        step = 2.0 if self._start is None else np.linalg.norm(last - self._start[0])
        point = replace(point, unrest=math.hypot(point.unrest, _LEFT_OF_A_STEP * step))
        self._learn_pace(size, to_come[1], decays[1])
        self._inputs, self._values, self._start, self.noise = [], [], (last, values), noise
        return point

    def _has_settled(
        self, point: SettledPoint, values: Array, to_come: Array, noise: Array
    ) -> bool:
        start_inputs, start_values = self._start or (self._inputs[0], self._values[0])
        step = np.linalg.norm(point.inputs - start_inputs)
        changes = np.linalg.norm(np.nan_to_num(values - start_values), axis=1)
        allowed = _STILL_TO_COME * changes + _NEGLIGIBLE
        # Noise that is large beside the change is worth a longer average than settling needs.
        is_noisy = np.linalg.norm(noise) > allowed[0]
        return bool(
            np.isfinite(point.errors).all()
            and len(self._inputs) >= (1.5 if is_noisy else 1.0) * self.shortest
            and (np.linalg.norm(to_come, axis=1) <= allowed).all()
            and point.unrest <= _STILL_TO_COME * step + np.linalg.norm(noise) + _NEGLIGIBLE
        )

    def _learn_pace(self, size: int, to_come: Array, decays: Array) -> None:
        slowest = np.abs(to_come).argmax()
        if abs(to_come[slowest]) > _NEGLIGIBLE and 0 < decays[slowest] < _SLOWEST_DECAY:
            needed = min(size, -3 * (size // 4) / math.log(decays[slowest]))
            self.shortest = max(self._least, (self.shortest + needed) / 2)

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


def _end_of(series: Array, noise: float) -> tuple[float, float, float, float]:
    """A series' final value, its standard error, what is still to come, and a quarter's decay."""
    parts = [part[np.isfinite(part)] for part in _quarters(series)]
    late = np.concatenate(parts[1:])
    if not len(late):
        return math.nan, math.inf, 0.0, 0.0
    if all(len(part) for part in parts):
        first, second, third = (float(part.mean()) for part in parts)
        error = noise / math.sqrt(min(map(len, parts)))
        if abs(third - first) > 4 * error and abs(third - second) > 2 * error:
            decay = min(abs(third - second) / max(abs(second - first), 1e-300), _SLOWEST_DECAY)
            to_come = (third - second) * decay / (1 - decay)
            if (third - second) * (second - first) < 0:
                return third, math.hypot(error, third - second), third - second, 0.0
            return third + to_come, math.hypot(1.5 * error, to_come / 3), to_come, decay
    return float(late.mean()), noise / math.sqrt(len(late)), 0.0, 0.0
