"""Read numbers, whichever decimal mark and digit grouping they are written with."""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymamodels.errors import InputError

_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’])\d{3}(?:\1\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’])\d{3}(?:\1\d{3})*(?:,\d*)?"),
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")


def read_numbers(
    columns: Mapping[str, pd.Series], decimal: str | None, separator: str | None
) -> dict[str, pd.Series]:
    """Convert columns of cells, indexed by line, to floats. What is no number becomes NaN.

    Most cells show their own decimal mark. One like 1,234 takes the mark that the rest of its
    column shows, or else the rest of the file.
    """
    parsed = {name: [_parse(cell) for cell in cells] for name, cells in columns.items()}
    marks = {name: {mark for _, mark in cells if mark} for name, cells in parsed.items()}
    in_file = set().union(*marks.values())
    numbers = {}
    for name, cells in parsed.items():
        shown = {decimal} if decimal else marks[name] or in_file
        values = [
            _settle(value, shown, separator, line) if isinstance(value, str) else value
            for line, (value, _) in zip(columns[name].index, cells, strict=True)
        ]
        numbers[name] = pd.Series(values, index=columns[name].index, dtype=float)
    return numbers


def is_number(cell: Any) -> bool:
    """Say whether the cell holds a number under either decimal mark."""
    value, _ = _parse(cell)
    return isinstance(value, str) or not math.isnan(value)


def _parse(cell: Any) -> tuple[float | str, str | None]:
    """Return the value, or the text if it can be read both ways, and the mark that it shows."""
    if not isinstance(cell, str):
        return (_finite(cell) if isinstance(cell, int | float) else math.nan), None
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


def _finite(value: float) -> float:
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
