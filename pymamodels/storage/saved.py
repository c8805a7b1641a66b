"""A checkpoint's content as Python values, before it is put into any live object."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymamodels.errors import InputError
from pymamodels.storage.blocks import SavedBlock, Setting
from pymamodels.storage.encoding import ARRAY_TYPES
from pymamodels.storage.starts import Start

MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
"""What reading raises for a file that has the right checksum and the wrong structure."""


class Mismatch(InputError):
    """The saved state belongs to an object that was built differently."""


@dataclass(eq=False)
class Saved:
    """The stored state of one object or record, which `upgrade_state` may edit like a dict.

    Its values are numbers, arrays and containers, and a further `Saved` for each object or record.

    Attributes:
        tag: That of its class.
        values: By key. A key that is absent keeps the value that the live object has.
        block: What a Pyomo block held.
        bases: The tags of the classes that a user's class extends.
        settings: What the class lists in `learned_under`.
        starts: Where the numbers among `values` started from.
        is_version_1: Whether the file is of format version 1, which release 0.1.0 wrote.
        rebuilt: New values for attributes of the live object, such as a part of another class.
            They are filled in place of the present ones, and set only if the whole file fits.
    """

    tag: str
    values: dict[str, Any] = field(default_factory=dict)
    kind: str = "object"
    block: SavedBlock | None = None
    bases: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    starts: dict[str, Start] = field(default_factory=dict)
    is_version_1: bool = False
    rebuilt: dict[str, Any] = field(default_factory=dict)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __getitem__(self, key: str) -> Any:
        return self.values[key]

    def __setitem__(self, key: str, value: Any) -> None:
        self.starts.pop(key, None)
        self.values[key] = value

    def pop(self, key: str, default: Any = None) -> Any:
        return self.values.pop(key, default)

    def rename(self, old: str, new: str) -> None:
        """Move a value to another key, if it is there."""
        if old in self:
            self[new] = self.pop(old)


def decode(stored: Any) -> Any:
    """The value that `encode` turned into `stored`."""
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    return _DECODERS[stored["type"]](stored)


def _array(stored: dict[str, Any]) -> Any:
    if stored["dtype"] not in ARRAY_TYPES.values():
        raise ValueError(f"arrays of {stored['dtype']} are not stored")
    return np.array(decode(stored["items"]), stored["dtype"]).reshape(stored["shape"])


def _dict(items: Any) -> dict[Any, Any]:
    pairs = items.items() if isinstance(items, dict) else items
    return {decode(key): decode(item) for key, item in pairs}


def _object(stored: dict[str, Any]) -> Saved:
    block = stored.get("block")
    return Saved(
        stored["tag"],
        _dict(stored["keys"]),
        block=None if block is None else _block(block),
        bases=stored.get("bases", []),
        settings=_dict(stored.get("settings", {})),
        starts={key: Start(*start) for key, start in _dict(stored.get("starts", {})).items()},
        is_version_1=stored.get("from_version_1", False),
    )


def _block(stored: dict[str, Any]) -> SavedBlock:
    return SavedBlock(_dict(stored["guesses"]), [Setting(**_dict(each)) for each in stored["set"]])


_DECODERS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "float": lambda stored: float(stored["text"]),
    "tuple": lambda stored: tuple(decode(stored["items"])),
    "set": lambda stored: set(decode(stored["items"])),
    "deque": lambda stored: deque(decode(stored["items"]), stored["limit"]),
    "dict": lambda stored: _dict(stored["items"]),
    "array": _array,
    "generator": lambda stored: Saved("generator", decode(stored["state"]), "generator"),
    "enum": lambda stored: Saved(stored["tag"], {"name": stored["name"]}, "enum"),
    "record": lambda stored: Saved(stored["tag"], _dict(stored["keys"]), "record"),
    "object": _object,
}
