"""A digest of Python objects that is the same in every process, and changes with their code.

Pickles will not do: they hold file names and object identities, which change with each restart of
a notebook's kernel.
"""

import hashlib
import os
import sys
import uuid
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

# These may be installed from a checkout, and are not the user's code for that.
LIBRARIES = ("pymamodels", "pyomo", "idaes", "numpy", "scipy", "pandas", "casadi")
_DEEPEST = 100_000  # A proxy may make up a new part whenever it is asked for one.


def fingerprint(value: Any) -> str:
    """Follows functions into the globals and closures that they use, as far as a user wrote them.

    What cannot be followed gets a digest that matches no other, so nothing stale is ever reused.
    """
    found = survey(value)
    return found.digest if found.is_whole else uuid.uuid4().hex[:16]


class Survey(NamedTuple):
    """What can be reached from an object.

    Attributes:
        digest: Of all that could be followed.
        is_whole: False if something could not, such as an open file or a lock.
        texts: The strings and paths, of which some may name a data file.
    """

    digest: str
    is_whole: bool
    texts: set[str]


def survey(root: Any) -> Survey:
    """Walks with a list of its own, since a model's expressions may be deeper than the stack."""
    digest, is_whole, texts = hashlib.sha256(), True, set[str]()
    waiting, seen = [(root, 0)], dict[int, tuple[int, Any]]()
    while waiting:
        (value, depth), parts = waiting.pop(), tuple[Any, ...]()
        if depth > _DEEPEST:
            return Survey(uuid.uuid4().hex[:16], False, texts)
        if isinstance(value, str | PurePath):
            texts.add(str(value))
        if isinstance(value, bytes):
            token = hashlib.sha256(value).hexdigest()
        elif value is None or isinstance(value, int | float | complex | str):
            token = repr(value)
        elif isinstance(value, tuple):
            token, parts = f"tuple {len(value)}", value
        elif isinstance(value, set | frozenset):
            token, parts = f"set {len(value)}", tuple(sorted(value, key=repr))
        elif id(value) in seen:
            token = f"seen {seen[id(value)][0]}"
        else:
            # The object is kept, so that its id goes to no other.
            seen[id(value)] = len(seen), value
            try:
                parts = _parts(value)
            except Exception:  # An object refuses to be pickled with an error of its own choice.
                is_whole = False
            token = f"{type(value).__name__} {len(parts)}"
        digest.update(f"{len(token)}:{token}".encode(errors="replace"))
        waiting += [(part, depth + 1) for part in reversed(parts)]
    return Survey(digest.hexdigest()[:16], is_whole, texts)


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
        return value.__name__, *_module_data(value)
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


def _module_data(module: ModuleType) -> Iterator[tuple[str, Any]]:
    """A user's module of constants may be read in any way, such as by `getattr`."""
    if module.__name__ != "__main__" and not is_library(module.__name__):
        for name, member in vars(module).items():
            if not (name.startswith("_") or callable(member) or isinstance(member, ModuleType)):
                yield name, member


def _class_parts(kind: type) -> tuple[Any, ...]:
    if is_library(kind.__module__):
        return kind.__module__, kind.__qualname__
    members = [
        (name, member)
        for name, member in vars(kind).items()
        if not name.startswith(("__", "_abc")) or isinstance(member, FunctionType)
    ]
    return *kind.__bases__, *members


def _function_parts(function: FunctionType) -> tuple[Any, ...]:
    parts: list[Any] = [function.__code__, function.__defaults__, function.__kwdefaults__]
    enclosed = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            enclosed[name] = cell.cell_contents
    if is_library(function.__module__):
        return *parts, enclosed
    codes = list(_codes(function.__code__))
    names = sorted({*enclosed, *(name for code in codes for name in code.co_names)})
    parts += [vars(function), *_used(ChainMap(enclosed, function.__globals__), names)]
    if {"environ", "getenv"}.intersection(names):
        texts = [each for code in codes for each in code.co_consts if isinstance(each, str)]
        texts += [each for each in parts if isinstance(each, str)]
        parts += [(name, text) for name, text in sorted(os.environ.items()) if name in texts]
    return tuple(parts)


def _used(members: Mapping[str, Any], names: list[str]) -> Iterator[Any]:
    for name in names:
        if name in members and members[name] is not os.environ:
            yield (member := members[name])
            if isinstance(member, ModuleType) and not is_library(member.__name__):
                yield from _used(vars(member), [other for other in names if other != name])


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def is_library(module: str | None) -> bool:
    """Whether a module belongs to Python or to an installed package, and not to the user."""
    top = (module or "__main__").partition(".")[0]
    if top == "__main__":
        return False
    file = getattr(sys.modules.get(module or top), "__file__", None) or ""
    installed = "site-packages" in file or "dist-packages" in file
    return installed or top in LIBRARIES or top in sys.stdlib_module_names
