"""What a class declares about its place in a checkpoint.

`remembered` names the attributes that change during a run. Each is stored under a key: its name
without leading underscores, or the key that a dict `{key: attribute}` gives it.

`stored_as` is the class's tag, by default its name. A tuple adds the tags that it also reads.

`learned_under` names the settings that give the state its meaning. They must be as in the file.

`upgrade_state(saved)` edits the `Saved` state before it is put back.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any


def is_holder(value: Any) -> bool:
    return hasattr(type(value), "remembered")


def is_toolkit(kind: type) -> bool:
    return kind.__module__.startswith("pymamodels.")


def tags_of(kind: type) -> tuple[str, ...]:
    """The tag that a class is written under, and then the others that it reads."""
    declared = vars(kind).get("stored_as")
    if isinstance(declared, tuple):
        return declared
    return (declared if isinstance(declared, str) else kind.__name__,)


def lineage(kind: type) -> list[type]:
    """The class, and the bases that it stands in for: up to the toolkit's own that it extends."""
    kinds = []
    for base in kind.__mro__:
        if base is kind or hasattr(base, "remembered"):
            kinds.append(base)
            if is_toolkit(base):
                break
    return kinds


def remembered_keys(kind: type) -> dict[str, str]:
    """The attribute under each key, for a class and its bases."""
    chosen: dict[str, str] = {}
    names: list[str] = []
    for base in reversed(kind.__mro__):
        declared = vars(base).get("remembered", ())
        if isinstance(declared, Mapping):
            chosen |= declared
        else:
            names += declared
    plain = default_keys(name for name in names if name not in chosen.values())
    return plain | chosen


def default_keys(names: Iterable[str]) -> dict[str, str]:
    """Each name under its key. Of two that differ only in underscores, the later keeps them."""
    keys: dict[str, str] = {}
    for name in dict.fromkeys(names):
        if (key := name.lstrip("_")) in keys:
            key = name if name not in keys else f"{name}_"
        keys[key] = name
    return keys


def defining_settings(holder: Any) -> dict[str, Any]:
    """The values of what a holder's class and its bases list in `learned_under`."""
    names = (name for base in type(holder).__mro__ for name in vars(base).get("learned_under", ()))
    return {name: getattr(holder, name) for name in names}


def field_names(kind: type) -> list[str]:
    """The fields of a dataclass or a named tuple. Any other class has none."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ())) if issubclass(kind, tuple) else []
