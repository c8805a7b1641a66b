"""A digest of Python objects that is the same in every process, and changes with their code.

Pickles will not do: they hold file names and object identities, which change with each restart of
a notebook's kernel.
"""

import hashlib
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

# These may be installed from a checkout, and are not the user's code for that.
_LIBRARIES = ("pymamodels", "pyomo", "idaes", "numpy", "scipy", "pandas", "casadi")


def fingerprint(value: Any) -> str:
    """Follows functions into the globals and closures that they use, as far as a user wrote them.

    What cannot be followed gets a digest that matches no other, so nothing stale is ever reused.
    """
    digest = hashlib.sha256()
    try:
        for token in _tokens(value, {}):
            digest.update(f"{len(token)}:{token}".encode(errors="replace"))
    except (TypeError, RecursionError):
        return uuid.uuid4().hex[:16]
    return digest.hexdigest()[:16]


def _tokens(value: Any, seen: dict[int, tuple[int, Any]]) -> Iterator[str]:
    if value is None or isinstance(value, int | float | complex | str | bytes):
        yield repr(value)
    elif isinstance(value, set | frozenset):
        yield from ["set", *sorted(map(fingerprint, value))]
    elif isinstance(value, tuple):
        yield f"tuple {len(value)}"
        for each in value:
            yield from _tokens(each, seen)
    elif id(value) in seen:
        yield f"seen {seen[id(value)][0]}"
    else:
        # The object is kept, so that its id goes to no other.
        seen[id(value)] = len(seen), value
        yield from _tokens((type(value).__name__, *_parts(value)), seen)


def _parts(value: Any) -> tuple[Any, ...]:
    if isinstance(value, Mapping):
        return tuple(value.items())
    if isinstance(value, list):
        return tuple(value)
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, ModuleType):
        return (value.__name__,)
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, property):
        return (value.fget,)
    if isinstance(value, staticmethod | classmethod) or hasattr(value, "cache_info"):
        return (value.__wrapped__,)
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return (reduced,)
    return tuple(tuple(part) if isinstance(part, Iterator) else part for part in reduced)


def _class_parts(kind: type) -> tuple[Any, ...]:
    if is_library(kind.__module__):
        return kind.__module__, kind.__qualname__
    members = [
        (name, member)
        for name, member in vars(kind).items()
        if not name.startswith(("__", "_abc")) or name in ("__init__", "__call__", "__post_init__")
    ]
    return *kind.__bases__, *members


def _function_parts(function: FunctionType) -> tuple[Any, ...]:
    parts: list[Any] = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The variable has no value yet.
            parts.append(cell.cell_contents)
    if not is_library(function.__module__):
        parts += _used(function.__globals__, sorted(set(_names(function.__code__))))
    return tuple(parts)


def _used(members: Mapping[str, Any], names: list[str]) -> Iterator[Any]:
    for name in names:
        if name in members:
            yield (member := members[name])
            if isinstance(member, ModuleType) and not is_library(member.__name__):
                yield from _used(vars(member), [other for other in names if other != name])


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def is_library(module: str | None) -> bool:
    """Whether a module belongs to Python or to an installed package, and not to the user."""
    top = (module or "__main__").partition(".")[0]
    if top == "__main__":
        return False
    file = getattr(sys.modules.get(module or top), "__file__", None) or ""
    installed = "site-packages" in file or "dist-packages" in file
    return installed or top in _LIBRARIES or top in sys.stdlib_module_names
