"""Read dates with their times of day."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs.format import DATE_ORDERS, LogFormat
from pymamodels.logs.spelling import by_shape, shapes, time_text
from pymamodels.logs.zones import in_utc

_DATE = r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d\d)(?!\d)[,T\s]*(.*)$"
_CLOCK_END = r"(?::\d\d|T\d{4,6})(?:[.,:]\d+)?\s*(?i:[ap]m)?\s*"
_OFFSET = re.compile(_CLOCK_END + r"(?:Z|UTC|GMT|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?)(?: \S+)?$")
_ZONE_NAME = re.compile(r"(?<=[\dMm]) +(?!OCT)([A-Z]{2,4}[TKZ])(?= \d{4}$|$)")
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


class _Part(NamedTuple):
    """The rows of a track that are in local time, or its others. `names` are those such as CET."""

    track: int
    cells: pd.Series
    names: pd.Series
    is_local: bool


def read_timestamps(
    tracks: Sequence[pd.Series], form: LogFormat, are_utc: Sequence[bool]
) -> list[pd.Series]:
    """Return the seconds since the earliest of all, for each column of cells indexed by line.

    The titles of the columns that `are_utc` say so.
    """
    # Old versions of pandas give a time without an offset that of the row above, so they go apart.
    parts = [part for at, cells in enumerate(tracks) for part in _parts(at, cells, are_utc[at])]
    if form.time_zone is None and len({part.is_local for part in parts}) > 1:
        line = next(part.cells.index[0] for part in parts if part.is_local)
        raise InputError(
            f"line {line}: this time has no offset from UTC, and others have one. Pass "
            "--time-zone with the zone of those without, such as Europe/Madrid."
        )
    readings = _readings([part.cells for part in parts], form.date_order)
    options = " or ".join(f"--date-order {order}" for order in readings)
    ambiguity = InputError(
        f"line {tracks[0].index[0]}: the order of day, month and year in "
        f"{tracks[0].iloc[0]!r} is ambiguous, and no other row settles it. Pass {options}."
    )
    if not _are_equal(map(elapsed, readings.values())):
        raise ambiguity
    # The order of a single day's date decides whether the clocks change on it.
    try:
        found = [elapsed(_absolute(parts, each, form.time_zone)) for each in readings.values()]
    except InputError as error:
        if len(readings) > 1 and form.time_zone is not None:
            raise ambiguity from error
        raise
    if not _are_equal(found):
        raise ambiguity
    pairs = list(zip(parts, found[0], strict=True))
    return [
        pd.concat(seconds for part, seconds in pairs if part.track == at).sort_index()
        for at in range(len(tracks))
    ]


def elapsed(tracks: Sequence[pd.Series]) -> list[pd.Series]:
    """The seconds since the earliest of all timestamps."""
    first = min(stamps.min() for stamps in tracks)
    return [(stamps - first).dt.total_seconds() for stamps in tracks]


def _parts(track: int, cells: pd.Series, is_utc: bool) -> Iterator[_Part]:
    forms = set(shapes(cells))
    names = pd.Series(dtype=object)
    if any(":" in form and _ZONE_NAME.search(form) for form in forms):
        texts = cells.map(time_text)
        found = texts.str.extract(_ZONE_NAME)[0].dropna().astype(object)
        if not (found == "GMT").all():  # Beside BST, it is a name like any other.
            cells, names = texts.str.replace(_ZONE_NAME, "", regex=True), found
    if not any(map(_OFFSET.search, forms)):
        yield _Part(track, cells, names, is_local=not is_utc)
        return
    has_offset = by_shape(cells, _OFFSET.search)
    for rows, is_local in ((cells[has_offset], False), (cells[~has_offset], not is_utc)):
        if len(rows):
            yield _Part(track, rows, names[names.index.isin(rows.index)], is_local)


def _are_equal(readings: Iterable[Sequence[pd.Series]]) -> bool:
    first, *others = readings
    return all(a.equals(b) for other in others for a, b in zip(first, other, strict=True))


def _absolute(parts: list[_Part], stamps: list[pd.Series], zone: str | None) -> list[pd.Series]:
    """Move the parts that are in local time, which were read as if in UTC, to their true times."""
    times = {at: each.dt.tz_localize(None) for at, each in enumerate(stamps)}
    if local := [at for at, part in enumerate(parts) if part.is_local]:
        moved = in_utc([times[at] for at in local], zone, [parts[at].names for at in local])
        times.update(zip(local, moved, strict=True))
    return list(times.values())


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


def _year_first(parts: pd.DataFrame, order: str) -> pd.Series:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    year = year.where(year.str.len() == 4, "20" + year.str.zfill(2))
    text = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + " " + parts[3]
    # The lenient parser would swap an impossible month with the day.
    return text.str.strip().where(month.astype(int) <= 12, "")
