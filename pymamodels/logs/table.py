"""Cut the wanted columns out of a sheet, without the rows that are not data."""

import re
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

_SUMMARY = re.compile(r"(grand )?totals?|sum|average|avg|mean|min(imum)?|max(imum)?|count", re.I)
_MAY_BE_TIME = re.compile(r"(?!#).*\d")  # A spreadsheet's errors start with #.


@dataclass(frozen=True)
class Table:
    """The data rows of a log.

    Attributes:
        cells: A column for the time and for each name, indexed by line number.
        titles: The file's title of each of these columns.
        time_unit: The unit that the header or a row of units gives the time, if any.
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
    units = [split_unit(titles[TIME])[1]]
    rows: dict[int, list[Any]] = {}
    skipped = []
    for line, cells in _rows_below(header):
        time, *readings = (cells[position] for position in positions.values())
        if not _MAY_BE_TIME.match(str(time)) or _SUMMARY.fullmatch(str(cells[0]).rstrip(":")):
            if any(map(is_number, readings)):
                skipped.append(line)
            elif not rows:
                units.append(str(time))
        elif is_number(time) or any(cell != "" for cell in readings):
            if date is not None and is_clock(time_text(time)):
                time = f"{str(cells[date]).removesuffix(' 00:00:00')} {time_text(time)}".strip()
            rows[line] = [time, *readings]
    if not rows:
        raise InputError(
            f"no row below the header on line {header.line} has a time in column {titles[TIME]!r}."
        )
    frame = pd.DataFrame(list(rows.values()), list(rows), list(positions), dtype=object)
    return Table(frame, titles, next(filter(seconds_in, units), None), skipped)


def _rows_below(header: Header) -> Iterator[Row]:
    width = len(header.titles)
    separator = header.sheet.separator
    for line, cells in header.sheet.rows():
        if line <= header.line or cells == header.titles:
            continue
        if separator and any(map(is_number, cells[width:])):
            raise InputError(
                f"line {line} has {len(cells)} cells, but the header on line {header.line} has "
                f"{width}. Give each column a title, and quote any cell with {separator!r}."
            )
        if separator == " " and len(cells) < width:
            raise InputError(
                f"line {line} lacks a cell, and spaces do not show which. Save the log as CSV."
            )
        yield line, cells + [""] * (width - len(cells))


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
