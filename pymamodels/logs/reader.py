"""Read a plant's log, as a historian or a spreadsheet saved it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymamodels.checks import check_names, instance
from pymamodels.errors import InputError
from pymamodels.logs.experiments import append_experiments
from pymamodels.logs.format import LogFormat
from pymamodels.logs.header import TIME, find_header
from pymamodels.logs.layout import Layout, find_layout
from pymamodels.logs.numbers import read_numbers
from pymamodels.logs.readings import Readings
from pymamodels.logs.sheets import SIZE_ADVICE, SIZE_LIMIT, candidate_sheets, frame_sheet
from pymamodels.logs.table import Track, cut_tracks
from pymamodels.logs.times import Timekeeper
from pymamodels.storage.text import read_bytes

LogSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Log:
    """A plant's readings.

    Attributes:
        frame: `time` since the earliest row, rising, and a column for each name. NaN is missing.
        notes: What the reader assumed, left out or merged, as sentences for the user.
        restarts: The times at which another experiment begins.
        held: The signals that keep their value from one row to the next.
    """

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    restarts: tuple[float, ...] = ()
    held: tuple[str, ...] = ()

    def experiments(self) -> list[pd.DataFrame]:
        """The rows of each experiment."""
        numbers = np.searchsorted(self.restarts, self.frame[TIME], side="right")
        return [rows for _, rows in self.frame.groupby(numbers)]


def read_log(
    source: LogSource,
    names: Sequence[str],
    *,
    time_unit: str | None = None,
    columns: Mapping[str, str] | None = None,
    log_format: LogFormat | None = None,
) -> Log:
    """Read the signals `names` from a CSV, TSV or xlsx file of at most 100 MB.

    Args:
        source: The file, or a table that is already in memory.
        names: The signals to read.
        time_unit: The unit to return times in, which is the model's.
        columns: The file's title for a name or for "time", where it differs. "#3" is the third
            column, and "" says that the signal was not logged.
        log_format: Settles what the file leaves ambiguous.
    """
    form = log_format or LogFormat()
    instance("log_format", form, LogFormat, "LogFormat(...)")
    check_names("on_change (--on-change)", form.on_change, [*names, "all"])
    titles = {**{name: name for name in names}, **(columns or {})}
    check_names("columns (--map)", titles, [TIME, *names])
    wanted = {name: title for name, title in titles.items() if title.strip()}
    if not wanted.keys() - {TIME}:
        raise InputError("columns (--map): no signal is left to read. Name the column of one.")
    if isinstance(source, pd.DataFrame):
        path, data = "log", None
    else:
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"log: got {type(source).__name__}. Pass a path or a DataFrame.")
        path, data = str(source), read_bytes(Path(source), SIZE_LIMIT, SIZE_ADVICE)
    try:
        sheets = candidate_sheets(data, form, wanted.values()) if data else [frame_sheet(source)]
        layout = find_layout(find_header(sheets, wanted), wanted, form)
        log = _convert(layout, cut_tracks(layout, wanted), form, time_unit)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return replace(log, frame=log.frame.reindex(columns=[TIME, *names]))


def _convert(layout: Layout, tracks: list[Track], form: LogFormat, unit: str | None) -> Log:
    keeper = Timekeeper(tracks, form, unit)
    columns: dict[str | int, list[pd.Series]] = {
        name: track.pieces(each.value) for track in tracks for name, each in track.sources.items()
    }
    timed = range(len(tracks) if keeper.is_numeric else 0)
    columns |= {place: tracks[place].pieces(tracks[place].time) for place in timed}
    numbers = read_numbers(columns, form.decimal, layout.header.sheet.separator)
    times = keeper.read([numbers[place] for place in timed])
    readings = Readings(layout, tracks, form)
    frames = [
        pd.DataFrame(
            {TIME: time} | {name: readings.usable(name, numbers[name]) for name in track.sources}
        )
        for track, time in zip(tracks, times, strict=True)
    ]
    notes = [*_source_notes(layout, tracks), *readings.notes, *keeper.notes]
    restarts = pd.Series(dtype=float)
    if not keeper.has_dates:
        frames, restarts = append_experiments(frames)
    if len(restarts):
        notes.append(
            f"The time starts again on line {restarts.index[0]}, so the log is read as "
            f"{len(restarts) + 1} experiments, one after the other."
        )
    frame = _joined(frames, readings, notes)
    return Log(frame, notes, tuple(restarts), tuple(readings.held))


def _joined(frames: list[pd.DataFrame], readings: Readings, notes: list[str]) -> pd.DataFrame:
    """One row for each time that any track has."""
    merged, conflicts = [], 0
    for frame in frames:
        if not (np.diff(frame[TIME]) > 0).all():
            by_time = frame.groupby(TIME)
            conflicts += int((by_time.max() > by_time.min()).any(axis=1).sum())
            merged.append(by_time.mean())
        else:
            merged.append(frame.set_index(TIME))
    if conflicts:
        notes.append(f"Rows with the same time disagree {conflicts} times; their mean is used.")
    joined = pd.concat(merged, axis=1, sort=True) if len(merged) > 1 else merged[0]
    for name, is_stored in readings.held.items():
        own = next(frame for frame in frames if name in frame)
        stored = joined[name][joined.index.isin(own[TIME][is_stored])]
        joined[name] = stored.reindex(joined.index, method="ffill")
    return joined.reset_index()


def _source_notes(layout: Layout, tracks: list[Track]) -> Iterator[str]:
    for track in tracks:
        if track.time is not None and track.tag is None and len(tracks) > 1:
            yield f"The times of {', '.join(track.sources)} are read from column {track.time + 1}."
        elif track.time is not None and track.title != TIME and track is tracks[0]:
            yield f"time is read from the column {track.title!r}."
        for name, source in track.sources.items():
            if (title := track.tag or layout.labels[source.value]) != name:
                yield f"{name} is read from the {'tag' if track.tag else 'column'} {title!r}."
        if lines := track.skipped:
            yield f"Rows without a time are left out: {len(lines)}, from line {lines[0]}."
