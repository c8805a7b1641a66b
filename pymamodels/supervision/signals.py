"""The history of one measured signal, and what it says about a new reading."""

import math
from dataclasses import dataclass

# A jump exceeds so many deviations of the noise, and this share of the signal's scale.
_DEVIATIONS, _JUMP = 8.0, 0.05
# It also exceeds these multiples of the last change, of the largest recent surprise, and of what
# the model says that the recent moves can do at rest.
_TREND, _LIVELY, _STIRRED = 3.0, 2.0, 2.0
_FORGETTING = 0.05
_MEMORY = 200  # Readings, over which repeats are counted.
_BY_CHANCE = 1e-6  # The probability of a run of equal readings at which it counts as frozen.
_RARE = 0.1  # Up to this share of a signal's readings, repeats can be done without.
_MORE_AGILE, _SMALL_MOVE = 3.0, 0.05
_ABRUPT = 1e-4  # Of its scale: a clean signal that comes to rest does so in smaller steps.
_KNOWN_AFTER = 12  # Changes of a signal, until its noise is known.
# Noise reverses three bends in four, whatever the trend. A smooth signal reverses few.
_NOISY_REVERSALS, _ROUNDING = 0.4, 1e-6
_SECOND_DIFFERENCE = 1.95  # Its mean size, in standard deviations of white noise.


@dataclass
class Signal:
    """Changes are those between believed readings that differ.

    Attributes:
        last: The latest believed reading, and `raw` the latest of any kind.
        trend: The latest change, and `bend` by how much it differs from the one before.
        stirred: The largest recent net move, in input ranges. It fades as the signal changes.
        agility: The largest lasting change so far, for each input range by which it was stirred.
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
    bend: float = 0.0

    def allowance(self, scale: float, predicted: float = 0.0) -> float:
        """The largest change that is no surprise, where the model accounts for `predicted`."""
        # Until its noise has shown, a signal that the inputs hardly move is judged by its size.
        scale = max(scale, self.highest - self.lowest, abs(self.last) * (0 < self.changes < 4))
        drift = _TREND * abs(self.trend) + _LIVELY * self.liveliness
        answer = _STIRRED * scale
        if self.changes >= 2 * _KNOWN_AFTER:  # By now it has shown how fast it answers a move.
            answer = min(answer, _MORE_AGILE * self.agility)
        # In a lively signal each of these measures the same motion, so they do not add up.
        motion = max(_DEVIATIONS * self.noise, drift, answer * self.stirred, predicted)
        return _JUMP * scale + motion

    def is_near_zero(self, scale: float) -> bool:
        """Whether a sensor that cuts off at zero could well read that next."""
        is_apart = max(self.lowest, -self.highest) > self.highest - self.lowest
        if is_apart and self.changes >= _KNOWN_AFTER:
            return False
        return abs(self.last) <= _DEVIATIONS * self.noise + _JUMP * scale + _TREND * abs(self.trend)

    def is_noisy(self, scale: float) -> bool:
        is_known = self.changes >= _KNOWN_AFTER
        return is_known and self.reversals > _NOISY_REVERSALS and self.noise > _ROUNDING * scale

    def is_frozen(self, scale: float) -> bool:
        """Whether the run of equal readings is too long for a signal with this noise."""
        if self.run < 2 or not self.is_noisy(scale):
            return False
        # A coarse sensor repeats itself once its noise or its latest changes near its resolution.
        step = min(2 * self.noise, max(abs(self.trend), abs(self.trend - self.bend)) / 2)
        chance = max(self.repeats, 0.5 / min(self.count, _MEMORY), self.finest / step)
        return bool(min(chance, 1.0) ** self.run < _BY_CHANCE)

    def has_stopped_dead(self, scale: float) -> bool:
        """Whether it stands still for the first time, and in mid-course."""
        is_first = self.changes >= _KNOWN_AFTER and not self.repeats
        return is_first and self.run > 2 and abs(self.trend) > _ABRUPT * scale

    def is_stale(self, scale: float) -> bool:
        """Whether it repeats itself in mid-course, as it seldom does."""
        if not self.run or self.changes < _KNOWN_AFTER or abs(self.trend) < _ROUNDING * scale:
            return False
        return self.repeats + self.run / _MEMORY <= _RARE

    def is_lost(self, outage: int) -> bool:
        return self.age > outage and self.age > 2 * self.longest_gap

    def begin_sample(self, unsettled: float) -> None:
        self.age += 1
        self.doubted += bool(self.doubt)
        self.stirred = max(self.stirred, unsettled)

    def keep(self, value: float) -> None:
        """Take in a reading, but nothing of how it changed."""
        if self.age > self.longest_gap and not self.doubt:
            self.longest_gap = self.age
        self.last, self.doubt, self.doubted, self.age = value, "", 0, 0
        if not self.lowest <= value <= self.highest:
            self.lowest, self.highest = min(self.lowest, value), max(self.highest, value)

    def believe(self, value: float, fading: float) -> None:
        """Take in a reading. `fading` is what remains of a move after one sample."""
        change = value - self.last
        self.keep(value)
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
        share = min(1.0, (ended + 1) / min(self.count, _MEMORY + ended))
        self.repeats += share * (ended / (ended + 1) - self.repeats)
        self.raw, self.run = value, 0

    def _note(self, change: float) -> None:
        self.changes += 1
        # A spike that was believed must not excuse the next, so only what lasts is learned from.
        earlier = self.trend - self.bend
        lasting = min(abs(self.trend), abs(earlier + self.trend), abs(self.trend + change))
        self.agility = max(self.agility, lasting / max(self.stirred, _SMALL_MOVE))
        share, bend = max(1 / self.changes, _FORGETTING), change - self.trend
        size = abs(bend) / _SECOND_DIFFERENCE
        if self.changes > _KNOWN_AFTER:
            size = min(size, 4 * self.noise)
        self.noise += share * (size - self.noise)
        self.reversals += share * ((bend * self.bend < 0) - self.reversals)
        surprise = min(abs(self.bend), lasting) - 3 * self.noise
        self.liveliness = max(surprise, (1 - _FORGETTING) * self.liveliness)
        self.finest, self.trend, self.bend = min(self.finest, abs(change)), change, bend
