"""Split delimited text into cells: in bulk by pandas where it is regular, and else row by row."""

import csv
import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs.numbers import is_number, marks_shown

_MOST_LINES_IN_A_ROW = 50
# In characters. The first block is read row by row, for its rows of units and its decimal mark.
_FIRST_BLOCK = 20_000
# Large enough to hide the cost of a call to pandas, and an odd row slows only its own block.
_BLOCK = 2_000_000
_SWAPPED_MARKS = str.maketrans(",.", ".,")

Row = tuple[int, list[Any]]
"""A row's line number, and its cells: text, or a workbook's numbers and dates."""


def text_rows(text: str, separator: str) -> Iterator[Row]:
    """Yield the rows that are not empty."""
    return _split(_records(text, separator, 0, len(text)), separator, 1)


def text_blocks(
    text: str, separator: str, decimal: str | None, after: int
) -> Iterator[pd.DataFrame]:
    """Yield the rows below the one that starts on line `after`, as `Sheet.blocks` does."""
    start, line = 0, 1
    for record in _records(text, separator, 0, len(text)):
        if line > after:
            break
        start, line = start + len(record), line + record.count("\n")
    is_first = True
    while start < len(text):
        end = text.find("\n", start + (_FIRST_BLOCK if is_first else _BLOCK)) + 1 or len(text)
        part = text[start:end]
        block = None if is_first or not decimal else _in_bulk(part, separator, decimal, line)
        if block is None:
            part = "".join(records := list(_records(text, separator, start, end)))
            block = as_block(_split(records, separator, line))
            decimal = decimal or _decimal_mark(block, text, separator)
        yield block
        start, line, is_first = start + len(part), line + part.count("\n"), False


def as_block(rows: Iterable[Row]) -> pd.DataFrame:
    """The rows as a table, filled up with empty cells."""
    found = dict(rows)
    width = max(map(len, found.values()), default=0)
    cells = [row + [""] * (width - len(row)) for row in found.values()]
    return pd.DataFrame(cells, index=list(found), dtype=object)


def _decimal_mark(block: pd.DataFrame, text: str, separator: str) -> str | None:
    """The mark that pandas may assume in the blocks to come, if this one settles it."""
    shown = marks_shown(set(block.to_numpy().ravel()))
    if not shown and separator != ";" and (separator == "," or "," not in text):
        return "."
    return shown.pop() if len(shown) == 1 else None


def _in_bulk(part: str, separator: str, decimal: str, line: int) -> pd.DataFrame | None:
    """None where a row is longer than the first, or is not one line."""
    try:
        block = pd.read_csv(
            io.BytesIO(part.encode()),
            sep=separator,
            decimal=decimal,
            header=None,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
    except ValueError:
        return None
    if len(block) != part.count("\n") + (not part.endswith("\n")):
        return None
    block.index = pd.RangeIndex(line, line + len(block))
    for position in block:
        if block[position].dtype.kind not in "fi":
            block[position] = _cells(block[position], decimal)
    return block


def _cells(column: pd.Series, decimal: str) -> pd.Series:
    """Trimmed text, and numbers where a word such as Bad kept pandas from converting them."""
    try:
        texts = list(map(str.strip, np.asarray(column).tolist()))
    except TypeError:  # Empty cells, or words that pandas took for truth values.
        texts = [str(cell).strip() for cell in column.to_numpy(object, na_value="").tolist()]
    cells = pd.Series(texts, index=column.index, dtype=object)
    if not any(map(is_number, texts[:: len(texts) // 20 + 1])):
        return cells
    plain = cells if decimal == "." else cells.str.translate(_SWAPPED_MARKS)
    numbers = pd.to_numeric(plain, errors="coerce")
    return cells.mask(numbers.notna(), numbers)


def _split(records: Iterable[str], separator: str, number: int) -> Iterator[Row]:
    # Each row is split alone, so that a stray quote cannot swallow the rows below it.
    for record in records:
        line = record.strip().removeprefix("# ") if separator == " " else record.rstrip("\n")
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"line {number} is not a row of a table ({error}).") from error
        if any(stripped := [cell.strip() for cell in cells]):
            yield number, stripped
        number += record.count("\n")


def _records(text: str, separator: str, start: int, end: int) -> Iterator[str]:
    """Yield each line that starts before `end`, joined to the next ones if a cell runs on."""
    while start < end:
        record = next(_lines(text, start))
        if record.count('"') % 2:
            lines = list(islice(_lines(text, start), _MOST_LINES_IN_A_ROW + 1))
            record = "".join(lines[: _lines_in_row(lines, separator)])
        yield record
        start += len(record)


def _lines(text: str, start: int) -> Iterator[str]:
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def _lines_in_row(lines: Iterable[str], separator: str) -> int:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    with suppress(csv.Error):
        cells = next(reader)
        # Two stray quotes, such as ditto marks, enclose a whole row's separators.
        if all(cell.count(separator) < len(cells) - 1 for cell in cells if "\n" in cell):
            return reader.line_num
    return 1
