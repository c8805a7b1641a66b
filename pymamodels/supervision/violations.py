"""Whether the readings of a limited quantity are beyond its limit by more than their noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymamodels.checks import Array

_DEVIATIONS = 4.5  # Noise gets this far in a few samples of a million.
_IN_A_ROW = 3
_MEMORY, _ENOUGH = 100, 12  # Readings from which the noise is estimated: at most, and to be sure.
# As shares of the quantity's scale.
_NEGLIGIBLE = 2e-3
_USUAL_NOISE = 5e-3
_COARSEST = 0.02  # The noise or the rounding of the poorest sensor that is expected.
_WHITE = (
    -0.2
)  # Successive changes of white noise have the correlation -0.5, and those of a drift 0.
_MEDIAN_BEND = 0.6745 * math.sqrt(6)  # The median second difference of white noise of size 1.


class Observation(NamedTuple):
    """One sample of a limited quantity.

    Attributes:
        value: As read, or NaN.
        is_believed: Whether the readings that it follows from have passed their checks.
        expected: For a settled point, the model's value, or NaN if it has none. Otherwise None.
        sides: The lower and the upper limit that are in force.
        scale: How far the inputs can move the quantity.
        skew: The samples by which its parts differ in age. An excess must outlast them.
    """

    value: float
    is_believed: bool
    expected: float | None
    sides: Sequence[float]
    scale: float
    skew: int


@dataclass
class LimitTest:
    """Two rules of a control chart (Shewhart), on the excess e of a quantity over its limit.

    The limit is broken once one believed reading has e > z σ, or three in a row are beyond it with
    a mean of e > z σ / √3. It stays broken while that mean exceeds σ. The second rule also counts
    readings that were set aside for a jump, since a spike does not last.

    Attributes:
        values: The latest readings.
        errors: A longer history, less what the model expected where that is known. It gives σ.
        finest: The smallest change so far, which may be the sensor's resolution.
        is_broken: The verdict on the latest reading.
    """

    values: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    finest: float = math.inf
    is_broken: bool = False

    def take(self, seen: Observation) -> None:
        value = seen.value
        if self.values and value != self.values[-1]:
            self.finest = min(self.finest, abs(value - self.values[-1]))
        self.values = [*self.values, value][-_IN_A_ROW - seen.skew :]
        if math.isfinite(error := value - (seen.expected or 0.0)):
            self.errors = [*self.errors, error][-_MEMORY:]

    def judge(self, seen: Observation) -> None:
        """Give the verdict on the latest reading, under the limits that are now in force."""
        values, (lower, upper), scale, skew = (
            np.array(self.values),
            seen.sides,
            seen.scale,
            seen.skew,
        )
        excess = values - upper if values[-1] > upper else lower - values
        rounding = max(_NEGLIGIBLE * scale, min(self.finest / 2, _COARSEST * scale))
        if excess[-1] <= 0:
            self.is_broken = False
            return
        # The readings that are on trial must not excuse themselves.
        scatter, noise = _scatter_and_noise(np.array(self.errors[:-_IN_A_ROW]), seen)
        # Between two readings, the verdict on the last one stands.
        counts = seen.is_believed if math.isfinite(seen.value) else self.is_broken
        is_far = counts and not skew and excess[-1] > max(_DEVIATIONS * scatter, rounding)
        lasts = len(excess) >= _IN_A_ROW + skew and excess.min() > 0
        least = noise if self.is_broken else _DEVIATIONS * noise / math.sqrt(_IN_A_ROW)
        self.is_broken = bool(is_far or (lasts and excess.mean() > max(least, rounding)))


class Violations:
    """The `tests` of a controller's limits, by name."""

    remembered = ("tests",)

    def __init__(self) -> None:
        self.tests: dict[str, LimitTest] = {}

    def check(self, name: str, seen: Observation) -> str:
        """Take in a sample. Returns a sentence if the limit is broken by its latest reading."""
        test = self.tests.setdefault(name, LimitTest())
        if math.isfinite(seen.value):
            test.take(seen)
        elif not test.values:
            return ""
        test.judge(seen)
        if not test.is_broken:
            return ""
        value, (lower, upper) = test.values[-1], seen.sides
        side = f"above its limit of {upper:g}" if value > upper else f"below its limit of {lower:g}"
        verb = "reads" if math.isfinite(seen.value) else "last read"
        return f"{name} {verb} {value:.6g}, which is {side}."


def _scatter_and_noise(series: Array, seen: Observation) -> tuple[float, float]:
    """Standard deviations: of all that is erratic in a series, and of the part that is noise.

    Gusts and probes are erratic too, but an excess that they cause is real. So no more than the
    usual noise is allowed for, unless the changes undo each other as those of white noise do.
    """
    changes, scale = np.diff(series), seen.scale
    if len(changes) < 2:
        return _COARSEST * scale, _USUAL_NOISE * scale
    scatter = float(np.median(np.abs(np.diff(changes)))) / _MEDIAN_BEND
    # One step spoils two bends but only one change, which matters while there are few.
    scatter = min(scatter, 2 * float(np.median(np.abs(changes))))
    scatter *= 1 + 1 / math.sqrt(len(changes))  # It may be too small by its standard error.
    usual, most = _USUAL_NOISE * scale, _COARSEST * scale
    # Lags smooth what is real, so a rough signal is taken for noise until that is disproved.
    leeway = _DEVIATIONS / math.sqrt(2 * len(changes)) if seen.expected is None else 0.0
    is_white = _correlation(changes, scatter) < max(_WHITE, leeway - 0.5)
    noise = scatter if is_white else min(scatter, usual)
    if len(series) < _ENOUGH:
        return max(scatter, most), max(noise, usual)
    return scatter, noise


def _correlation(changes: Array, deviation: float) -> float:
    """Of successive changes, without the steps and transients. It is infinite if most are such."""
    small = np.where(np.abs(changes) < _DEVIATIONS * deviation, changes, 0.0)
    if np.count_nonzero(small) < len(changes) / 2:
        return math.inf
    return float(small[1:] @ small[:-1] / (small @ small))
