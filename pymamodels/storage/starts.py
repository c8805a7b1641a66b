"""Where remembered numbers started from, which tells a checkpoint that a setting was edited.

A setting such as a first phase or an initial uncertainty lives on only in the state that it
starts. Loading that state would undo an edit of it, and nobody would know.
"""

from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData

from pymamodels.storage.declarations import is_holder, remembered_keys

_NOTE = "_started_from"
_LARGEST_SEED = 2**64  # An unseeded generator takes 128 bits from the system.


class Start(NamedTuple):
    """An array's shape, and a sum that changes with almost any of its numbers."""

    shape: list[int]
    total: float


def note_starts(holder: Any, skipped: Collection[str] = (), *, is_fresh: bool = True) -> None:
    """Note the start of `holder` and its parts, once. One that has run already has none to note."""
    if _NOTE in getattr(holder, "__dict__", ()) or isinstance(holder, BlockData):
        return
    starts = {}
    for key, name in remembered_keys(type(holder)).items():
        value = getattr(holder, name, None)
        if is_holder(value):
            note_starts(value, is_fresh=is_fresh)
        elif is_fresh and name not in skipped and (start := start_of(value)) is not None:
            starts[key] = start
    with suppress(AttributeError):  # A class with slots.
        setattr(holder, _NOTE, starts)


def noted_starts(holder: Any) -> dict[str, Start]:
    return getattr(holder, _NOTE, {})


def start_of(value: Any) -> Start | None:
    if isinstance(value, np.random.Generator):
        value = getattr(getattr(value.bit_generator, "seed_seq", None), "entropy", None)
        if not isinstance(value, int) or value >= _LARGEST_SEED:
            return None
    if not isinstance(value, int | float | np.number | np.ndarray):
        return None
    if (numbers := np.asarray(value)).dtype.kind not in "fiub":
        return None
    flat = np.nan_to_num(numbers.astype(float).ravel(), posinf=0.0, neginf=0.0)
    return Start(list(numbers.shape), float(flat @ np.linspace(1.0, 2.0, flat.size)))
