"""Cut each signal's cells out of a sheet, without the rows that are not data."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymamodels.checks import listing
from pymamodels.errors import InputError
from pymamodels.logs.header import TIME, match_titles
from pymamodels.logs.layout import Layout, Source
from pymamodels.logs.numbers import is_number
from pymamodels.logs.sections import is_empty, rows_below
from pymamodels.logs.spelling import by_shape, has_time, is_clock, time_text
from pymamodels.logs.titles import split_unit
from pymamodels.storage.units import seconds_in

_LONGEST_UNIT = 4  # A longer word in brackets is more likely to describe the column.
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|average|avg|mean|min(imum)?|max(imum)?|count):*", re.IGNORECASE
)
_MAY_BE_TIME = re.compile(r"(?!#).*\d")  # A spreadsheet's errors start with #.


@dataclass
class Track:
    """The data rows of the signals that share their times.

    Attributes:
        sources: The columns of these signals.
        title: That of the times.
        tag: The tag of these rows, if the signals share their columns.
        blocks: The rows.
        skipped: The lines that have readings but no time.
    """

    sources: dict[str, Source]
    title: str
    tag: str | None = None
    blocks: list[pd.DataFrame] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)
    _units: list[str] = field(default_factory=list)

    @property
    def time(self) -> int | None:
        return next(iter(self.sources.values())).time

    @property
    def time_unit(self) -> str | None:
        """The first known unit in the title or below it, or the title's if that looks like one."""
        titled = (split_unit(self.title)[1] or "").strip(" .")
        unknown = titled if titled.isalpha() and len(titled) <= _LONGEST_UNIT else None
        return next(filter(seconds_in, [titled, *self._units]), unknown)

    def pieces(self, position: int | None) -> list[pd.Series]:
        return [block[position] for block in self.blocks]

    def times(self) -> pd.Series:
        """The cells of the time, with their dates if those stand apart."""
        times, date = pd.concat(self.pieces(self.time)), next(iter(self.sources.values())).date
        if date in (None, self.time) or not is_clock(time_text(times.iloc[0])):
            return times
        clocks = (cell if isinstance(cell, str) else time_text(cell) for cell in times.tolist())
        dates = (str(cell).removesuffix(" 00:00:00") for cell in pd.concat(self.pieces(date)))
        joined = [f"{day} {clock}".strip() for day, clock in zip(dates, clocks, strict=True)]
        return pd.Series(joined, index=times.index, dtype=object)

    def add(self, block: pd.DataFrame, is_summary: Any) -> None:
        """Keep the block's rows of data, and note what the others say."""
        readings = [block[source.value] for source in self.sources.values()]
        is_filled = ~np.logical_and.reduce([is_empty(cells) for cells in readings])
        if self.time is None:
            is_data = _is_reading(block, readings, has_begun=bool(self.blocks)) & ~is_summary
        else:
            times = block[self.time]
            is_data = ~is_empty(times) & ~is_summary
            if times.dtype == object:
                is_data &= is_filled & by_shape(times, _is_plain_time)
            doubtful = ~is_data & (is_filled | ~is_empty(times))
            for place in np.flatnonzero(doubtful):
                cells = [each.iloc[place] for each in readings]
                is_early = not self.blocks and not is_data[:place].any()
                time = "" if is_summary[place] and not is_early else times.iloc[place]
                is_data[place] = self._judge(block.index[place], time, cells, is_early)
        if is_data.any():
            self.blocks.append(block if is_data.all() else block[is_data])

    def _judge(self, line: int, time: Any, readings: list[Any], is_early: bool) -> bool:
        """A description such as "Reactor 1" has a digit too, but neither a time nor a reading."""
        has_readings = any(map(is_number, readings))
        if _MAY_BE_TIME.match(str(time)):
            return has_readings or is_number(time)
        if is_early and (seconds_in(str(time)) or not has_readings):
            self._units.append(str(time))
        elif has_readings:
            self.skipped.append(line)
        return False


def cut_tracks(layout: Layout, wanted: Mapping[str, str]) -> list[Track]:
    """Collect the rows below the header, for each column of times or for each tag."""
    sources = layout.sources.values()
    used = [*(each.time for each in sources), layout.tag, *(each.value for each in sources)]
    blocks = list(rows_below(layout.header, [at for at in used if at is not None]))
    blocks = [block for block in blocks if len(block)]
    tracks = list(_by_tag(layout, blocks, wanted) if layout.tag is not None else _by_time(layout))
    for block in blocks:
        is_summary = _is_summary(block[0]) if layout.tag != 0 else np.zeros(len(block), bool)
        for track in tracks:
            if track.tag is None:
                track.add(block, is_summary)
            elif (rows := block[layout.tag].to_numpy() == track.tag).any():
                track.add(block[rows], is_summary[rows])
    _refuse_other_times(tracks[0], layout.twins)
    if not any(track.blocks for track in tracks):
        what = "a reading" if tracks[0].time is None else f"a time in column {tracks[0].title!r}"
        raise InputError(f"no row below the header on line {layout.header.line} has {what}.")
    return [track for track in tracks if track.blocks]


def _by_time(layout: Layout) -> Iterator[Track]:
    for time in dict.fromkeys(source.time for source in layout.sources.values()):
        shared = {name: each for name, each in layout.sources.items() if each.time == time}
        yield Track(shared, "" if time is None else layout.labels[time])


def _by_tag(
    layout: Layout, blocks: list[pd.DataFrame], wanted: Mapping[str, str]
) -> Iterator[Track]:
    for block in blocks:
        names = {
            cell: time_text(cell) if is_number(cell) else str(cell)
            for cell in block[layout.tag].unique()
        }
        block[layout.tag] = block[layout.tag].map(names).astype(object)
    tags = [tag for tag in dict.fromkeys(x for b in blocks for x in b[layout.tag].unique()) if tag]
    # A name that is mapped to the column of all values can only mean the tag of that name.
    titles = {
        name: name if name in layout.header.matches else wanted[name] for name in layout.sources
    }
    matches = match_titles(tags, {TIME: "\0"} | titles)
    for name, source in layout.sources.items():
        found = [tags[at] for at in matches.get(name, [])]
        if len(found) != 1:
            raise InputError(
                f"{'several tags fit' if found else 'no row has the tag'} {titles[name]!r}. The "
                f"tags are {listing(found or tags)}. Name one with --map {name}=TAG."
            )
        title = "" if source.time is None else layout.labels[source.time]
        yield Track({name: source}, title, found[0])


def _is_plain_time(shape: str) -> bool:
    return bool(_MAY_BE_TIME.match(shape)) and (is_number(shape) or has_time(shape))


def _is_summary(cells: pd.Series) -> Any:
    if cells.dtype != object:
        return np.zeros(len(cells), bool)
    return by_shape(cells, _SUMMARY.fullmatch)


def _is_reading(block: pd.DataFrame, readings: list[pd.Series], has_begun: bool) -> Any:
    """Without times, every row counts from the first that has numbers, also a row of words."""
    is_filled = ~np.logical_and.reduce([is_empty(block[at]) for at in block])
    if has_begun:
        return is_filled
    numbers = np.logical_or.reduce([by_shape(cells, is_number) for cells in readings])
    return is_filled & np.logical_or.accumulate(numbers)


def _refuse_other_times(track: Track, twins: tuple[int, ...]) -> None:
    for block in track.blocks if track.time is not None else ():
        for twin in twins:
            if (differs := ~is_empty(block[twin]) & (block[twin] != block[track.time])).any():
                raise InputError(
                    f"line {differs.idxmax()}: columns {twins[0]} and {twin + 1} give different "
                    f"times for the same signals. Choose one, as in --map 'time=#{twins[0]}'."
                )
