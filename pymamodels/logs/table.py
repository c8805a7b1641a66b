"""Cut the wanted columns out of a sheet, without the rows that are not data."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs.header import TIME, Header, split_unit
from pymamodels.logs.numbers import is_number
from pymamodels.logs.sheets import Row
from pymamodels.logs.times import is_clock, time_text
from pymamodels.storage.units import seconds_in

_LONGEST_UNIT = 4  # A longer word in brackets is more likely to describe the column.
_SUMMARY = re.compile(r"(grand )?totals?|sum|average|avg|mean|min(imum)?|max(imum)?|count", re.I)
_MAY_BE_TIME = re.compile(r"(?!#).*\d")  # A spreadsheet's errors start with #.
_DATE_OR_CLOCK = re.compile(r"(?<![+\d-])\d+:\d\d|\d[/.-]\w+[/.-]\d")


@dataclass(frozen=True)
class Table:
    """The data rows of a log.

    Attributes:
        cells: A column for the time and for each name, indexed by line number.
        titles: The file's title of each of these columns.
        time_unit: The unit that the header or a row of units gives the time, known or not.
        skipped: The lines that have readings but no time.
    """

    cells: pd.DataFrame
    titles: dict[str, str]
    time_unit: str | None
    skipped: list[int]


def cut_table(header: Header, wanted: Mapping[str, str]) -> Table:
    """Collect the cells below `header` for the time and for each wanted name."""
    positions = _positions(header, wanted)
    titles = {name: header.titles[position] for name, position in positions.items()}
    date = header.date_position()
    twins = [] if TIME in wanted else _same_titled(header, positions[TIME])
    units = [split_unit(titles[TIME])[1] or ""]
    rows: dict[int, list[Any]] = {}
    skipped = []
    for line, cells in _rows_below(header):
        time, *readings = (cells[position] for position in positions.values())
        if not _MAY_BE_TIME.match(str(time)) or _SUMMARY.fullmatch(str(cells[0]).rstrip(":")):
            has_readings = any(map(is_number, readings))
            if not rows and (seconds_in(str(time)) or not has_readings):
                units.append(str(time))
            elif has_readings:
                skipped.append(line)
        elif _is_data(time, readings):
            _refuse_other_times(line, cells, positions[TIME], twins)
            if date is not None and is_clock(time_text(time)):
                time = f"{str(cells[date]).removesuffix(' 00:00:00')} {time_text(time)}".strip()
            rows[line] = [time, *readings]
    if not rows:
        raise InputError(
            f"no row below the header on line {header.line} has a time in column {titles[TIME]!r}."
        )
    frame = pd.DataFrame(list(rows.values()), list(rows), list(positions), dtype=object)
    return Table(frame, titles, _time_unit(units), skipped)


def _is_data(time: Any, readings: list[Any]) -> bool:
    """A description such as "Reactor 1" has a digit too, but neither a time nor a reading."""
    if is_number(time) or any(map(is_number, readings)):
        return True
    return any(cell != "" for cell in readings) and bool(_DATE_OR_CLOCK.search(time_text(time)))


def _time_unit(candidates: list[str]) -> str | None:
    """The first known unit, or else the title's if that looks like one."""
    titled = candidates[0].strip(" .")
    unknown = titled if titled.isalpha() and len(titled) <= _LONGEST_UNIT else None
    return next(filter(seconds_in, candidates), unknown)


def _same_titled(header: Header, position: int) -> list[int]:
    title = header.titles[position]
    return [at for at, other in enumerate(header.titles) if title and other == title]


def _refuse_other_times(line: int, cells: list[Any], position: int, twins: list[int]) -> None:
    for twin in twins:
        if cells[twin] not in ("", cells[position]):
            raise InputError(
                f"line {line}: columns {position + 1} and {twin + 1} give different times. Export "
                f"all tags at the same times, or use one for all with --map 'time=#{position + 1}'."
            )


def _rows_below(header: Header) -> Iterator[Row]:
    """Yield the rows with their cells in the header's order, also those of a joined export."""
    top, width, separator = header.line, len(header.titles), header.sheet.separator
    order: list[int | None] = list(range(width))
    for line, cells in header.sheet.rows():
        if line <= header.line:
            continue
        if _is_header(cells, header):
            places = {key: at for at, key in enumerate(_numbered(cells))}
            order = [places.get(key) for key in _numbered(header.titles)]
            top, width = line, len(cells)
            continue
        if separator and any(map(is_number, cells[width:])):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the header on line {top} has "
                f"{width}. Give each column a title, and quote any cell with {separator!r}."
            )
        if separator == " " and len(cells) < width:
            raise InputError(
                f"line {line} lacks a cell, and spaces do not show which. Save the log as CSV."
            )
        yield line, ["" if at is None or at >= len(cells) else cells[at] for at in order]


def _is_header(cells: list[Any], header: Header) -> bool:
    """Whether the row has the title of the time and that of a signal, and no number."""
    if header.titles[header.matches.get(TIME, [0])[0]] not in cells or any(map(is_number, cells)):
        return False
    signals = (found[0] for name, found in header.matches.items() if name != TIME)
    return any(header.titles[at] in cells for at in signals)


def _numbered(titles: list[Any]) -> Iterator[tuple[Any, int]]:
    seen: Counter[Any] = Counter()
    for title in titles:
        seen[title] += 1
        yield title, seen[title]


def _positions(header: Header, wanted: Mapping[str, str]) -> dict[str, int]:
    """Return the column of each name, with the time first."""
    titles = {TIME: TIME, **wanted}
    found = {name: header.position(name, titles[name]) for name in titles if name in header.matches}
    if TIME not in found and TIME not in wanted and _starts_with_timestamps(header):
        found = {TIME: 0, **found}
    if missing := [name for name in titles if name not in found]:
        absent = ", ".join(
            name if titles[name] == name else f"{name} (mapped to {titles[name]!r})"
            for name in missing
        )
        present = ", ".join(repr(title[:40]) for title in header.titles[:40] if title)
        garbled = "" if present.isascii() else " If the titles look garbled, pass --encoding."
        raise InputError(
            f"no column for {absent}. Line {header.line} has {present}. "
            f"Name each column with --map {missing[0]}=COLUMN.{garbled}"
        )
    return found


def _starts_with_timestamps(header: Header) -> bool:
    rows = islice(_rows_below(header), 3)
    return any(re.search(r"\d:\d\d", time_text(cells[0])) for _, cells in rows)
