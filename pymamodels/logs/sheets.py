"""Turn a delimited text file or a workbook into rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import dropwhile
from typing import Any

import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs.delimited import Row, as_block, text_blocks, text_rows
from pymamodels.logs.format import LogFormat
from pymamodels.logs.numbers import Share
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
        yield 1, list(map(_frame_title, frame.columns))
        for line, *cells in block.itertuples():
            yield line, ["" if cell != cell else cell for cell in cells]

    return Sheet(rows, lambda after: iter([block.loc[after + 1 :]]), is_titled=True)


def _frame_title(title: Any) -> Any:
    """Further levels of the titles, which often hold units, go in brackets."""
    if not isinstance(title, tuple):
        return title
    name, *more = (str(each) for each in title)
    more = [each.strip("[]") for each in more if each and not each.startswith("Unnamed: ")]
    return " ".join([name, *(f"[{each.strip('()') if each[0] == '(' else each}]" for each in more)])


def _frame_cells(column: pd.Series) -> pd.Series:
    column = column.set_axis(range(2, len(column) + 2))
    if column.dtype.kind in "fi" and not isinstance(column.dtype, pd.api.extensions.ExtensionDtype):
        return column
    return column.astype(object).where(column.notna(), "")


def _workbook_sheets(data: bytes, chosen: str | None) -> list[Sheet]:
    book = _Workbook(data)
    sheets = [
        Sheet(partial(book.rows, name), partial(book.blocks, name), name=name)
        for name in book.names
    ]
    if chosen is None:
        return sheets
    matching = [sheet for sheet in sheets if fold(sheet.name or "") == fold(chosen)]
    if not matching:
        names = ", ".join(repr(sheet.name) for sheet in sheets)
        raise InputError(f"there is no sheet {chosen!r}. Pass --sheet with one of {names}.")
    return matching


class _Workbook:
    """A workbook's cells, with the text of each formula that has no stored result."""

    def __init__(self, data: bytes) -> None:
        self._open = cache(partial(_open, data))
        self.names = [sheet.title for sheet in self._open(results=False).worksheets]
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = [archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml")]
        # XlsxWriter, which pandas uses, stores 0 for each result and asks for a calculation.
        self._has_placeholders = bool(re.search(rb'fullCalcOnLoad="(1|true)"', b"".join(parts)))

    def rows(self, name: str) -> Iterator[Row]:
        # openpyxl gives formulas or their results, and most logs need only one of the two passes.
        results = self._numbered(name, results=True)
        try:
            for number, row in self._numbered(name, results=False):
                stored = row
                if any(cell.data_type == "f" for cell in row):
                    stored = next(cells for at, cells in results if at == number)
                cells = list(map(self._value, row, stored))
                if any(cell != "" for cell in cells):
                    yield number, cells
        except Exception as error:
            raise _damaged(error) from error

    def blocks(self, name: str, after: int) -> Iterator[pd.DataFrame]:
        yield as_block(dropwhile(lambda row: row[0] <= after, self.rows(name)))

    def _numbered(self, name: str, results: bool) -> Iterator[tuple[int, Any]]:
        sheet = self._open(results=results)[name]
        sheet.reset_dimensions()  # Some exporters state a wrong size.
        yield from enumerate(sheet.iter_rows(), start=1)

    def _value(self, cell: Any, stored: Any) -> Any:
        value = stored.value
        is_placeholder = self._has_placeholders and value in (0, datetime.time())
        # An empty text is a result, and has another type.
        if (
            cell.data_type == "f"
            and stored.data_type in ("n", "d")
            and (value is None or is_placeholder)
        ):
            return cell.value if isinstance(cell.value, str) else "=(array formula)"
        if isinstance(value, str):
            return value.strip()
        if isinstance(value, int | float) and re.search(r'(?<![\\"])%', cell.number_format or ""):
            return Share(value)
        return "" if value is None else value


def _open(data: bytes, results: bool) -> Any:
    import openpyxl  # Slow to import, and most logs are text.

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked <= SIZE_LIMIT:
            with warnings.catch_warnings(action="ignore"):  # About styles, which are not used.
                return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
    except Exception as error:  # The parser passes on whatever a damaged part raises.
        raise _damaged(error) from error
    raise InputError(
        f"unpacked, the workbook is larger than the limit of {SIZE_LIMIT / MEGABYTE:g} MB. "
        + SIZE_ADVICE
    )


def refuse_formulas(cells: Iterable[tuple[int, Any]]) -> None:
    """Refuse a formula among cells, each after its line, that should hold a value."""
    for line, cell in cells:
        if isinstance(cell, str) and re.match(r"=[^=]", cell):
            raise InputError(
                f"line {line}: the formula {cell[:40]!r} has no stored result. Open the file in a "
                "spreadsheet, recalculate it and save it, or write values in place of formulas."
            )


def _damaged(error: Exception) -> InputError:
    return InputError(f"this is not a readable .xlsx workbook ({error}). Save it again, or as CSV.")
