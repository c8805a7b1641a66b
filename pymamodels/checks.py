"""Checks on names and settings, so that every part of the toolkit refuses bad input alike."""

import difflib
import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymamodels.errors import InputError

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool]
PerName: TypeAlias = float | Mapping[str, float]
"""One number for all names, or a number for some of them."""

_MOST_NAMES_LISTED = 12


def listing(names: Iterable[str]) -> str:
    """Join names for a message, cut short where there are many."""
    names = list(names)
    hidden = len(names) - _MOST_NAMES_LISTED
    shown = ", ".join(names[:_MOST_NAMES_LISTED]) or "none"
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def check_names(setting: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse the first name in `given` that is not in `known`."""
    known = list(known)
    for name in given:
        if hasattr(name, "ctype"):
            raise InputError(
                f"{setting}: got the component {name}. Pass its name as a string, one of: "
                f"{listing(known)}."
            )
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"{setting}: {name!r} is unknown.{hint} Use one of: {listing(known)}.")


def check_mapping(setting: str, given: Any, known: Iterable[str]) -> dict[str, Any]:
    """Return `given` as a dict whose keys are all in `known`. None counts as empty."""
    known = list(known)
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise InputError(
            f"{setting}: got {type(given).__name__}. Pass a mapping by name: {listing(known)}."
        )
    pairs = list(given.items())
    check_names(setting, (name for name, _ in pairs), known)
    return dict(pairs)


def number(setting: str, given: Any) -> float:
    """Return `given` as a float, which may be NaN or infinite."""
    try:
        return float(given)
    except (TypeError, ValueError):
        raise InputError(f"{setting}: {given!r} is not a number. Pass a number.") from None


def finite(setting: str, given: Any) -> float:
    """Return `given` as a finite float."""
    value = number(setting, given)
    if not math.isfinite(value):
        raise InputError(f"{setting}: {given!r} is not finite. Pass a finite number.")
    return value


def positive(setting: str, given: Any) -> float:
    """Return `given` as a finite float above zero."""
    value = finite(setting, given)
    if value <= 0:
        raise InputError(f"{setting}: {given!r} is not positive. Pass a number above 0.")
    return value


def not_negative(setting: str, given: Any) -> float:
    """Return `given` as a finite float of zero or more."""
    value = finite(setting, given)
    if value < 0:
        raise InputError(f"{setting}: {given!r} is negative. Pass 0 or more.")
    return value


def fraction(setting: str, given: Any) -> float:
    """Return `given` as a float in (0, 1]."""
    value = finite(setting, given)
    if not 0 < value <= 1:
        raise InputError(f"{setting}: {given!r} is out of range. Pass a number in (0, 1].")
    return value


def sides(setting: str, given: Any, missing: Any = (-math.inf, math.inf)) -> list[Any]:
    """Return `given` as [lower, upper], with that of `missing` for a side that is None."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        meaning = "keeps a side" if None in missing else "leaves one open"
        raise InputError(f"{setting}: got {given!r}. Pass (lower, upper); None {meaning}.")
    pairs = zip(given, missing, strict=True)
    return [other if side is None else number(setting, side) for side, other in pairs]


def count(setting: str, given: Any, least: int = 1) -> int:
    """Return `given` as an int of at least `least`."""
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"{setting}: got {given!r}. Pass a whole number of {least} or more.")
    return int(given)


def instance(setting: str, given: Any, expected: type, example: str) -> None:
    """Refuse `given` unless it is an `expected`; `example` shows how to make one."""
    if not isinstance(given, expected):
        is_class = isinstance(given, type)
        what = f"the class {given.__name__}, not called" if is_class else type(given).__name__
        raise InputError(f"{setting}: got {what}. Pass {example}.")


def check_function(setting: str, given: Any, *arguments: str) -> None:
    """Refuse `given` unless it can be called with the named arguments, by position."""
    try:
        inspect.signature(given).bind(*arguments)
    except ValueError:
        return  # Some built-in functions do not tell their signature.
    except TypeError:
        raise InputError(
            f"{setting}: got {getattr(given, '__name__', repr(given))}. Pass a function of "
            f"({', '.join(arguments)})."
        ) from None


def per_name(
    setting: str, given: PerName | None, names: Sequence[str], default: float | Array
) -> Array:
    """Spread a setting that must not be negative over `names`; the rest keep `default`."""
    values = np.array(np.broadcast_to(default, len(names)), dtype=float)
    if given is None:
        return values
    if not hasattr(given, "items"):
        return np.full(len(names), not_negative(setting, given))
    for name, value in check_mapping(setting, given, names).items():
        values[names.index(name)] = not_negative(f"{setting}[{name!r}]", value)
    return values


def matrix(setting: str, given: Any, shape: tuple[int, int] | None = None) -> Array:
    """Return `given` as a matrix of finite numbers, of the given shape."""
    try:
        values = np.atleast_2d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        values = np.full((1, 1), np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"{setting}: {given!r} is not a matrix. Pass rows of finite numbers.")
    if shape is not None and values.shape != shape:
        raise InputError(
            f"{setting}: its shape is {values.shape}. Pass {shape[0]} rows of {shape[1]} numbers."
        )
    return values


def by_name(names: Iterable[str], values: Array) -> dict[str, float]:
    """Label an array's entries."""
    return dict(zip(names, values.tolist(), strict=True))


def magnitude(numbers: Array) -> float:
    """The largest size, or NaN if one is. On a few numbers `max` takes three times as long."""
    sizes = np.abs(numbers)
    return float(sizes[sizes.argmax()])
