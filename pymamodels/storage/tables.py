"""CSV tables in which text never becomes a spreadsheet's formula."""

import csv
import io
import math
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from pymamodels.storage.files import write_atomically

# A spreadsheet that splits at semicolons or tabs starts new cells inside ours.
_CELL_START = r"(^|[;\t\r\n])"
_NEEDS_GUARD = re.compile(_CELL_START + r"""(?=[\s"]*[=+\-@＝＋－＠'\t\r])""")
_GUARDED = re.compile(_CELL_START + "'")


def as_text(text: str) -> str:
    """Put an apostrophe wherever a spreadsheet could start a formula."""
    return _NEEDS_GUARD.sub(r"\1'", text)


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return _GUARDED.sub(r"\1", cell)


def csv_text(frame: pd.DataFrame, *, header: bool = True) -> str:
    """Return `frame` as CSV without its index. Numbers keep every digit, and NaN is empty."""
    guarded = frame.rename(columns=lambda name: as_text(str(name)))
    for name in guarded.select_dtypes(exclude=["number", "bool"]):
        guarded[name] = guarded[name].map(_guard)
    # With this line end, the writer quotes a cell that holds either of its characters.
    return str(guarded.to_csv(index=False, header=header, lineterminator="\r\n"))


def csv_line(cells: Iterable[object]) -> str:
    """One row in the form that `csv_text` gives it."""
    known = (None if isinstance(cell, float) and math.isnan(cell) else cell for cell in cells)
    csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(map(_guard, known))
    return line.getvalue()


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Replace the file at `path` with `frame`, in one step."""
    write_atomically(path, marked(csv_text(frame)))


def marked(text: str) -> str:
    """Without a byte order mark, a spreadsheet reads what is not ASCII in its own code page."""
    return text if text.isascii() else f"\ufeff{text}"


def _guard(cell: object) -> object:
    return cell if cell is None or isinstance(cell, int | float) else as_text(str(cell))
