"""Turn a delimited text file or a workbook into rows of cells."""

import csv
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs.format import LogFormat
from pymamodels.storage.text import MEGABYTE, decode, fold

SIZE_LIMIT = 100 * MEGABYTE
SIZE_ADVICE = "Export a shorter period, fewer tags or a longer interval."
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_MOST_LINES_IN_A_ROW = 50

Row = tuple[int, list[Any]]
"""A row's line number, and its cells: text, or a workbook's numbers and dates."""


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as a table: a workbook's sheet, or text split at one separator."""

    rows: Callable[[], Iterator[Row]]
    name: str | None = None
    separator: str | None = None


def candidate_sheets(data: bytes, form: LogFormat, expected: Iterable[str]) -> list[Sheet]:
    """Return the tables that `data` may hold. Its content decides, since extensions often lie."""
    if data.startswith(b"PK\x03\x04"):
        return _workbook_sheets(data, form.sheet)
    if data.startswith(_OLD_WORKBOOK):
        raise InputError(
            "this is an .xls or password-protected workbook. Save it as plain .xlsx or as CSV."
        )
    text = decode(data, form.encoding, expected)
    return [Sheet(partial(_text_rows, text, mark), separator=mark) for mark in "\t;,| "]


def frame_sheet(frame: pd.DataFrame) -> Sheet:
    """See a `DataFrame` as a sheet. An index that has a name or holds times is its first column."""
    if frame.index.name is not None or frame.index.dtype.kind in "mM":
        frame = frame.reset_index(names=frame.index.name or "time", allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "")
    rows = [list(frame.columns), *cells.to_numpy().tolist()]
    return Sheet(partial(enumerate, rows, 1))


def _text_rows(text: str, separator: str) -> Iterator[Row]:
    # Each row is split alone, so that a stray quote cannot swallow the rows below it.
    for number, line in _records(text, separator):
        line = line.strip().removeprefix("# ") if separator == " " else line.rstrip("\n")
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"line {number} is not a row of a table ({error}).") from error
        if any(stripped := [cell.strip() for cell in cells]):
            yield number, stripped


def _records(text: str, separator: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, joined to the next ones if a quoted cell runs on."""
    file, number = io.StringIO(text), 1
    while record := file.readline():
        if record.count('"') % 2:
            position = file.tell()
            lines = itertools.chain([record], itertools.islice(file, _MOST_LINES_IN_A_ROW))
            length = _lines_in_row(lines, separator)
            file.seek(position)
            record += "".join(itertools.islice(file, length - 1))
        yield number, record
        number += record.count("\n")


def _lines_in_row(lines: Iterable[str], separator: str) -> int:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    with suppress(csv.Error):
        cells = next(reader)
        # Two stray quotes, such as ditto marks, enclose a whole row's separators.
        if all(cell.count(separator) < len(cells) - 1 for cell in cells if "\n" in cell):
            return reader.line_num
    return 1


def _workbook_sheets(data: bytes, chosen: str | None) -> list[Sheet]:
    sheets = [Sheet(partial(_workbook_rows, sheet), sheet.title) for sheet in _open(data)]
    if chosen is None:
        return sheets
    matching = [sheet for sheet in sheets if fold(sheet.name or "") == fold(chosen)]
    if not matching:
        names = ", ".join(repr(sheet.name) for sheet in sheets)
        raise InputError(f"there is no sheet {chosen!r}. Pass --sheet with one of {names}.")
    return matching


def _open(data: bytes) -> list[Any]:
    import openpyxl  # Slow to import, and most logs are text.

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked <= SIZE_LIMIT:
            with warnings.catch_warnings(action="ignore"):  # About styles, which are not used.
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return list(book.worksheets)
    except Exception as error:  # The parser passes on whatever a damaged part raises.
        raise _damaged(error) from error
    raise InputError(
        f"unpacked, the workbook is larger than the limit of {SIZE_LIMIT / MEGABYTE:g} MB. "
        + SIZE_ADVICE
    )


def _workbook_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some exporters state a wrong size.
    try:
        for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
            cells = [cell.strip() if isinstance(cell, str) else cell for cell in row]
            if any(cell not in (None, "") for cell in cells):
                yield number, ["" if cell is None else cell for cell in cells]
    except Exception as error:
        raise _damaged(error) from error


def _damaged(error: Exception) -> InputError:
    return InputError(f"this is not a readable .xlsx workbook ({error}). Save it again, or as CSV.")
