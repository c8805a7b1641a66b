"""The history of one measured signal, and what it says about a new reading."""

import math
from dataclasses import dataclass

# A jump exceeds so many deviations of the noise, and this share of the signal's scale.
_DEVIATIONS, _JUMP = 8.0, 0.05
# It also exceeds these multiples of the last change, of the largest recent surprise, and of what
# the model says that the recent moves can do at rest.
_TREND, _LIVELY, _STIRRED = 3.0, 2.0, 2.0
_FORGETTING = 0.05
_BY_CHANCE = 1e-6  # The probability of a run of equal readings at which it counts as frozen.
_MORE_AGILE, _SMALL_MOVE = 3.0, 0.05
_ABRUPT = 1e-4  # Of its scale: a clean signal that comes to rest does so in smaller steps.
_KNOWN_AFTER = 12  # Changes of a signal, until its noise is known.
# Noise reverses two changes in three. A smooth or a square signal reverses fewer.
_NOISY_REVERSALS, _ROUNDING = 0.4, 1e-6
_SECOND_DIFFERENCE = 1.95  # Its mean size, in standard deviations of white noise.


@dataclass
class Signal:
    """Changes are those between believed readings that differ.

    Attributes:
        last: The latest believed reading, and `raw` the latest of any kind.
        trend: The latest change.
        stirred: The recent moves, in input ranges. They fade only while the signal changes.
        agility: The largest change so far, for each input range by which it was stirred.
        run: The equal readings in a row, and `repeats` the share of such readings in the past.
        doubt: Why the latest reading was set aside, and `doubted` for how many samples.
        age: Samples since the latest believed reading, and `longest_gap` the most in the past.
    """

    last: float = math.nan
    raw: float = math.nan
    trend: float = 0.0
    noise: float = 0.0
    liveliness: float = 0.0
    stirred: float = 1.0
    agility: float = 0.0
    lowest: float = math.inf
    highest: float = -math.inf
    finest: float = math.inf
    changes: int = 0
    reversals: float = 0.0
    repeats: float = 0.0
    count: int = 0
    run: int = 0
    doubt: str = ""
    doubted: int = 0
    age: int = 0
    longest_gap: int = 0

    def allowance(self, scale: float) -> float:
        """The largest change that is no surprise."""
        # Until its noise has shown, a signal that the inputs hardly move is judged by its size.
        scale = max(scale, self.highest - self.lowest, abs(self.last) * (0 < self.changes < 4))
        drift = _TREND * abs(self.trend) + _LIVELY * self.liveliness
        answer = _STIRRED * scale
        if self.changes >= 2 * _KNOWN_AFTER:  # By now it has shown how fast it answers a move.
            answer = min(answer, _MORE_AGILE * self.agility)
        return self.rest_allowance(scale) + drift + answer * self.stirred

    def rest_allowance(self, scale: float) -> float:
        return _DEVIATIONS * self.noise + _JUMP * scale

    def is_near_zero(self, scale: float) -> bool:
        """Whether a sensor that cuts off at zero could well read that next."""
        is_apart = max(self.lowest, -self.highest) > self.highest - self.lowest
        if is_apart and self.changes >= _KNOWN_AFTER:
            return False
        return abs(self.last) <= self.rest_allowance(scale) + _TREND * abs(self.trend)

    def is_noisy(self, scale: float) -> bool:
        is_known = self.changes >= _KNOWN_AFTER
        return is_known and self.reversals > _NOISY_REVERSALS and self.noise > _ROUNDING * scale

    def is_frozen(self, scale: float) -> bool:
        """Whether the run of equal readings is too long for a signal with this noise."""
        if self.run < 2 or not self.is_noisy(scale):
            return False
        # A coarse sensor repeats itself whenever its noise falls below its resolution.
        chance = max(self.repeats, 0.5 / min(self.count, 200), self.finest / (2 * self.noise))
        return bool(min(chance, 1.0) ** self.run < _BY_CHANCE)

    def has_stopped_dead(self, scale: float) -> bool:
        """Whether it stands still for the first time, and in mid-course."""
        is_first = self.changes >= _KNOWN_AFTER and not self.repeats
        return is_first and self.run > 2 and abs(self.trend) > _ABRUPT * scale

    def believe(self, value: float, fading: float) -> None:
        """Take in a reading. `fading` is what remains of a move after one sample."""
        self.longest_gap = max(self.longest_gap, 0 if self.doubt else self.age)
        self.doubt, self.doubted, self.age = "", 0, 0
        change, self.last = value - self.last, value
        self.lowest, self.highest = min(self.lowest, value), max(self.highest, value)
        if change and not math.isnan(change):
            self._note(change)
            self.stirred *= fading
        elif not self.repeats:
            self.stirred *= fading

    def count_run(self, value: float) -> None:
        """Count equal readings. A run joins the history once it has ended unsuspected."""
        if value == self.raw:
            self.run += 1
            return
        ended = 0 if self.doubt else self.run
        self.count += ended + 1
        share = min(1.0, (ended + 1) / min(self.count, 200 + ended))
        self.repeats += share * (ended / (ended + 1) - self.repeats)
        self.raw, self.run = value, 0

    def _note(self, change: float) -> None:
        self.changes += 1
        self.agility = max(self.agility, abs(change) / max(self.stirred, _SMALL_MOVE))
        share, surprise = max(1 / self.changes, _FORGETTING), abs(change - self.trend)
        size = surprise / _SECOND_DIFFERENCE
        if self.changes > _KNOWN_AFTER:
            size = min(size, 4 * self.noise)
        self.noise += share * (size - self.noise)
        self.reversals += share * ((change * self.trend < 0) - self.reversals)
        self.liveliness = max(surprise - 3 * self.noise, (1 - _FORGETTING) * self.liveliness)
        self.finest, self.trend = min(self.finest, abs(change)), change
