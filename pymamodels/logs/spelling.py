"""The many spellings of a time, and how to judge a million cells by a few."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

CLOCK = re.compile(r"(\d+):(\d\d(?:\.\d+)?)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?", re.IGNORECASE)
_DATE_OR_CLOCK = re.compile(r"(?<![+\d-])\d+:\d\d|\d[/.-]\w+[/.-]\d")
_GROUPED = re.compile(r"\d{1,3}(\.\d{3})+(,\d*)?")
_ONES = str.maketrans("0123456789", "1" * 10)
_USUAL = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d+)?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)[_-]?([0-2]\d)([0-5]\d)([0-5]\d)?")
_DAYS = re.compile(r"(\d+) days?,? (\d+)(:.+)")
_RESPELLINGS = [
    (re.compile(pattern), usual)
    for pattern, usual in (
        (r"(:\d\d),(\d)", r"\1.\2"),
        (r"(\d:\d\d:\d\d):(\d{3})", r"\1.\2"),
        (r"(^[\d/.-]{8,10} \d\d?)\.(\d\d)\.(\d\d)", r"\1:\2:\3"),
        (r"(?i)([ap])\. ?m\.", r"\1m"),
        # The lenient parser takes GMT+2 for two hours behind.
        (r"(?:UTC|GMT) ?([+-])(\d(?!\d))", r"\g<1>0\2"),
        (r"(?:UTC|GMT) ?(?=[+-]\d)", ""),
        (r"(:\d\d(?:\.\d+)?(?i: ?[ap]m)? ?[+-]\d\d)$", r"\1:00"),
        # The date goes first, where its order is checked and not left to the lenient parser.
        (r"^[^\W\d]+\W+(?=\d\d?[/.-]\d\d?[/.-]\d)", ""),
        (r"(?i)^(\d+:[\d:.]+(?: ?[ap]m)?),? (\d+[/.-]\d+[/.-]\d+)$", r"\2 \1"),
    )
]


def time_text(cell: Any) -> str:
    """Write a cell of the time column as text, in the usual spelling of its kind."""
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    if _USUAL.fullmatch(text := str(cell)):
        return text
    text = " ".join(text.split())
    if compact := _COMPACT.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    if days := _DAYS.fullmatch(text):
        return f"{24 * int(days[1]) + int(days[2])}:{days[3][1:]}"
    for pattern, usual in _RESPELLINGS:
        text = pattern.sub(usual, text)
    return text


def is_clock(text: str) -> bool:
    """Say whether `text` is a time without a date."""
    return CLOCK.fullmatch(text) is not None


def has_time(cell: Any) -> bool:
    """Say whether there is a date or a clock time anywhere in the cell."""
    text = time_text(cell)
    return bool(_DATE_OR_CLOCK.search(text)) and not _GROUPED.fullmatch(text)


def is_time(cell: Any) -> bool:
    """Say whether the cell is a date or a clock time, and not a tag such as 10-FC-101."""
    text = time_text(cell)
    pattern = r"(?<![\w:])[\d/.-]*T?\d+:\d\d|^\d+([/.-])(\d\d?|[^\W\d]{3})\1\d\d?(\d\d)?$"
    return re.search(pattern, text) is not None


def shapes(cells: pd.Series) -> list[str]:
    """The cells as text with 1 for every digit. A long column has only a few distinct ones."""
    try:
        joined = "\0".join(cells.tolist())
    except TypeError:
        joined = "\0".join(map(str, cells.tolist()))
    return joined.translate(_ONES).split("\0") if len(cells) else []


def by_shape(cells: pd.Series, test: Callable[[str], Any]) -> NDArray[np.bool_]:
    """Apply to every cell a test that does not depend on the values of its digits."""
    forms = shapes(cells)
    passing = {form for form in set(forms) if test(form)}
    if not passing:
        return np.zeros(len(forms), bool)
    return np.fromiter(map(passing.__contains__, forms), bool, len(forms))
