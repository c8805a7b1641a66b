"""Notice inputs that do not do what they are told."""

import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.estimation.estimator import Reading
from pymamodels.stages.numeric import Known
from pymamodels.stages.sampled import SampledModel

NOT_FOLLOWING, UNANSWERED = "does not follow its moves", "gets no answer from the plant"
# As shares of an input's range: a move that was missed, a reported value that rests, the move that
# asks whether it follows again, and a move that must show in the outputs.
_MISSED, _RESTING, _NUDGE, _TELLING = 0.02, 0.002, 0.01, 0.06
_MISSES = 3
_DRIVERS: tuple[Known, ...] = ("inputs", "disturbances")
# An output is flat within so many deviations of its noise, this share of its scale, and this
# multiple of what the other inputs should do. The input's own effect is so many times that.
_DEVIATIONS, _FLAT, _OTHERS, _CLEAR = 6.0, 1e-3, 2.0, 3.0
_FEWEST_ROWS = 7  # With fewer, a small answer cannot be told from noise.
# An input that is this share of its range away for so many samples goes no further unanswered.
_FAR, _SHORT_WAIT = 0.15, 3
_MARGIN = 2.0  # The factor by which the gains may change within a waiting time.
_RETRY = 10  # Waiting times, after which an input that has never been answered is tried again.

Nudged = Callable[[Array, int, float], Array]
"""From a move, an input's place and a step on it, the move with as much of that as is allowed."""


class Actuators:
    """Compares the reported inputs with the moves, and the outputs with the inputs.

    Attributes:
        faults: What is wrong with each input that is held for it, by name.
        paused: The inputs that have gone far without an answer yet, and wait for it.
    """

    remembered = (
        "faults",
        "paused",
        "_misses",
        "_asked",
        "_reported",
        "_rows",
        "_stalled",
        "_answered",
        "_gains",
    )

    def __init__(self, model: SampledModel, is_at_rest: bool = False) -> None:
        self.model, self.names, scales = model, model.process.input_names, model.scales
        self._ranges = model.process.input_ranges
        is_at_rest |= not model.process.state_names
        self._wait = 2 if is_at_rest else max(scales.settling_samples, 8)
        self.faults: dict[str, str] = {}
        self.paused: set[str] = set()
        self._misses = np.zeros(len(self.names), int)
        self._asked: Array | None = None
        self._reported: Array | None = None
        self._rows: deque[Array] = deque(maxlen=3 * self._wait + 1)
        self._stalled: dict[str, list[Array]] = {}
        self._answered: set[str] = set()
        self._gains: Array | None = None

    def watch(self, reading: Reading, manual: Collection[str], noise: Sequence[float]) -> None:
        """Take in a sample. `noise` is each output's standard deviation."""
        if reading.step % self._wait == 0:
            self._gains = None
        self._compare(reading.inputs, manual)
        if self.model.scales.is_stable and not all(map(math.isnan, reading.outputs.tolist())):
            row = [reading.inputs, reading.past_disturbances, reading.outputs]
            self._rows.append(np.concatenate(row))
            if len(self._rows) >= _FEWEST_ROWS and reading.step % max(self._wait // 4, 1) == 0:
                with suppress(SolveError):
                    self._listen(reading.step, manual, np.array(noise))

    def moves(self, planned: Array, nudged: Nudged) -> Array:
        """`planned`, with a small step on each input that does not follow, to see when it does."""
        moves = planned.copy()
        for name in (name for name, fault in self.faults.items() if fault == NOT_FOLLOWING):
            place = self.names.index(name)
            # Both ways in turn, since it may be stopped on one side only.
            step = _NUDGE * self._ranges[place] * (-1) ** int(self._misses[place])
            first, second = (nudged(moves, place, each) for each in (step, -step))
            # A limit may leave too little room on that side for the answer to tell anything.
            is_cut = abs(first[place] - moves[place]) < abs(second[place] - moves[place]) / 2
            moves = second if is_cut else first
        self._asked = moves
        return moves

    def _compare(self, reported: Array, manual: Collection[str]) -> None:
        before, self._reported = self._reported, reported
        if before is None or self._asked is None:
            return
        columns = (each.tolist() for each in (before, self._asked, reported, self._ranges))
        for place, (was, asked, now, width) in enumerate(zip(*columns, strict=True)):
            name, missed = self.names[place], abs(asked - now) / width
            is_missed = missed > _RESTING and abs(now - was) < _RESTING * width
            self._misses[place] = misses = self._misses[place] + 1 if is_missed else 0
            follows = missed < _RESTING or abs(asked - now) < abs(asked - was) / 2
            if name in manual or (follows and self.faults.get(name) == NOT_FOLLOWING):
                self.faults.pop(name, None)
                self._stalled.pop(name, None)
                self._misses[place] = 0
            elif misses >= _MISSES and misses * missed > _MISSED:
                self.faults[name] = NOT_FOLLOWING

    def _listen(self, step: int, manual: Collection[str], noise: Array) -> None:
        rows, self.paused = np.array(self._rows), set()
        for place, name in enumerate(self.names):
            if name in self._stalled:
                flat, (since,) = self._stalled[name]
                is_due = name not in self._answered and step - since > _RETRY * self._wait
                outputs = rows[-1, -len(noise) :]
                if is_due or ((outputs < flat[0]) | (outputs > flat[1])).any():
                    del self._stalled[name], self.faults[name]
                    self._rows.clear()
            elif name not in manual and name not in self.faults:
                if (band := self._unanswered(place, rows, noise, self._wait, _TELLING)) is not None:
                    self.faults[name] = UNANSWERED
                    self._stalled[name] = [band, np.array([step], float)]
                elif name in self._answered and (
                    self._unanswered(place, rows, noise, _SHORT_WAIT, _FAR) is not None
                ):
                    self.paused.add(name)

    def _unanswered(
        self, place: int, rows: Array, noise: Array, wait: int, share: float
    ) -> Array | None:
        """The outputs' band, if the input has been `share` of its range away for `wait` samples."""
        series, least = rows[:, place].tolist(), share * float(self._ranges[place])
        low, high = min(series[-wait:]), max(series[-wait:])
        for first in range(len(rows) - wait - 1, -1, -max(self._wait // 2, 1)):
            lasting = min(max(series[first], low), high) - series[first]
            if abs(lasting) < least or not self._may_be_news(place, rows[first:], noise, lasting):
                continue
            if (flat := self._silence(place, rows[first:], noise, lasting)) is not None:
                return flat
        return None

    def _may_be_news(self, place: int, rows: Array, noise: Array, lasting: float) -> bool:
        """Whether `_silence` is worth its solve, going by the latest gains."""
        if self._gains is None:
            return True
        spans = np.fmax.reduce(rows) - np.fmin.reduce(rows)
        flat = self._flat(place, spans, noise, self._gains)
        if self.names[place] in self._answered and (spans[-len(noise) :] > _MARGIN * flat).any():
            return False
        return bool((self._gains[:, place] * (_MARGIN * abs(lasting) / _CLEAR) > flat).any())

    def _flat(self, place: int, spans: Array, noise: Array, gains: Array) -> Array:
        """How far each output may move with no help from this input."""
        others = spans[: -len(noise)].copy()
        others[place] = 0.0
        unexplained = _DEVIATIONS * noise + _FLAT * self.model.scales.outputs
        return np.asarray(unexplained + _OTHERS * gains @ others)

    def _silence(self, place: int, rows: Array, noise: Array, lasting: float) -> Array | None:
        """The band within which the outputs have stayed, if this input should have moved them."""
        model, count, split = self.model, rows.shape[1] - len(noise), len(self.names)
        middle, lowest, highest = rows[0, :count].copy(), np.fmin.reduce(rows), np.fmax.reduce(rows)
        middle[place] += lasting / 2
        rest = model.steady(model.conditions(inputs=middle[:split], disturbances=middle[split:]))
        slopes = np.concatenate([rest.derivative("outputs", by) for by in _DRIVERS], axis=1)
        gains, spans = np.abs(slopes), highest - lowest
        self._gains = gains
        flat = self._flat(place, spans, noise, gains)
        is_read = np.isfinite(rows[:, count:]).sum(axis=0) > len(rows) / 2
        tells = (gains[:, place] * abs(lasting) > _CLEAR * flat) & is_read
        if not (tells := tells & ~self._are_balanced(place, rows, noise, slopes)).any():
            return None
        if (spans[count:] > flat).any():
            self._answered.add(self.names[place])
            return None
        room = np.where(tells, flat, np.inf)
        lowest, highest = np.nan_to_num([lowest[count:], highest[count:]])
        return np.array([lowest - room, highest + room])

    def _are_balanced(self, place: int, rows: Array, noise: Array, slopes: Array) -> Any:
        """The outputs on which the other inputs have worked against this one, and did not show.

        A controller that holds such an output trades the inputs, whatever their true gains are.
        """
        moves, changes = np.split(rows[-1] - rows[0], [slopes.shape[1]])
        own = slopes[:, place] * moves[place]
        others = slopes @ moves - own
        is_clear = np.abs(others) > _DEVIATIONS * noise + _FLAT * self.model.scales.outputs
        return is_clear & (own * others < 0) & (changes * np.sign(others) < np.abs(others) / 2)
