"""Find the readings that a historian marks as unusable: by their quality, or by a fill value."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from pymamodels.checks import Array, listing
from pymamodels.errors import InputError
from pymamodels.logs import titles as words
from pymamodels.logs.titles import is_one_of, stem
from pymamodels.storage.text import fold

_GOOD = re.compile(r"good|gut|buen|bon\b|valid")
_BAD = re.compile(
    r"bad|uncertain|questionable|doubtful|invalid|schlecht|unsicher|mal[oa]\b|mauvais"
)
_FINE = re.compile(r"ok\b|true|normal")
_FAULT = re.compile(r"false|fault|fail|err|comm|i/o|no data|stale")
_CLASSIC_GOOD = range(192, 220)  # OPC DA, in the low byte.
_UNIFIED_BAD = 2**30  # OPC UA: the two highest of 32 bits are zero in a good code.
_NINES = [10.0**digits - rest for digits in range(4, 10) for rest in (1, 0.1, 0.01)]
_ENDS_OF_INTEGERS = [-32768.0, -32767.0, 32767.0, 65535.0, -(2.0**31), 2.0**31 - 1]
_FILLS = [*_NINES, *(-each for each in _NINES), -999.0, -999.9, -999.99, -999.25]
_FILLS += _ENDS_OF_INTEGERS
_HUGE = 1e30  # Such as the largest single-precision number.


def code_of(cell: Any) -> str | int:
    """A quality as a folded word, or as a whole number."""
    text = "" if cell != cell else fold(str(cell))
    if re.fullmatch(r"0x[\da-f]+", text):
        return int(text, 16)
    whole = re.fullmatch(r"(-?\d+)(?:[.,]0*)?", text)
    return int(whole[1]) if whole else text


def bad_codes(
    cells: Iterable[Any], title: str, is_own: bool, good: Sequence[str | int]
) -> set[str | int]:
    """The codes that mark a bad reading, among the cells of all quality columns of one kind.

    A column that is not one signal's own may be about something else, such as a batch's status.
    It counts only if it speaks as historians do.
    """
    codes = {code_of(cell) for cell in cells} - {""}
    if _says(title, words.DOUBTS):
        return codes & {"true", "yes", 1}
    is_sure = is_own and not _says(title, ("status", "estado"))
    if good:
        accepted = {code_of(each) for each in good}
        return codes - accepted if is_sure or codes & accepted else set()
    texts = {code for code in codes if isinstance(code, str)}
    numbers = {code for code in codes if isinstance(code, int)}
    return {*_bad_words(texts, is_own), *_bad_numbers(numbers, title, is_sure, is_own)}


def is_fill(array: Array, given: Sequence[float] | None) -> Any:
    """A mask of the given fill values, or else of the usual ones where they stand far apart."""
    if given is not None:
        return np.isin(array, given)
    found = np.abs(array) >= -max(fill for fill in _FILLS if fill < 0)
    found[found] = np.isin(array[found].round(2), _FILLS) | (np.abs(array[found]) >= _HUGE)
    if not found.any():
        return found
    others = array[~found & np.isfinite(array)]
    if not len(others):
        return found & ((array < 0) | (array >= _HUGE))
    # A signal may pass through 9999. Then its other readings come near that.
    gap = np.maximum(others.min() - array, array - others.max())
    return found & (gap > np.maximum(np.ptp(others), 0.1 * np.abs(array)))


def _says(title: str, kind: Collection[str]) -> bool:
    return is_one_of(title, kind) or stem(title, kind) is not None


def _bad_words(texts: set[str], is_own: bool) -> set[str]:
    is_known = any(_GOOD.match(text) or _BAD.match(text) for text in texts)
    if is_known or (is_own and any(map(_FINE.match, texts))):
        return {text for text in texts if not _GOOD.match(text) and not _FINE.match(text)}
    return set(filter(_FAULT.match, texts)) if is_own else set()


def _bad_numbers(codes: set[int], title: str, is_sure: bool, is_own: bool) -> set[int]:
    if any(abs(code) >= _UNIFIED_BAD for code in codes):
        return {code for code in codes if not 0 <= code < _UNIFIED_BAD}
    if 192 in codes and (is_own or len(codes) < 10):
        return {code for code in codes if code % 256 not in _CLASSIC_GOOD}
    if is_own and 0 in codes and max(codes) == 0:  # PI: its system states are negative.
        return codes - {0}
    if is_sure and len(codes) > 1:
        raise InputError(
            f"the column {title!r} has the codes {listing(map(str, sorted(codes)))}, whose meaning "
            "differs between historians. Name each good one with --good-quality CODE."
        )
    return set()
