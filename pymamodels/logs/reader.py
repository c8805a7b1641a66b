"""Read a plant's log, as a historian or a spreadsheet saved it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from pymamodels.checks import check_names
from pymamodels.errors import InputError
from pymamodels.logs.format import LogFormat
from pymamodels.logs.header import TIME, find_header
from pymamodels.logs.numbers import is_number, read_numbers
from pymamodels.logs.sheets import SIZE_ADVICE, SIZE_LIMIT, candidate_sheets, frame_sheet
from pymamodels.logs.table import Table, cut_table
from pymamodels.logs.times import read_seconds, refuse_date_numbers, time_text
from pymamodels.storage.text import read_bytes
from pymamodels.storage.units import seconds_in


@dataclass(frozen=True)
class Log:
    """A plant's readings.

    Attributes:
        frame: `time` since the earliest row, rising, and a column for each name. NaN is missing.
        notes: What the reader assumed, left out or merged, as sentences for the user.
    """

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)


def read_log(
    source: str | os.PathLike[str] | pd.DataFrame,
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
    titles = {**{name: name for name in names}, **(columns or {})}
    check_names("columns (--map)", titles, [TIME, *names])
    wanted = {name: title for name, title in titles.items() if title.strip()}
    if isinstance(source, pd.DataFrame):
        path, data = "log", None
    else:
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"log: got {type(source).__name__}. Pass a path or a DataFrame.")
        path, data = str(source), read_bytes(Path(source), SIZE_LIMIT, SIZE_ADVICE)
    try:
        sheets = candidate_sheets(data, form, wanted.values()) if data else [frame_sheet(source)]
        header = find_header(sheets, wanted)
        table = cut_table(header, wanted)
        log = _convert(table, form, header.sheet.separator, time_unit)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return Log(log.frame.reindex(columns=[TIME, *names]), log.notes)


def _convert(table: Table, form: LogFormat, separator: str | None, unit: str | None) -> Log:
    cells = table.cells
    elapsed = is_number(time_text(cells[TIME].iloc[0]))
    numeric = {name: cells[name] for name in cells if elapsed or name != TIME}
    frame = pd.DataFrame(read_numbers(numeric, form.decimal, separator), index=cells.index)
    notes = list(_reading_notes(table, frame))
    stated = form.time_unit or table.time_unit
    if not elapsed:
        seconds = read_seconds(cells[TIME].map(time_text), form, seconds_in(stated))
        frame[TIME] = seconds / _seconds_in_model_unit(unit)
    else:
        if unit and stated and stated != unit and seconds_in(stated) is None:
            raise InputError(
                f"the times are in {stated!r}, which is no known unit. Pass --time-unit with "
                "ms, s, min, h or d."
            )
        frame[TIME] = _elapsed_times(frame[TIME], cells[TIME], stated, unit)
        if stated is None and unit:
            notes.append(f"The log's times have no unit, and are taken as {unit} (--time-unit).")
    by_time = frame.groupby(TIME)
    if conflicts := int((by_time.max() > by_time.min()).any(axis=1).sum()):
        notes.append(f"Rows with the same time disagree {conflicts} times; their mean is used.")
    return Log(by_time.mean().reset_index(), notes)


def _elapsed_times(
    times: pd.Series, cells: pd.Series, stated: str | None, unit: str | None
) -> pd.Series:
    if times.isna().any():
        line = times.isna().idxmax()
        raise InputError(
            f"line {line}: the time {cells[line]!r} is not a number, as the first time is. "
            "Correct or delete the row."
        )
    stated_seconds = seconds_in(stated)
    if stated_seconds is None:
        refuse_date_numbers(times)
        return times - times.min()
    seconds = (times - times.min()) * stated_seconds
    if stated_seconds == seconds_in("d"):
        seconds = seconds.round(3)  # A spreadsheet's dates are no finer.
    return seconds / _seconds_in_model_unit(unit)


def _seconds_in_model_unit(unit: str | None) -> float:
    seconds = seconds_in(unit)
    if seconds is None:
        raise InputError(
            "the log's times cannot be converted, because the model's unit of time is not known. "
            'Pass units={"time": "min"}, or s, h or d, to its Process.'
        )
    return seconds


def _reading_notes(table: Table, frame: pd.DataFrame) -> Iterator[str]:
    for name, title in table.titles.items():
        if title != name:
            yield f"{name} is read from the column {title!r}."
    if table.skipped:
        lines = table.skipped
        yield f"Rows without a time are left out: {len(lines)}, from line {lines[0]}."
    for name in frame.columns.drop(TIME, errors="ignore"):
        if len(missing := table.cells[name][frame[name].isna()]):
            line = (missing != "").idxmax()
            example = repr(str(missing[line])[:40]) if missing[line] != "" else "an empty cell"
            yield (
                f"{name} is missing in {len(missing)} of {len(frame)} rows, "
                f"such as {example} on line {line}."
            )
