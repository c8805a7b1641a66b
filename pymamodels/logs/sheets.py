"""Turn a delimited text file or a workbook into rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import dropwhile
from typing import Any

import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs.delimited import Row, as_block, text_blocks, text_rows
from pymamodels.logs.format import LogFormat
from pymamodels.storage.text import MEGABYTE, decode, fold

SIZE_LIMIT = 100 * MEGABYTE
SIZE_ADVICE = "Export a shorter period, fewer tags or a longer interval."
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as a table: a workbook's sheet, or text split at one separator.

    Attributes:
        rows: Yields the rows one by one, which suits the first few.
        blocks: Yields the rows after a given line as tables, indexed by line and by position. A
            column holds numbers with NaN for an empty cell, or any cells with "" for one.
        is_titled: Whether the first row is known to hold titles.
    """

    rows: Callable[[], Iterator[Row]]
    blocks: Callable[[int], Iterator[pd.DataFrame]]
    separator: str | None = None
    name: str | None = None
    is_titled: bool = False


def candidate_sheets(data: bytes, form: LogFormat, expected: Iterable[str]) -> list[Sheet]:
    """Return the tables that `data` may hold. Its content decides, since extensions often lie."""
    if data.startswith(b"PK\x03\x04"):
        return _workbook_sheets(data, form.sheet)
    if data.startswith(_OLD_WORKBOOK):
        raise InputError(
            "this is an .xls or password-protected workbook. Save it as plain .xlsx or as CSV."
        )
    text = decode(data, form.encoding, expected)
    return [
        Sheet(partial(text_rows, text, mark), partial(text_blocks, text, mark, form.decimal), mark)
        for mark in "\t;,| "
    ]


def frame_sheet(frame: pd.DataFrame) -> Sheet:
    """See a `DataFrame` as a sheet. An index that has a name or holds times is its first column."""
    if frame.index.name is not None or frame.index.dtype.kind in "mM":
        frame = frame.reset_index(names=frame.index.name or "time", allow_duplicates=True)
    columns = (_frame_cells(frame.iloc[:, at]) for at in range(frame.shape[1]))
    block = pd.DataFrame(dict(enumerate(columns)), index=range(2, len(frame) + 2))

    def rows() -> Iterator[Row]:
        yield 1, list(frame.columns)
        for line, *cells in block.itertuples():
            yield line, ["" if cell != cell else cell for cell in cells]

    return Sheet(rows, lambda after: iter([block.loc[after + 1 :]]), is_titled=True)


def _frame_cells(column: pd.Series) -> pd.Series:
    column = column.set_axis(range(2, len(column) + 2))
    if column.dtype.kind in "fi" and not isinstance(column.dtype, pd.api.extensions.ExtensionDtype):
        return column
    return column.astype(object).where(column.notna(), "")


def _workbook_sheets(data: bytes, chosen: str | None) -> list[Sheet]:
    sheets = [
        Sheet(partial(_workbook_rows, sheet), partial(_workbook_blocks, sheet), name=sheet.title)
        for sheet in _open(data)
    ]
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


def _workbook_blocks(sheet: Any, after: int) -> Iterator[pd.DataFrame]:
    yield as_block(dropwhile(lambda row: row[0] <= after, _workbook_rows(sheet)))


def _damaged(error: Exception) -> InputError:
    return InputError(f"this is not a readable .xlsx workbook ({error}). Save it again, or as CSV.")
