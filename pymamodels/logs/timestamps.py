"""Read dates with their times of day."""

import re
import warnings
import zoneinfo
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs.format import DATE_ORDERS, LogFormat
from pymamodels.logs.spelling import shapes, time_text

_HOUR = 3600.0
_DATE = r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d\d)(?!\d)[,T\s]*(.*)$"
_OFFSET = re.compile(r":\d\d(?:[.,]\d+)?\s*(?:Z|UTC|GMT|[+-]\d\d:?(?:\d\d)?)$")
_ZONE_NAME = re.compile(r"(?<=[\dM]) +([A-Z]{2,4}[TKZ])$")
_END_OF_DAY = r"(?<=[ T])24(?=:00(?::00(?:\.0+)?)?(?![\d:.]))"
_ROWS_SAMPLED = 300
_CODES = (
    (r"^\d{14}$", "%Y%m%d%H%M%S"),
    (r"^\d{4}([/.-])\d\d?\1\d\d?", r"%Y\1%m\1%d"),
    (r"^\d\d?([ -])[A-Za-z]{3}\1\d{4}", r"%d\1%b\1%Y"),
    (r"^\d\d?([ -])[A-Za-z]{3}\1\d\d", r"%d\1%b\1%y"),
    (r"(?i)\d\d?(:\d\d.*?)[ap]m", r"%I\1%p"),
    (r"(?<![\d:])\d\d?(?=:\d\d)", "%H"),
    (r"(?<=%[HI]):\d\d", ":%M"),
    (r"(?<=%M):\d\d", ":%S"),
    (r"(?<=%S)([.,:])\d+", r"\1%f"),
)


def read_timestamps(tracks: Sequence[pd.Series], form: LogFormat) -> list[pd.Series]:
    """Return the seconds since the earliest of all, for each column of cells indexed by line."""
    forms = {shape for cells in tracks for shape in set(shapes(cells))}
    if any(map(_ZONE_NAME.search, forms)):
        tracks = [_without_zone_names(cells.map(time_text), form.time_zone) for cells in tracks]
    readings = _readings(tracks, form.date_order)
    seconds, *others = (_elapsed(stamps) for stamps in readings.values())
    if any(not a.equals(b) for other in others for a, b in zip(seconds, other, strict=True)):
        options = " or ".join(f"--date-order {order}" for order in readings)
        raise InputError(
            f"line {tracks[0].index[0]}: the order of day, month and year in "
            f"{tracks[0].iloc[0]!r} is ambiguous, and no other row settles it. Pass {options}."
        )
    if all(map(_OFFSET.search, forms)):
        return seconds
    if form.time_zone is not None:
        return _elapsed([_in_zone(each, form.time_zone) for each in next(iter(readings.values()))])
    for elapsed, cells in zip(seconds, tracks, strict=True):
        _refuse_clock_change(elapsed, cells)
    return seconds


def unreadable(line: int, text: str, condition: str = "") -> InputError:
    return InputError(
        f"line {line}: cannot read the time {text!r}{condition}. Write times as numbers or like "
        "2024-03-14 08:00:00, or name the time column with --map time=COLUMN."
    )


def _readings(tracks: Sequence[pd.Series], order: str | None) -> dict[str, list[pd.Series]]:
    """Return the timestamps under each order of day, month and year that fits every row."""
    samples = [cells.iloc[:: len(cells) // _ROWS_SAMPLED + 1] for cells in tracks]
    years = pd.concat(samples).map(time_text).str.extract(_DATE)[2].dropna()
    orders = [each for each in DATE_ORDERS if each != "ymd" or (years.str.len() == 2).any()]
    readings, failures = {}, []
    for each in [order] if order else orders[:1] if years.empty else orders:
        stamps = [_one_by_one(cells, each) for cells in samples]
        if all(found.notna().all() for found in stamps):
            stamps = [_in_bulk(*pair, each) for pair in zip(tracks, stamps, strict=True)]
        pairs = zip(tracks, stamps, strict=True)
        unread = [cells[found.index[found.isna()]] for cells, found in pairs]
        if any(map(len, unread)):
            failures.append(pd.concat(unread))
        else:
            readings[each] = stamps
    if not readings:
        line, cell = next(iter(min(failures, key=len).items()))
        raise unreadable(line, time_text(cell), f" with --date-order {order}" if order else "")
    return readings


def _in_bulk(cells: pd.Series, sample: pd.Series, order: str) -> pd.Series:
    """Let pandas read all cells with a format that reproduces the sample."""
    if len(sample) == len(cells):
        return sample
    if cells.dtype != object:
        cells = cells.map(time_text)
    for layout in _formats(str(cells.iloc[0]), order):
        tried = _parse(cells[sample.index], layout).dropna()
        if 2 * len(tried) > len(sample) and tried.equals(sample[tried.index]):
            stamps = _parse(cells, layout)
            left = stamps.isna()
            return stamps.fillna(_one_by_one(cells[left], order)) if left.any() else stamps
    return _one_by_one(cells, order)


def _formats(text: str, order: str) -> Iterator[str]:
    yield "ISO8601"
    if date := re.match(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)(?!\d)", text):
        codes = {"d": "%d", "m": "%m", "y": "%Y" if len(date[4]) == 4 else "%y"}
        text = date[2].join(codes[letter] for letter in order) + text[date.end() :]
    for pattern, code in _CODES:
        text = re.sub(pattern, code, text, count=1)
    yield text


def _one_by_one(cells: pd.Series, order: str) -> pd.Series:
    texts = cells.map(time_text)
    ends_day = texts.str.contains(_END_OF_DAY)
    texts = texts.str.replace(_END_OF_DAY, "00", regex=True)
    parts = texts.str.extract(_DATE)
    if (numeric := parts[0].notna()).any():
        texts = texts.mask(numeric, _year_first(parts[numeric], order))
    stamps = pd.Series(pd.NaT, index=texts.index, dtype="datetime64[us, UTC]")
    # Without this, the lenient parser completes any fragment with today's date.
    dated = texts.str.contains(r"\d{4}|\d[\s/.-]*[^\W\d]{3,}[\s/.-]*\d|^[^\W\d]{3,}\W+\d+\W+\d")
    for layout in ("ISO8601", None, "mixed"):  # From fast to lenient.
        if (left := stamps.isna() & dated).any():
            stamps = stamps.fillna(_parse(texts[left], layout))
    return stamps.mask(ends_day, stamps + pd.Timedelta(days=1)).dt.as_unit("us")


def _parse(texts: pd.Series, layout: str | None) -> pd.Series:
    with warnings.catch_warnings(action="ignore"):
        found = pd.to_datetime(texts, format=layout, utc=True, errors="coerce", cache=False)
    return found.dt.as_unit("us")


def _elapsed(tracks: Sequence[pd.Series]) -> list[pd.Series]:
    first = min(stamps.min() for stamps in tracks)
    return [(stamps - first).dt.total_seconds() for stamps in tracks]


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


def _year_first(parts: pd.DataFrame, order: str) -> pd.Series:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    year = year.where(year.str.len() == 4, "20" + year.str.zfill(2))
    text = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + " " + parts[3]
    # The lenient parser would swap an impossible month with the day.
    return text.str.strip().where(month.astype(int) <= 12, "")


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
    if seconds.is_monotonic_increasing:
        return
    steps = seconds.diff().dropna()
    steps *= np.sign(steps.median())
    back = steps[steps < 0]
    if len(back) != 1 or abs(back.iloc[0] - steps.median() + _HOUR) > steps.median() / 2:
        return
    line = back.index[0]
    if re.search(r"[ T]0?[0-3]:\d\d", text := time_text(texts[line])):
        raise InputError(
            f"line {line}: the clock goes back an hour at {text!r}, as at the end of summer "
            "time. Pass --time-zone with the plant's zone, or UTC if the rows are only unsorted."
        )
