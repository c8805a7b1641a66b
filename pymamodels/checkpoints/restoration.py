"""Put saved state back into objects that the user's own code has built.

Nothing that a file names is ever imported or called.
"""

import dataclasses
import math
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pymamodels.checks import listing
from pymamodels.storage.blocks import BlockLoader, Change
from pymamodels.storage.declarations import (
    defining_settings,
    field_names,
    is_holder,
    is_toolkit,
    lineage,
    remembered_keys,
    tags_of,
)
from pymamodels.storage.encoding import encode
from pymamodels.storage.saved import Mismatch, Saved, decode
from pymamodels.storage.starts import noted_starts

_SAME_START = 1e-4  # Starts are derived from solves, and an edit changes more than this.
_RENAMED = " (a renamed class declares stored_as = {!r})"
_OVERRIDDEN = (
    "{}: the saved values of {} replace those that your code gives. To change them, set them "
    "after loading."
)
_EDITED = "{}: {} had changed during the run, and follows your edited settings."
_LOST = "{}: what was set on {} has no place in the block, and is left out."


class Restoration:
    """Fits saved state to live objects, which stay unchanged until `apply`.

    Args:
        is_fresh: Whether the objects are as the user's code has built them, and have not run.

    Attributes:
        notes: Where the file and the code disagree, and which of them was followed.
    """

    def __init__(self, is_fresh: bool) -> None:
        self.notes: list[str] = []
        self._is_fresh = is_fresh
        self._changes: list[Change] = []
        self._block_changes: list[Change] = []
        self._user_modules: set[str] = set()
        self._classes: dict[tuple[str, ...], type] = {}

    def apply(self) -> None:
        """Make every change, or none."""
        changes = self._block_changes + self._changes  # First those that Pyomo may refuse.
        for done, (change, value, _) in enumerate(changes):
            try:
                change(value)
            except BaseException as error:
                # Pyomo sets a parameter before it checks it, so the one that failed is undone too.
                for undo, _, before in reversed(changes[: done + 1]):
                    with suppress(Exception):
                        undo(before)
                if isinstance(error, ValueError) and done < len(self._block_changes):
                    raise Mismatch(" ".join(str(error).split())) from error
                raise

    def fit(self, saved: Any, live: Any, where: str) -> Any:
        """The value to put where `live` stands."""
        if isinstance(saved, Saved) and saved.kind == "object":
            return self._holder(saved, live, where)
        if is_holder(live):
            raise Mismatch(f"{where} is now a {type(live).__name__}, and was none")
        if isinstance(saved, Saved):
            fits = {"generator": self._generator, "enum": self._member, "record": self._record}
            return fits[saved.kind](saved, live, where)
        if isinstance(saved, dict):
            peers = live if isinstance(live, Mapping) else {}
            items = ((self.fit(key, None, where), item) for key, item in saved.items())
            return {key: self.fit(item, peers.get(key), f"{where}[{key!r}]") for key, item in items}
        if type(saved) not in (list, tuple, set, deque):
            return saved
        peers = dict(enumerate(live)) if isinstance(live, list | tuple | deque) else {}
        fitted = [self.fit(item, peers.get(at), where) for at, item in enumerate(saved)]
        if isinstance(saved, deque):
            return deque(fitted, (live if isinstance(live, deque) else saved).maxlen)
        return type(saved)(fitted)

    def _holder(self, saved: Saved, live: Any, where: str) -> Any:
        kinds = lineage(type(live))
        is_heir = any(saved.tag in tags_of(kind) for kind in kinds)
        if not is_heir and not set(saved.bases) & set(tags_of(type(live))):
            hint = "" if is_toolkit(type(live)) or live is None else _RENAMED.format(saved.tag)
            raise Mismatch(f"{where} was a {saved.tag}, and is now a {type(live).__name__}{hint}")
        self._user_modules |= {kind.__module__ for kind in type(live).__mro__}
        if hasattr(type(live), "upgrade_state"):
            live.upgrade_state(saved)
        self._check_settings(saved, live, where)
        if isinstance(live, BlockData):
            self._block(saved, live, where)
        keys = remembered_keys(type(live))
        if dropped := [key for key in saved.values if key not in keys]:
            self.notes.append(f"{where} does not remember {listing(dropped)}, which is left out.")
        values = dict(saved.rebuilt)
        for key, name in keys.items():
            if key in saved:
                self._check_start(saved, live, key, where)
                present = values.get(name, getattr(live, name, None))
                values[name] = self.fit(saved[key], present, f"{where}.{key}")
        for name, value in values.items():
            if value is not (before := getattr(live, name, None)) or not hasattr(live, name):
                self._changes.append((partial(setattr, live, name), value, before))
        return live

    def _check_settings(self, saved: Saved, live: Any, where: str) -> None:
        for name, now in defining_settings(live).items():
            if name in saved.settings and _differ(was := saved.settings[name], decode(encode(now))):
                shown = f" {was!r}, and is {now!r}" if isinstance(was, str | int | float) else ""
                raise Mismatch(f"{where} has learned while its {name} was{shown or ' different'}")

    def _check_start(self, saved: Saved, live: Any, key: str, where: str) -> None:
        was, now = saved.starts.get(key), noted_starts(live).get(key)
        if now is None:
            return
        kind = type(live)
        owners = [base for base in lineage(kind) if is_toolkit(base)]
        is_fixed_in_size = bool(owners) and key in remembered_keys(owners[0])
        if was is None and saved.is_version_1 and is_fixed_in_size and 0 not in now.shape:
            was = now._replace(shape=list(np.shape(saved[key])))
        if was is None:
            return
        if was.shape != now.shape and is_fixed_in_size:
            raise Mismatch(
                f"{where}.{key} had the shape {was.shape} and has {now.shape}, as with another "
                "period, window or disturbance model"
            )
        if was.shape != now.shape or not math.isclose(was.total, now.total, rel_tol=_SAME_START):
            self.notes.append(
                f"A setting from which {where}.{key} starts was edited, but it goes on from the "
                "saved value."
            )

    def _block(self, saved: Saved, live: Any, where: str) -> None:
        is_warm = False
        if saved.block is not None:
            loader = BlockLoader(live, saved.block, self._is_fresh)
            self._block_changes += loader.changes
            is_warm = loader.is_warm
            for names, note in (
                (loader.overridden, _OVERRIDDEN),
                (loader.edited, _EDITED),
                (loader.lost, _LOST),
            ):
                if names:
                    self.notes.append(note.format(where, listing(sorted(names))))
        if not is_warm:
            cold = {"is_warm": False, "multipliers": np.empty(0)}
            saved.values |= {key: value for key, value in cold.items() if key in saved}

    def _generator(self, saved: Saved, live: Any, where: str) -> np.random.Generator:
        # In place, because several objects may draw from one generator.
        generator = live if isinstance(live, np.random.Generator) else np.random.default_rng()
        bits = generator.bit_generator
        self._changes.append((partial(setattr, bits, "state"), saved.values, bits.state))
        return generator

    def _member(self, saved: Saved, live: Any, where: str) -> Any:
        return self._class(saved, live).__members__[saved["name"]]

    def _record(self, saved: Saved, live: Any, where: str) -> Any:
        kind = self._class(saved, live)
        names, values = field_names(kind), _defaults(kind)
        if dropped := [key for key in saved.values if key not in names]:
            self.notes.append(f"{where} has no {listing(dropped)}, which is left out.")
        for name in names:
            if name in saved:
                values[name] = self.fit(saved[name], getattr(live, name, None), f"{where}.{name}")
            elif name not in values:
                if not isinstance(live, kind):
                    raise Mismatch(f"{where} was saved without {name}, which has no default")
                values[name] = getattr(live, name)
        if issubclass(kind, tuple):
            return tuple.__new__(kind, [values[name] for name in names])
        record = object.__new__(kind)
        for name in names:
            object.__setattr__(record, name, values[name])
        return record

    def _class(self, saved: Saved, live: Any) -> Any:
        """An enum or record: the live value's, one beside a restored class, or the toolkit's."""
        if _is_class_of(type(live), saved):
            return type(live)
        stored = {saved["name"]} if saved.kind == "enum" else set(saved.values)
        if (search := (saved.kind, saved.tag, *sorted(stored))) not in self._classes:
            found = [kind for kind in self._classes_in_use() if _is_class_of(kind, saved)]
            if not found:
                raise Mismatch(f"it holds a {saved.tag}, which is not a record that is in use here")

            def misfit(kind: Any) -> tuple[int, int]:
                names = set(kind.__members__ if saved.kind == "enum" else field_names(kind))
                return len(stored - names), len(names - stored)

            self._classes[search] = min(found, key=misfit)
        return self._classes[search]

    def _classes_in_use(self) -> Iterator[type]:
        toolkit = sorted(name for name in list(sys.modules) if name.startswith("pymamodels."))
        for name in (*sorted(self._user_modules.difference(toolkit)), *toolkit):
            members = vars(sys.modules[name]).values() if name in sys.modules else ()
            yield from (each for each in list(members) if isinstance(each, type))


def _is_class_of(kind: type, saved: Saved) -> bool:
    if saved.tag not in tags_of(kind):
        return False
    return issubclass(kind, Enum) if saved.kind == "enum" else bool(field_names(kind))


def _defaults(kind: type) -> dict[str, Any]:
    if not dataclasses.is_dataclass(kind):
        return dict(getattr(kind, "_field_defaults", {}))
    defaults = {}
    for field in dataclasses.fields(kind):
        if field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
        elif field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
    return defaults


def _differ(was: Any, now: Any) -> bool:
    """Compare two decoded values. Numbers that were derived may differ in their last digits."""
    if isinstance(was, Saved) and isinstance(now, Saved):
        return was.tag != now.tag or _differ(was.values, now.values)
    if isinstance(was, dict) and isinstance(now, dict):
        return was.keys() != now.keys() or any(_differ(was[key], now[key]) for key in was)
    if isinstance(was, list | tuple) and isinstance(now, list | tuple):
        return len(was) != len(now) or any(map(_differ, was, now))
    if isinstance(was, float | np.ndarray) and isinstance(now, int | float | np.ndarray):
        is_alike = np.shape(was) == np.shape(now)
        return not (is_alike and np.allclose(was, now, _SAME_START, 0.0, equal_nan=True))
    return type(was) is not type(now) or bool(was != now)
