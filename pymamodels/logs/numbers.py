"""Read numbers, whichever decimal mark and digit grouping they are written with."""

import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymamodels.errors import InputError

Key = TypeVar("Key", bound=Hashable)

_NUMBERS = (float, int, np.floating, np.integer)
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’])\d{3}(?:\1\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’])\d{3}(?:\1\d{3})*(?:,\d*)?"),
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")


class Share(float):
    """A number that a workbook shows as a percentage, and stores as a fraction."""


def read_numbers(
    columns: Mapping[Key, Sequence[pd.Series]], decimal: str | None, separator: str | None
) -> dict[Key, pd.Series]:
    """Convert columns of cells, in pieces indexed by line, to floats. Any other cell becomes NaN.

    Most cells show their own decimal mark. One like 1,234 takes the mark that the rest of its
    column shows, or else the rest of the file.
    """
    texts = {key: _distinct_texts(pieces) for key, pieces in columns.items()}
    parsed = {key: {text: _parse(text) for text in lines} for key, lines in texts.items()}
    marks = {key: {mark for _, mark in found.values() if mark} for key, found in parsed.items()}
    in_file = set().union(*marks.values())
    numbers = {}
    for key, pieces in columns.items():
        shown = {decimal} if decimal else marks[key] or in_file
        values = {
            text: _settle(value, shown, separator, texts[key][text])
            if isinstance(value, str)
            else value
            for text, (value, _) in parsed[key].items()
        }
        column = np.concatenate([_floats(piece, values) for piece in pieces], dtype=float)
        column[np.isinf(column)] = math.nan
        lines = pieces[0].index.append([piece.index for piece in pieces[1:]])
        numbers[key] = pd.Series(column, index=lines, copy=False)
    return numbers


def marks_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that the cells show beyond doubt."""
    return {mark for _, mark in map(_parse, cells) if mark}


def _distinct_texts(pieces: Sequence[pd.Series]) -> dict[str, int]:
    """Each text among the cells, with the first line that has it."""
    lines: dict[str, int] = {}
    for piece in pieces:
        if piece.dtype == object:
            for line, cell in zip(piece.index, piece.tolist(), strict=True):
                if isinstance(cell, str):
                    lines.setdefault(cell, line)
    return lines


def _floats(piece: pd.Series, values: Mapping[str, float]) -> Any:
    if piece.dtype != object:
        return piece.to_numpy()
    return [
        cell if isinstance(cell, _NUMBERS) else values.get(str(cell), math.nan)
        for cell in piece.tolist()
    ]


def is_number(cell: Any) -> bool:
    """Say whether the cell holds a number under either decimal mark."""
    value, _ = _parse(cell)
    return isinstance(value, str) or not math.isnan(value)


def _parse(cell: Any) -> tuple[float | str, str | None]:
    """Return the value, or the text if it can be read both ways, and the mark that it shows."""
    if not isinstance(cell, str):
        return (_finite(cell) if isinstance(cell, _NUMBERS) else math.nan), None
    text = cell if _PLAIN.fullmatch(cell) else _tidy(cell)
    if _EITHER.fullmatch(text):
        return text, None
    for mark in ".,":
        if not math.isnan(value := _value(text, mark)):
            return value, mark if "." in text or "," in text else None
    return math.nan, None


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").lstrip("'")
    negative = _NEGATIVE.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _value(text: str, mark: str) -> float:
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^\d+\-{mark}]", "", text)
    text = text.replace(mark, ".")
    return _finite(float(text)) if _PLAIN.fullmatch(text) else math.nan


def _finite(value: Any) -> float:
    return float(value) if math.isfinite(value) else math.nan


def _settle(text: str, shown: set[str], separator: str | None, line: int) -> float:
    if len(shown) == 1:
        return _value(text, next(iter(shown)))
    # Semicolons come from the locales that group digits with a point.
    if not shown and "." in text and separator != ";":
        return float(text)
    raise InputError(
        f"line {line}: {text} can mean {_value(text, '.'):g} or {_value(text, ','):g}, and the "
        "other numbers do not settle it. Give the decimal mark with --decimal . or --decimal ,"
    )
