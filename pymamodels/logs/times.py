"""Read a log's time column: elapsed times, clock times or timestamps."""

import datetime
import re
import warnings
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs.format import DATE_ORDERS, LogFormat

_HOUR = 3600.0
_DAY = 24 * _HOUR
_CLOCK = re.compile(r"(\d+):(\d\d(?:\.\d+)?)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_DATE = r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d\d)(?!\d)[,T\s]*(.*)$"
_OFFSET = r":\d\d(?:\.\d+)?\s*(?:Z|UTC|GMT|[+-]\d\d:?(?:\d\d)?)$"
_USUAL = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?")
_ZONE_NAME = r"(?<=[\dM]) ([A-Z]{2,4}[TKZ])$"
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)[_-]?([0-2]\d)([0-5]\d)([0-5]\d)?")
_DAYS = re.compile(r"(\d+) days?,? (\d+)(:.+)")
_RESPELLINGS = [
    (re.compile(pattern), usual)
    for pattern, usual in (
        (r"(:\d\d),(\d)", r"\1.\2"),
        (r"(\d:\d\d:\d\d):(\d{3})", r"\1.\2"),
        (r"(^[\d/.-]{8,10} \d\d?)\.(\d\d)\.(\d\d)", r"\1:\2:\3"),
        (r"(?i)([ap])\. ?m\.", r"\1m"),
        # The date goes first, where its order is checked and not left to the lenient parser.
        (r"^[^\W\d]+\W+(?=\d\d?[/.-]\d\d?[/.-]\d)", ""),
        (r"(?i)^(\d+:[\d:.]+(?: ?[ap]m)?),? (\d+[/.-]\d+[/.-]\d+)$", r"\2 \1"),
    )
]
# Numbers in these ranges are more likely to be dates than elapsed times.
_DATE_NUMBERS = (
    (32874, 73051, "a spreadsheet's date", "d"),
    (6e8, 4e9, "a Unix time", "s"),
    (6e11, 4e12, "a Unix time", "ms"),
)


def time_text(cell: Any) -> str:
    """Write a cell of the time column as text, in the usual spelling of its kind."""
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if _USUAL.fullmatch(text := str(cell)):  # A long log has millions of these.
        return text
    text = " ".join(text.split())
    if compact := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    if days := _DAYS.fullmatch(text):
        return f"{24 * int(days[1]) + int(days[2])}:{days[3][1:]}"
    for pattern, usual in _RESPELLINGS:
        text = pattern.sub(usual, text)
    return text


def is_clock(text: str) -> bool:
    """Say whether `text` is a time without a date."""
    return _CLOCK.fullmatch(text) is not None


def refuse_date_numbers(numbers: pd.Series) -> None:
    """Refuse times without a unit that look like the serial numbers of dates."""
    for low, high, meaning, unit in _DATE_NUMBERS:
        if numbers.between(low, high).all():
            raise InputError(
                f"line {numbers.index[0]}: the time {numbers.iloc[0]:.15g} may be {meaning} or an "
                f"elapsed time. Pass --time-unit {unit} for the first, or else the log's own unit."
            )


def read_seconds(texts: pd.Series, form: LogFormat, unit_seconds: float | None) -> pd.Series:
    """Return the seconds since the earliest of the clock times or timestamps, indexed by line."""
    if is_clock(texts.iloc[0]):
        seconds = _clock_seconds(texts, unit_seconds)
        return seconds - seconds.min()
    texts = _without_zone_names(texts, form.time_zone)
    readings = _readings(texts, form.date_order)
    seconds = [_elapsed(stamps) for stamps in readings.values()]
    if any(not other.equals(seconds[0]) for other in seconds[1:]):
        options = " or ".join(f"--date-order {order}" for order in readings)
        raise InputError(
            f"line {texts.index[0]}: the order of day, month and year in {texts.iloc[0]!r} is "
            f"ambiguous, and no other row settles it. Pass {options}."
        )
    if texts.str.contains(_OFFSET).all():
        return seconds[0]
    if form.time_zone is not None:
        return _elapsed(_in_zone(next(iter(readings.values())), form.time_zone))
    _refuse_clock_change(seconds[0], texts)
    return seconds[0]


def _without_zone_names(texts: pd.Series, zone: str | None) -> pd.Series:
    """A name such as CST stands for several offsets, so only its changes mean anything."""
    names = texts.str.extract(_ZONE_NAME)[0].dropna()
    if names.isin(["GMT"]).all():
        return texts
    if zone is None and (changed := names != names.iloc[0]).any():
        line = changed.idxmax()
        raise InputError(
            f"line {line}: the zone changes from {names.iloc[0]} to {names[line]}. "
            "Pass --time-zone with the plant's zone, such as Europe/Madrid."
        )
    return texts.str.replace(_ZONE_NAME, "", regex=True)


def _clock_seconds(texts: pd.Series, unit_seconds: float | None) -> pd.Series:
    def convert(line: int, text: str) -> float:
        if not (clock := _CLOCK.fullmatch(text)):
            raise _unreadable(line, text)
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

    seconds = pd.Series([convert(*item) for item in texts.items()], index=texts.index)
    if seconds.max() >= _DAY:
        return seconds
    # A clock that falls by more than half a day from one row to the next has passed midnight.
    steps = seconds.diff()
    return seconds + _DAY * ((steps < -_DAY / 2).cumsum() - (steps > _DAY / 2).cumsum())


def _readings(texts: pd.Series, order: str | None) -> dict[str, pd.Series]:
    """Return the timestamps under each order of day, month and year that fits every row."""
    parts = texts.str.extract(_DATE)
    numeric = parts[0].notna()
    if not numeric.any():
        attempts = {"ymd": _timestamps(texts)}
    else:
        attempts = {
            each: _timestamps(texts.mask(numeric, _year_first(parts[numeric], each)))
            for each in ([order] if order else DATE_ORDERS)
            if order or each != "ymd" or (parts[2].str.len() == 2).any()
        }
    readings = {each: stamps for each, stamps in attempts.items() if stamps.notna().all()}
    if not readings:
        line = min(attempts.values(), key=lambda stamps: stamps.isna().sum()).isna().idxmax()
        raise _unreadable(line, texts[line], f" with --date-order {order}" if order else "")
    return readings


def _year_first(parts: pd.DataFrame, order: str) -> pd.Series:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    year = year.where(year.str.len() == 4, "20" + year.str.zfill(2))
    text = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + " " + parts[3]
    # The lenient parser would swap an impossible month with the day.
    return text.str.strip().where(month.astype(int) <= 12, "")


def _timestamps(texts: pd.Series) -> pd.Series:
    stamps = pd.Series(pd.NaT, index=texts.index, dtype="datetime64[us, UTC]")
    # Without this, the lenient parser completes any fragment with today's date.
    dated = texts.str.contains(r"\d{4}|\d[\s/.-]*[^\W\d]{3,}[\s/.-]*\d|^[^\W\d]{3,}\W+\d+\W+\d")
    with warnings.catch_warnings(action="ignore"):
        for layout in ("ISO8601", None, "mixed"):  # From fast to lenient.
            if (left := stamps.isna() & dated).any():
                found = pd.to_datetime(texts[left], format=layout, utc=True, errors="coerce")
                stamps = stamps.fillna(found.dt.as_unit("us"))
    return stamps


def _elapsed(stamps: pd.Series) -> pd.Series:
    return (stamps - stamps.min()).dt.total_seconds()


def _in_zone(stamps: pd.Series, name: str) -> pd.Series:
    try:
        zone = zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise InputError(f"--time-zone {name!r} is unknown. Use one like Europe/Madrid.") from error
    oldest_first = stamps if stamps.iloc[0] <= stamps.iloc[-1] else stamps[::-1]
    try:
        local = oldest_first.dt.tz_localize(None).dt.tz_localize(zone, ambiguous="infer")
    except Exception as error:  # Its class depends on the version of pandas.
        raise InputError(
            f"the times do not fit the clock changes of {name} ({error}). Export them in UTC."
        ) from error
    return local.reindex(stamps.index)


def _refuse_clock_change(seconds: pd.Series, texts: pd.Series) -> None:
    """Refuse a log that is in order but for one hour of the night that it goes through twice."""
    steps = seconds.diff().dropna()
    steps *= np.sign(steps.median())
    back = steps[steps < 0]
    if len(back) != 1 or abs(back.iloc[0] - steps.median() + _HOUR) > steps.median() / 2:
        return
    line = back.index[0]
    if re.search(r"[ T]0?[0-3]:\d\d", texts[line]):
        raise InputError(
            f"line {line}: the clock goes back an hour at {texts[line]!r}, as at the end of summer "
            "time. Pass --time-zone with the plant's zone, or UTC if the rows are only unsorted."
        )


def _unreadable(line: int, text: str, condition: str = "") -> InputError:
    return InputError(
        f"line {line}: cannot read the time {text!r}{condition}. Write times as numbers or like "
        "2024-03-14 08:00:00, or name the time column with --map time=COLUMN."
    )
