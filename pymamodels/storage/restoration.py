"""Put encoded state back into objects that the user's own code has built.

Nothing that a file names is ever imported or called.
"""

import sys
from collections import deque
from collections.abc import Callable, Mapping
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pymamodels.errors import InputError
from pymamodels.storage.blocks import BlockValues
from pymamodels.storage.encoding import ARRAY_TYPES, class_name, field_names, remembered_names

MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
"""What decoding raises for a file that has the right checksum and the wrong structure."""


class Mismatch(InputError):
    """The saved state belongs to an object that was built differently."""


class Restoration:
    """Decodes saved state against live objects, which stay unchanged until `apply`."""

    def __init__(self) -> None:
        self._changes: list[Callable[[], None]] = []
        self._user_modules: set[str] = set()

    def apply(self) -> None:
        for change in self._changes:
            change()

    def decode(self, saved: Any, live: Any = None, where: str = "state") -> Any:
        """Return the value that `saved` encodes. `live` is what now stands in its place."""
        if isinstance(saved, list):
            return self._list(saved, live, where)
        kind = saved["type"] if isinstance(saved, dict) else None
        if hasattr(type(live), "remembered") and kind != "object":
            raise Mismatch(f"{where} is now a {type(live).__name__}, and was none")
        if kind is None:
            return saved
        decoders: dict[str, Callable[[], Any]] = {
            "float": lambda: float(saved["text"]),
            "enum": lambda: self._class(saved["class"], live).__members__[saved["name"]],
            "tuple": lambda: tuple(self._list(saved["items"], live, where)),
            "set": lambda: set(self._list(saved["items"], None, where)),
            "deque": lambda: self._deque(saved, live, where),
            "dict": lambda: self._dict(saved["items"], live, where),
            "array": lambda: self._array(saved),
            "generator": lambda: self._generator(saved, live),
            "record": lambda: self._record(saved, live, where),
            "object": lambda: self._holder(saved, live, where),
        }
        return decoders[kind]()

    def _list(self, items: list[Any], live: Any, where: str) -> list[Any]:
        peers = dict(enumerate(live)) if isinstance(live, list | tuple | deque) else {}
        return [self.decode(item, peers.get(at), where) for at, item in enumerate(items)]

    def _deque(self, saved: dict[str, Any], live: Any, where: str) -> deque[Any]:
        if isinstance(live, deque) and live.maxlen != saved["limit"]:
            raise Mismatch(f"{where} kept {saved['limit']} entries, and now keeps {live.maxlen}")
        return deque(self._list(saved["items"], live, where), saved["limit"])

    def _dict(self, saved: Any, live: Any, where: str) -> dict[Any, Any]:
        peers = live if isinstance(live, Mapping) else {}
        pairs = saved.items() if isinstance(saved, dict) else saved
        items = ((self.decode(key), item) for key, item in pairs)
        return {key: self.decode(item, peers.get(key), f"{where}[{key!r}]") for key, item in items}

    def _array(self, saved: dict[str, Any]) -> Any:
        if saved["dtype"] not in ARRAY_TYPES.values():
            raise ValueError(f"arrays of {saved['dtype']} are not stored")
        return np.array(self.decode(saved["items"]), saved["dtype"]).reshape(saved["shape"])

    def _generator(self, saved: dict[str, Any], live: Any) -> np.random.Generator:
        # In place, because several objects may draw from one generator.
        generator = live if isinstance(live, np.random.Generator) else np.random.default_rng()
        state = self.decode(saved["state"])
        type(generator.bit_generator)().state = state  # A trial, which refuses a bad state.
        self._changes.append(partial(setattr, generator.bit_generator, "state", state))
        return generator

    def _record(self, saved: dict[str, Any], live: Any, where: str) -> Any:
        kind = self._class(saved["class"], live)
        fields = self._fields(saved, field_names(kind), live, where)
        if issubclass(kind, tuple):
            return tuple.__new__(kind, fields.values())
        record = object.__new__(kind)
        for name, value in fields.items():
            object.__setattr__(record, name, value)
        return record

    def _holder(self, saved: dict[str, Any], live: Any, where: str) -> Any:
        if type(live).__name__ != saved["class"]:
            raise Mismatch(f"{where} was a {saved['class']}, and is now a {type(live).__name__}")
        self._user_modules.add(type(live).__module__)
        for name, value in self._fields(saved, remembered_names(live), live, where).items():
            if value is not getattr(live, name, ...):
                self._changes.append(partial(setattr, live, name, value))
        # A migration drops the values of a block whose layout has changed.
        if isinstance(live, BlockData) and "block" in saved:
            block, values = BlockValues(live), self.decode(saved["block"])
            if other := block.difference(values):
                raise Mismatch(f"{where} differs in {other}, as with another horizon or grid")
            self._changes.append(block.loader(values))
        return live

    def _fields(
        self, saved: dict[str, Any], names: list[str], live: Any, where: str
    ) -> dict[str, Any]:
        if different := set(names) ^ set(saved["fields"]):
            raise Mismatch(f"{where} differs in the attributes {', '.join(sorted(different))}")
        return {
            name: self.decode(saved["fields"][name], getattr(live, name, None), f"{where}.{name}")
            for name in names
        }

    def _class(self, name: str, live: Any) -> Any:
        """An enum or record: the live value's, the toolkit's, or one beside a restored class."""
        module, _, member = name.partition(":")
        kind: Any = type(live)
        is_known = module.startswith("pymamodels.") or module in self._user_modules
        if class_name(kind) != name and is_known and module in sys.modules:
            kind = vars(sys.modules[module]).get(member)
        is_data = isinstance(kind, type) and (issubclass(kind, Enum) or field_names(kind))
        if not is_data or class_name(kind) != name:
            raise Mismatch(f"it holds a {name}, which is not a record that is in use here")
        return kind
