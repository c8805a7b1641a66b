"""Read a plant's log, as a historian or a spreadsheet saved it."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pymamodels.checks import check_names, instance
from pymamodels.errors import InputError
from pymamodels.logs.experiments import append_experiments
from pymamodels.logs.format import LogFormat
from pymamodels.logs.header import TIME, Header, find_header, match_titles
from pymamodels.logs.layout import Layout, find_layout
from pymamodels.logs.numbers import read_numbers
from pymamodels.logs.readings import Readings
from pymamodels.logs.sheets import SIZE_ADVICE, SIZE_LIMIT, candidate_sheets, frame_sheet
from pymamodels.logs.table import Track, cut_tracks
from pymamodels.logs.times import Timekeeper, refuse_other_quantity
from pymamodels.logs.units import stated_conversion, unconvertible, undeclared
from pymamodels.storage.tables import from_text
from pymamodels.storage.text import read_bytes
from pymamodels.storage.units import UNCHANGED, conversion

_MEASURED = "_measured"


@dataclass(frozen=True)
class Log:
    """A plant's readings.

    Attributes:
        frame: `time` since the earliest row, rising, and a column for each name. NaN is missing.
        notes: What the reader assumed, left out or merged, as sentences for the user.
        restarts: The times at which another experiment begins.
        held: The signals that keep their value from one row to the next.
        offsets: For each temperature that was moved from the scale that the log states, the
            log's unit and what was added.
        is_coarse: Whether most rows are the means of several that had one time.
        is_simulated: Whether it is a simulated run, whose readings precede their row's move.
    """

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    restarts: tuple[float, ...] = ()
    held: tuple[str, ...] = ()
    offsets: dict[str, tuple[str, float]] = field(default_factory=dict)
    is_coarse: bool = False
    is_simulated: bool = False

    def experiments(self) -> list[pd.DataFrame]:
        """The rows of each experiment."""
        numbers = np.searchsorted(self.restarts, self.frame[TIME], side="right")
        return [rows for _, rows in self.frame.groupby(numbers)]


def read_log(
    source: str | os.PathLike[str] | pd.DataFrame,
    names: Sequence[str],
    *,
    time_unit: str | None = None,
    columns: Mapping[str, str] | None = None,
    log_format: LogFormat | None = None,
    units: Mapping[str, str] | None = None,
    outputs: Collection[str] = (),
) -> Log:
    """Read the signals `names` from a CSV, TSV or xlsx file of at most 100 MB.

    Args:
        source: The file, or a table that is already in memory.
        names: The signals to read.
        time_unit: The unit to return times in, which is the model's.
        columns: The file's title for a name or for "time", where it differs. "#3" is the third
            column, and "" says that the signal was not logged.
        log_format: Settles what the file leaves ambiguous.
        units: The model's units, to which the signals are converted. Without them, the numbers
            are returned as they stand.
        outputs: The names that a sensor reads. A simulated run also has their true values.
    """
    form = log_format or LogFormat()
    instance("log_format", form, LogFormat, "LogFormat(...)")
    check_names("on_change (--on-change)", form.on_change, [*names, "all"])
    check_names("units (--unit)", form.units, names)
    titles = {**{name: name for name in names}, **(columns or {})}
    check_names("columns (--map)", titles, [TIME, *names])
    wanted = {name: title for name, title in titles.items() if title.strip()}
    if not wanted.keys() - {TIME}:
        raise InputError("columns (--map): no signal is left to read. Name the column of one.")
    if isinstance(source, pd.DataFrame):
        path, data = "log", None
    else:
        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"log: got {type(source).__name__}. Pass a path, a DataFrame or a Run."
            )
        path, data = str(source), read_bytes(Path(source), SIZE_LIMIT, SIZE_ADVICE)
    try:
        sheets = candidate_sheets(data, form, wanted.values()) if data else [frame_sheet(source)]
        header = find_header(sheets, wanted)
        measured = _as_measured(header, wanted, outputs, columns or {})
        wanted |= measured
        header = (
            replace(header, matches=match_titles(header.titles, wanted)) if measured else header
        )
        layout = find_layout(header, wanted, form)
        tracks = cut_tracks(layout, wanted)
        log = _convert(layout, tracks, form, time_unit, is_guessed=TIME not in wanted)
        if units is not None:
            log = _in_units(log, layout, tracks, form, units)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    frame = log.frame.reindex(columns=[TIME, *names])
    return replace(log, frame=frame, is_simulated=_is_simulated(header))


def _is_simulated(header: Header) -> bool:
    return any(title.endswith(_MEASURED) for title in header.titles) and (
        "step_seconds" in header.titles
    )


def _as_measured(
    header: Header, wanted: Mapping[str, str], outputs: Collection[str], mapped: Collection[str]
) -> dict[str, str]:
    """The titles of the readings, where a table has them beside the true values."""
    found, is_simulated = {}, _is_simulated(header)
    titles = set(map(from_text, header.titles))
    for name in (name for name in outputs if name in wanted):
        if (title := wanted[name] + _MEASURED) in titles and (is_simulated or name not in mapped):
            found[name] = title
        elif is_simulated and name not in mapped and name in titles:
            raise InputError(
                f"this run has the true values of {name}, but the plant did not measure it. "
                f"Pass --map {name}= to do without it, or --map {name}={name} to use them."
            )
    return found


def _in_units(
    log: Log, layout: Layout, tracks: list[Track], form: LogFormat, units: Mapping[str, str]
) -> Log:
    converted, notes = {}, list(log.notes)
    offsets: dict[str, tuple[str, float]] = {}
    for name, track in {name: each for each in tracks for name in each.sources}.items():
        unit = units.get(name)
        if (label := form.units.get(name)) is None:
            found, label = stated_conversion(layout, track, name, unit)
            offsets |= {name: (label, found.offset)} if label and found.offset else {}
        elif not label:
            continue
        elif unit is None:
            raise undeclared(name, label)
        elif (given := conversion(label, unit)) is None:
            raise unconvertible(name, label, unit)
        else:
            found = given
        if found != UNCHANGED:
            converted[name] = log.frame[name] * found.factor + found.offset
            notes.append(f"{name} is converted from {label} to {unit}.")
    return replace(log, frame=log.frame.assign(**converted), notes=notes, offsets=offsets)


def _convert(
    layout: Layout, tracks: list[Track], form: LogFormat, unit: str | None, is_guessed: bool
) -> Log:
    keeper = Timekeeper(tracks, form, unit, is_in_memory=layout.header.sheet.is_titled)
    columns: dict[str | int, list[pd.Series]] = {
        name: track.pieces(each.value) for track in tracks for name, each in track.sources.items()
    }
    timed = range(len(tracks) if keeper.is_numeric else 0)
    columns |= {place: tracks[place].pieces(tracks[place].time) for place in timed}
    numbers = read_numbers(columns, form.decimal, layout.header.sheet.separator)
    times = keeper.read([numbers[place] for place in timed])
    for place, track in enumerate(tracks):
        refuse_other_quantity(
            track, numbers.get(place, times[place]), is_guessed and place in timed
        )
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
    frame, conflicts = _joined(frames, readings)
    if conflicts:
        notes.append(f"Rows with the same time disagree {conflicts} times; their mean is used.")
    is_coarse = 2 * conflicts > len(frame)
    return Log(frame, notes, tuple(restarts), tuple(readings.held), is_coarse=is_coarse)


def _joined(frames: list[pd.DataFrame], readings: Readings) -> tuple[pd.DataFrame, int]:
    """One row for each time that any track has, and the number of times whose rows disagree."""
    merged, conflicts = [], 0
    for frame in frames:
        if not (np.diff(frame[TIME]) > 0).all():
            by_time = frame.groupby(TIME)
            conflicts += int((by_time.max() > by_time.min()).any(axis=1).sum())
            merged.append(by_time.mean())
        else:
            merged.append(frame.set_index(TIME))
    joined = pd.concat(merged, axis=1, sort=True) if len(merged) > 1 else merged[0]
    for name, is_stored in readings.held.items():
        own = next(frame for frame in frames if name in frame)
        stored = joined[name][joined.index.isin(own[TIME][is_stored])]
        joined[name] = stored.reindex(joined.index, method="ffill")
    return joined.reset_index(), conflicts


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
