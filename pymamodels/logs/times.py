"""Read a log's times: elapsed times, clock times, timestamps, or none but an interval."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs.format import TIME_UNITS, LogFormat, split_interval
from pymamodels.logs.numbers import is_number
from pymamodels.logs.spelling import CLOCK, is_clock, time_text
from pymamodels.logs.table import Track
from pymamodels.logs.timestamps import elapsed, read_timestamps, unreadable
from pymamodels.logs.titles import split_unit
from pymamodels.logs.zones import in_utc, refuse_hour_step, zone_named
from pymamodels.storage.units import seconds_in

_HOUR = 3600.0
_DAY = 24 * _HOUR
# Numbers in these ranges are more likely to be dates than elapsed times.
_SPREADSHEET_DATES = (32874, 73051)
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")
_UNIX_SECONDS = (6e8, 4e9)
_MOSTLY = 0.9
_UNIX_UNITS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Timekeeper:
    """Converts the times of a log's tracks to the model's `unit`, from one common origin."""

    def __init__(
        self, tracks: Sequence[Track], form: LogFormat, unit: str | None, is_in_memory: bool
    ) -> None:
        self.is_in_memory = is_in_memory
        self.tracks, self.form, self.unit = tracks, form, unit
        self.notes: list[str] = []
        if form.time_zone is not None:
            zone_named(form.time_zone)
        first = (
            None
            if tracks[0].time is None
            else time_text(tracks[0].pieces(tracks[0].time)[0].iloc[0])
        )
        self.is_numeric = first is not None and is_number(first)
        self.has_dates = False

    def read(self, numbers: Sequence[pd.Series]) -> list[pd.Series]:
        """The times of each track by line. `numbers` are its cells, if they are numeric."""
        if self.tracks[0].time is None:
            return [self._counted(track) for track in self.tracks]
        if self.is_numeric:
            return self._elapsed(numbers)
        cells = [track.times() for track in self.tracks]
        self.has_dates = not is_clock(time_text(cells[0].iloc[0]))
        if self.has_dates:
            seconds = read_timestamps(cells, self.form, [track.is_utc for track in self.tracks])
        else:
            seconds = self._clocks(cells)
        return [each / self._unit_seconds() for each in seconds]

    def _counted(self, track: Track) -> pd.Series:
        lines = pd.concat(track.pieces(0)).index
        length, unit = split_interval(self.form.interval or 0)
        if seconds := seconds_in(unit or self.form.time_unit):
            length *= seconds / self._unit_seconds()
        if track.tag is not None:
            return pd.Series(length * np.arange(len(lines)), index=lines)
        if self.is_in_memory:  # There, a row of NaN is a sample like any other.
            return pd.Series(length * (lines - lines[0]).to_numpy(), index=lines)
        if len(lines) > 2 and (is_late := np.diff(lines) > np.diff(lines).min()).any():
            raise InputError(
                f"line {lines[1:][is_late][0]}: the row above has no readings, and without times "
                "nothing shows whether it stands for a sample. Delete it, or write NaN in it."
            )
        return pd.Series(length * np.arange(len(lines)), index=lines)

    def _elapsed(self, numbers: Sequence[pd.Series]) -> list[pd.Series]:
        for track, times in zip(self.tracks, numbers, strict=True):
            if times.isna().any():
                line = times.isna().idxmax()
                raise InputError(
                    f"line {line}: the time {track.times()[line]!r} is not a number, as the first "
                    "time is. Correct or delete the row."
                )
        stated = [self._stated_unit(track) for track in self.tracks]
        common = next(filter(None, stated), None) or self._unit_of_dates(numbers[0])
        are_days = all(seconds_in(each or common) == _DAY for each in stated)
        if are_days and (seconds := self._serial_dates(numbers)) is not None:
            return [each / self._unit_seconds() for each in seconds]
        if common is None:
            self._refuse_times_of_day(numbers[0])
        if common is None and self.unit:
            self.notes.append(
                f"The log's times have no unit, and are taken as {self.unit} (--time-unit)."
            )
        factors = [seconds_in(unit or common) or 1.0 for unit in stated]
        origin = min(times.min() * factor for times, factor in zip(numbers, factors, strict=True))
        seconds = [
            (times - origin / factor) * factor
            for times, factor in zip(numbers, factors, strict=True)
        ]
        seconds = [each - min(map(pd.Series.min, seconds)) for each in seconds]
        if seconds_in(common) is None:
            return seconds
        if seconds_in(common) == _DAY:
            seconds = [each.round(3) for each in seconds]  # Days in a float are no finer.
        elif origin > _UNIX_SECONDS[0]:
            seconds = [each.round(6) for each in seconds]  # Nor is a Unix time.
        self.has_dates = origin > _UNIX_SECONDS[0]
        return [each / self._unit_seconds() for each in seconds]

    def _serial_dates(self, numbers: Sequence[pd.Series]) -> list[pd.Series] | None:
        """Days as seconds, if they are a spreadsheet's dates, which follow the wall clock."""
        days = pd.concat(numbers)
        if not days.between(*_SPREADSHEET_DATES).all():
            if days.min() > _SPREADSHEET_DATES[1] and self.form.time_zone not in (None, "UTC"):
                raise InputError(
                    f"line {days.index[0]}: day {days.iloc[0]:.15g} is no spreadsheet's date, so "
                    "--time-zone cannot be applied. Write the times like 2024-03-14 08:00:00."
                )
            return None
        # With few decimals, 02:00:00 comes out just before the hour in which the clocks change.
        decimals = next((n for n in range(5, 9) if days.equals(days.round(n))), None)
        is_whole = decimals and ((days * _DAY + 0.5) % 1 - 0.5).abs().max() <= _DAY / 10**decimals
        walls = [
            _SPREADSHEET_EPOCH + pd.to_timedelta(each, "D").dt.round("s" if is_whole else "ms")
            for each in numbers
        ]
        self.has_dates = True
        is_utc = all(track.is_utc for track in self.tracks)
        return elapsed(walls if is_utc else in_utc(walls, self.form.time_zone))

    def _refuse_times_of_day(self, numbers: pd.Series) -> None:
        track = self.tracks[0]
        if next(iter(track.sources.values())).date not in (None, track.time):
            raise InputError(
                f"line {numbers.index[0]}: beside the dates, {numbers.iloc[0]:.15g} may be a time "
                "of day or an elapsed time. Write the first like 08:00:00, or pass --time-unit."
            )

    def _stated_unit(self, track: Track) -> str | None:
        stated = self.form.time_unit or track.time_unit
        if stated and re.fullmatch(r"(?i)utc|gmt|unix", stated):
            return None
        if stated and stated != self.unit and seconds_in(stated) is None:
            raise InputError(
                f"the column {track.title!r} is in {stated!r}, which is no known unit of time. "
                f"Pass --time-unit with {TIME_UNITS}, or name the time with --map time=COLUMN."
            )
        return stated

    def _unit_of_dates(self, numbers: pd.Series) -> str | None:
        """The unit of times that are serial numbers of dates. Refuses those that only may be."""
        low, high = _UNIX_SECONDS
        fits = (unit for unit, n in _UNIX_UNITS.items() if numbers.between(low * n, high * n).all())
        unit = "d" if numbers.between(*_SPREADSHEET_DATES).all() else next(fits, None)
        # A count of milliseconds since a device started looks like Unix seconds after a week.
        is_titled = re.search("(?i)unix|epoch|stamp|utc", self.tracks[0].title)
        if unit == "d" or (unit == "s" and not is_titled):
            meaning = "a spreadsheet's date" if unit == "d" else "a Unix time"
            raise InputError(
                f"line {numbers.index[0]}: the time {numbers.iloc[0]:.15g} may be {meaning} or an "
                f"elapsed time. Pass --time-unit {unit} for the first, or else the log's own unit."
            )
        if unit:
            self.notes.append(f"The log's times are taken as Unix times in {unit} (--time-unit).")
        return unit

    def _clocks(self, cells: Sequence[pd.Series]) -> list[pd.Series]:
        units = [seconds_in(self.form.time_unit or track.time_unit) for track in self.tracks]
        tracks = [_clock_seconds(*pair) for pair in zip(cells, units, strict=True)]
        if max(each.max() for each in tracks) <= _DAY:
            tracks = [_past_midnight(each, tracks[0].iloc[0]) for each in tracks]
            for each in tracks if self.form.time_zone != "UTC" else ():
                refuse_hour_step(each, -_HOUR)
                refuse_hour_step(each, _HOUR)
        return [each - min(map(pd.Series.min, tracks)) for each in tracks]

    def _unit_seconds(self) -> float:
        seconds = seconds_in(self.unit)
        if seconds is None:
            raise InputError(
                "the log's times cannot be converted, because the model's unit of time is not "
                'known. Pass units={"time": "min"}, or s, h or d, to its Process.'
            )
        return seconds


def _clock_seconds(cells: pd.Series, unit_seconds: float | None) -> pd.Series:
    def convert(line: int, text: str) -> float:
        if not (clock := CLOCK.fullmatch(text)):
            raise unreadable(line, text)
        first, second, third, half = clock.groups()
        hours = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
        seconds = hours * _HOUR + float(second) * 60 + float(third or 0)
        if third or half or unit_seconds == _HOUR:
            return seconds
        if unit_seconds == 60:
            return seconds / 60
        raise InputError(
            f"line {line}: {text!r} can be hours:minutes or minutes:seconds. "
            "Pass --time-unit h or --time-unit min."
        )

    distinct = cells.drop_duplicates().items()
    return cells.map({cell: convert(line, time_text(cell)) for line, cell in distinct})


def _past_midnight(seconds: pd.Series, first: float) -> pd.Series:
    """A clock that falls by more than half a day from one row to the next has passed midnight.

    A rise is the way back only in a log that runs backwards, or between rows close to midnight.
    """
    steps = seconds - seconds.shift(fill_value=first)
    direction = 1 if steps.median() >= 0 else -1
    ahead = steps * direction
    limits = np.append(_DAY / 2, np.full(len(steps) - 1, _DAY - _HOUR))
    return seconds + direction * _DAY * ((ahead < -_DAY / 2).cumsum() - (ahead > limits).cumsum())


def refuse_other_quantity(track: Track, numbers: pd.Series, is_guessed: bool) -> None:
    """Refuse a column that only looks like the time, such as a sample time or a temperature."""
    steps = numbers.diff().iloc[1:]
    is_wrong = len(steps) > 1 and not steps.any()
    # T and Ts are the symbols of other things too, so they have to run like a clock.
    is_symbol = is_guessed and split_unit(track.title)[0] in ("T", "Ts", "TS", "ts")
    if is_symbol and len(steps) and numbers.min() < _UNIX_SECONDS[0]:
        is_wrong |= np.isclose(steps, steps.median() or np.inf, rtol=0.01).mean() < _MOSTLY
    if is_wrong:
        raise InputError(
            f"the column {track.title!r} does not run like a time. Name the time column with "
            "--map time=COLUMN, or pass --interval if the rows are evenly spaced."
        )
