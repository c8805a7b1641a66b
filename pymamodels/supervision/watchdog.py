"""Notice when optimizing does harm, and go back to the best point that is known."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pymamodels.checks import Array, listing
from pymamodels.errors import SolveError
from pymamodels.estimation.estimator import Reading
from pymamodels.layers.layer import Layer
from pymamodels.stages.numeric import Response

_SHORTEST_WINDOW = 24
# A fault must show in so many windows in a row. At steady state a window is one point.
_WINDOWS, _POINTS = 3, 8
# A loss exceeds this share of the cost's scale, and so many standard errors.
_LOSS, _LOSS_AT_REST, _ERRORS = 0.01, 0.03, 3.0
_OF_THE_GAIN = 0.4  # Of what was gained since the start: a slow drift may take so much of it.
_BROKEN = 0.015  # Of a limit's scale.
# Inputs rest within the first share of their ranges. They cycle if they cross the second so often.
_RESTING, _SWING, _CROSSINGS = 0.05, 0.25, 3
_STEADY_PRICES = 0.05  # Where disturbances vary by more than this share, the inputs should too.

Expected = Callable[[Array, Array], Array | None]
"""From inputs and disturbances, the residuals that the plant would now have at rest, if known."""


@dataclass(frozen=True)
class Record:
    """The means of one window. No price enters it, so it can be valued again.

    Attributes:
        residuals: The outputs minus the model's at rest, and `errors` their standard errors.
        cycling: The inputs that swung to and fro.
    """

    inputs: Array
    residuals: Array
    errors: Array
    rests: bool = True
    cycling: tuple[str, ...] = ()


class Watchdog:
    """Compares each window of samples with the best feasible one so far.

    A fault is a profit that stays below that window's, a limit that stays broken, or a cycle. The
    plant is then sent back there. If it no longer earns the same, it has changed, and optimizing
    goes on at once. Otherwise it stays for a while, which doubles each time.

    Args:
        layer: It has the model, and the limits that are in force.
        is_at_rest: Whether each reading is a settled point.
        goes_back: With False a fault is only reported.
        expected: What has been learned. It can tell of a change without a return to find out.

    Attributes:
        message: What is wrong; empty if nothing.
    """

    remembered = (
        "best",
        "_first",
        "message",
        "_rows",
        "_recent",
        "_windows_left",
        "_stay",
        "_is_checked",
    )

    def __init__(
        self,
        layer: Layer,
        is_at_rest: bool = False,
        goes_back: bool = True,
        expected: Expected | None = None,
    ) -> None:
        self.layer, self.model, scales = layer, layer.sampled, layer.sampled.scales
        self._goes_back, self._expected = goes_back and scales.is_stable, expected
        self._length = 1 if is_at_rest else max(scales.settling_samples, _SHORTEST_WINDOW)
        self._needed = _POINTS if is_at_rest else _WINDOWS
        self._loss = (_LOSS_AT_REST if is_at_rest else _LOSS) * scales.cost
        self._needed_outputs = np.array(self.model.process.equations.valued_outputs(), bool)
        self.best: Record | None = None
        self._first: Record | None = None
        self.message = ""
        self._rows: list[Array] = []
        self._recent: list[Record] = []
        self._valued: list[tuple[Record, Response]] = []  # Within one review.
        self._windows_left, self._stay, self._is_checked = 0, 1, False

    def watch(self, reading: Reading) -> Array | None:
        """Take in a sample. Returns the inputs to go back to, if any."""
        drivers = reading.inputs, reading.past_disturbances
        self._rows.append(np.concatenate([*drivers, reading.outputs]))
        if len(self._rows) >= self._length or not reading.step:
            rows, self._rows, self._prices = np.array(self._rows), [], reading.disturbances
            self._valued = []
            with suppress(SolveError):
                self._review(self._record(rows))
        return self.best.inputs if self.best is not None and self._windows_left else None

    def reset(self) -> None:
        """Forget the recent windows, as after an operator has taken over."""
        self._rows, self._recent, self._windows_left, self.message = [], [], 0, ""

    def _record(self, rows: Array) -> Record | None:
        process = self.model.process
        split, count = len(process.input_names), rows.shape[1] - len(process.output_names)
        inputs, disturbances = rows[:, :split], rows[:, split:count]
        means, errors, is_read = _means_of_readings(rows[len(rows) // 2 :, count:])
        if any(map(_varies, disturbances.T)) or not is_read[self._needed_outputs].all():
            return None
        settled = inputs[len(rows) // 4 :]
        place = settled.mean(axis=0)
        at = self.model.conditions(inputs=place, disturbances=disturbances.mean(axis=0))
        residuals = (means - self.model.settled(at).outputs) * is_read
        shares = (inputs - inputs.mean(axis=0)) / process.input_ranges
        names = zip(process.input_names, shares.T.tolist(), strict=True)
        cycling = tuple(name for name, series in names if _crossings(series) >= _CROSSINGS)
        rests = bool((settled.std(axis=0) < _RESTING * process.input_ranges).all())
        return Record(place, residuals, errors, rests, cycling)

    def _review(self, record: Record | None) -> None:
        if record is None:
            self.reset()
        elif self._windows_left:
            self._review_return(record)
        else:
            if self.best is not None and self._broken(self.best):
                self.best = None
            is_better = self.best is None or self._at(record).cost < self._at(self.best).cost
            if is_better and record.rests and not self._broken(record, 0.0):
                self.best, self._first = record, self._first or record
            self._recent = [*self._recent, record][-self._needed :]
            self.message = self._fault()
            if self.message and self.best is not None and self._goes_back:
                self._go_back(self.best)

    def _go_back(self, best: Record) -> None:
        """Not if a drift has taken the point beyond a limit, which is what cost the profit."""
        now = self._expected(best.inputs, self._prices) if self._expected else None
        if now is not None and self._is_newly_broken(replace(best, residuals=now)):
            self._note_change()
        else:
            self.message += " The inputs go back to the best point that was safe."
            self._windows_left, self._is_checked = 2 * self._stay, False

    def _note_change(self) -> None:
        self.reset()
        self.best, self._first, self._stay = None, None, 1
        self.message = "The plant has changed: its best point is no longer as good."

    def _review_return(self, record: Record) -> None:
        assert self.best is not None
        self._windows_left -= 1
        # The first window may still hold the way there.
        if (
            self._is_checked
            or self._windows_left == 2 * self._stay - 2
            or self._is_newly_broken(record)
        ):
            if self._broken(record) or self._loses(record, self.best):
                self._note_change()
                return
            self._stay *= 1 if self._is_checked else 2
            self._is_checked = True
        if not self._windows_left:
            self.reset()

    def _is_newly_broken(self, record: Record) -> bool:
        return bool(set(self._broken(record)) - set(self._broken(self._recent[-1])))

    def _fault(self) -> str:
        recent, economics = self._recent, self.model.process.economics
        if len(recent) < self._needed:
            return ""
        broken = set(self._broken(recent[-1]))
        for each in recent[:-1]:  # Each costs a steady state, so only while a limit is left.
            broken = broken and broken & set(self._broken(each))
        if broken:
            return f"The limit on {listing(sorted(broken))} stays broken."
        if all(each.cycling for each in recent):
            return f"The loop cycles in {listing(recent[-1].cycling)}."
        if self.best is not None and all(self._loses(each, self.best) for each in recent[::-1]):
            gap = self._at(recent[-1]).cost - self._at(self.best).cost
            return f"The measured {economics} stays worse than at an earlier point, by {gap:.3g}."
        return ""

    def _at(self, record: Record) -> Response:
        """The plant at a record, under the present prices."""
        for valued, plant in self._valued:
            if valued is record:
                return plant
        given = self.model.conditions(
            inputs=record.inputs, disturbances=self._prices, output_offsets=record.residuals
        )
        self._valued.append((record, plant := self.model.settled(given)))
        return plant

    def _loses(self, record: Record, best: Record) -> bool:
        plant, least = self._at(record), self._at(best).cost
        if plant.cost - least <= self._loss:
            return False
        errors = plant.derivative("cost", "output_offsets")[0] * np.hypot(
            record.errors, best.errors
        )
        gained = max(self._at(self._first or best).cost - least, 0.0)
        allowed = self._loss + _OF_THE_GAIN * gained + _ERRORS * np.hypot.reduce(errors)
        return bool(plant.cost - least > allowed)

    def _broken(self, record: Record, margin: float = _BROKEN) -> list[str]:
        layer, process = self.layer, self.model.process
        room = layer.room_at(self._at(record).limited).min(axis=0) / self.model.scales.limited
        broken = [name for name, left in zip(process.limits, room, strict=True) if left < -margin]
        lower, upper = layer.input_bounds()
        outside = np.maximum(lower - record.inputs, record.inputs - upper) / process.input_ranges
        return broken + [process.input_names[at] for at in np.flatnonzero(outside > _BROKEN)]


def _means_of_readings(rows: Array) -> tuple[Array, Array, Array]:
    """Each column's mean and standard error without its gaps, and whether it was read at all."""
    is_read = np.isfinite(rows)
    counts = is_read.sum(axis=0)
    shares = is_read / np.maximum(counts, 1)
    rows = np.where(is_read, rows, 0.0)
    means = (shares * rows).sum(axis=0)
    return means, np.sqrt((shares * (rows - means) ** 2).sum(axis=0) / len(rows)), counts > 0


def _varies(series: Array) -> bool:
    return bool(np.ptp(series) > _STEADY_PRICES * np.abs(series).max())


def _crossings(series: list[float]) -> int:
    """How often a series passes from one side of a band around zero to the other."""
    sides = [each > 0 for each in series if abs(each) > _SWING / 2]
    return sum(before != after for before, after in pairwise(sides))
