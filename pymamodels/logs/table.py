"""Cut each signal's cells out of a sheet, without the rows that are not data."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymamodels.checks import listing
from pymamodels.errors import InputError
from pymamodels.logs.header import TIME, match_titles
from pymamodels.logs.layout import Layout, Source
from pymamodels.logs.numbers import is_number
from pymamodels.logs.sections import is_empty, rows_below
from pymamodels.logs.sheets import refuse_formulas
from pymamodels.logs.spelling import by_shape, has_time, is_clock, time_text
from pymamodels.logs.titles import bracketed, is_remark, split_unit
from pymamodels.storage.units import seconds_in, usual_seconds_in

# A few rows may lack their time, as may the totals below a table. More mean that it is no time.
_STRAY_ROWS, _STRAY_SHARE, _SUMMARY_ROWS = 2, 0.05, 8
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|average|avg|mean|min(imum)?|max(imum)?|count):*", re.IGNORECASE
)
_MAY_BE_TIME = re.compile(r"(?![#=]).*\d")  # A spreadsheet's errors and formulas start so.


@dataclass
class Track:
    """The data rows of the signals that share their times.

    Attributes:
        sources: The columns of these signals.
        title: That of the times.
        tag: The tag of these rows, if the signals share their columns.
        blocks: The rows.
        skipped: The lines that have readings but no time.
        headings: The cells of the rows above the first data, by line.
        interruptions: Those of later rows that have words in place of readings and times.
    """

    sources: dict[str, Source]
    title: str
    tag: str | None = None
    blocks: list[pd.DataFrame] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)
    headings: dict[int, list[Any]] = field(default_factory=dict)
    interruptions: dict[int, list[Any]] = field(default_factory=dict)
    _summaries: int = 0

    @property
    def time(self) -> int | None:
        return next(iter(self.sources.values())).time

    @cached_property
    def time_unit(self) -> str | None:
        """The unit that the title or the rows of words state, even if it is unknown."""
        if self.time is None:
            return None
        below = [str(cells[self.time]) for cells in self.headings.values()]
        later = [str(cells[self.time]) for cells in self.interruptions.values()]
        labels = [split_unit(self.title)[1] or "", *bracketed(self.title)]
        labels += [each for cell in below for each in bracketed(cell) or [cell]]
        labels += filter(usual_seconds_in, (split_unit(cell)[1] or "" for cell in below + later))
        known = {seconds_in(label): label for label in labels[::-1] if seconds_in(label)}
        if len(known) > 1:
            raise InputError(
                f"the times are in {' and in '.join(map(repr, known.values()))}. Save the rows of "
                "each unit in a file of their own. If all have one unit, pass --time-unit."
            )
        unknown = (label for label in labels if label.strip("#-") and not is_remark(label))
        return next(iter(known.values()), None) or next(unknown, None)

    @property
    def is_utc(self) -> bool:
        """Whether the title or a row below it says that the times are in UTC."""
        texts = [self.title, *(str(cells[self.time or 0]) for cells in self.headings.values())]
        return any(re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]| ?[+-])", text) for text in texts)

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
            doubtful = ~is_data & is_filled
        else:
            times = block[self.time]
            is_data = ~is_empty(times) & ~is_summary
            if times.dtype == object:
                is_data &= is_filled & by_shape(times, _is_plain_time)
            doubtful = ~is_data & (is_filled | ~is_empty(times))
        first = -1 if self.blocks else int(np.argmax(is_data)) if is_data.any() else len(block)
        rows = block[doubtful].itertuples() if doubtful.any() else ()
        for place, (line, *cells) in zip(np.flatnonzero(doubtful), rows, strict=True):
            cells = ["" if cell != cell else cell for cell in cells]
            if self._is_data(line, cells, bool(place < first), is_summary[place]):
                is_data[place], first = True, min(first, int(place))
        if is_data.any():
            self.blocks.append(block if is_data.all() else block[is_data])

    def refuse_lost_rows(self) -> None:
        """Refuse a column of times that many rows of readings have no time in."""
        kept = sum(map(len, self.blocks))
        lost = len(self.skipped) - min(self._summaries, _SUMMARY_ROWS)
        if lost > max(_STRAY_ROWS, _STRAY_SHARE * kept) or lost >= max(kept, 1):
            raise InputError(
                f"line {self.skipped[0]}: {lost} of {lost + kept} rows with readings have no time "
                f"in the column {self.title!r}. Name the time column with --map time=COLUMN, pass "
                "--interval if the rows are evenly spaced, or delete those that are no data."
            )

    def _is_data(self, line: int, cells: list[Any], is_early: bool, is_summary: bool) -> bool:
        """A description such as "Reactor 1" has a digit too, but neither a time nor a reading."""
        time = "" if self.time is None else cells[self.time]
        readings = [cells[source.value] for source in self.sources.values()]
        has_readings = any(map(is_number, readings))
        if not is_summary and any(cell != "" for cell in readings):
            is_timed = self.time is None or time != ""
            refuse_formulas((line, cell) for cell in [time, *readings] if is_timed)
        if not is_summary and _MAY_BE_TIME.match(str(time)):
            if has_readings or is_number(time):
                return True
            if has_time(time):
                return False
        if is_early and (usual_seconds_in(str(time)) or not has_readings):
            self.headings[line] = cells
        elif has_readings:
            self.skipped.append(line)
            self._summaries += bool(is_summary)
        else:
            self.interruptions[line] = cells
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
    for track in tracks:
        track.refuse_lost_rows()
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
        refuse_formulas(block[layout.tag].drop_duplicates().items())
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
