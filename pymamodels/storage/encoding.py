"""Turn what an object remembers into plain JSON values.

A stateful class names its changing attributes in `remembered`. Every value that JSON lacks
becomes an object with a "type".
"""

import dataclasses
import math
from collections import deque
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pymamodels.errors import InputError
from pymamodels.storage.blocks import BlockValues

ARRAY_TYPES = {"f": "float64", "i": "int64", "u": "uint64", "b": "bool"}


def encode(value: Any, where: str = "state") -> Any:
    """Return `value` as JSON. `where` names it in an error."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {"type": "float", "text": str(value)}
    if isinstance(value, Enum):
        return {"type": "enum", "class": class_name(type(value)), "name": value.name}
    if isinstance(value, np.number | np.bool_):
        return encode(value.item())
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, list):
        return [encode(item, where) for item in value]
    if isinstance(value, BlockData) or hasattr(type(value), "remembered"):
        return _holder(value, where)
    if names := field_names(type(value)):
        fields = {name: encode(getattr(value, name), f"{where}.{name}") for name in names}
        return {"type": "record", "class": class_name(type(value)), "fields": fields}
    return _container(value, where)


def remembered_names(holder: Any) -> list[str]:
    """The attributes that `holder`'s class and its bases declare."""
    bases = reversed(type(holder).__mro__)
    return list(dict.fromkeys(name for base in bases for name in vars(base).get("remembered", ())))


def field_names(kind: type) -> list[str]:
    """The fields of a dataclass or a named tuple. Any other class has none."""
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ())) if issubclass(kind, tuple) else []


def class_name(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _container(value: Any, where: str) -> dict[str, Any]:
    if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_TYPES:
        flat, dtype = value.ravel().tolist(), ARRAY_TYPES[value.dtype.kind]
        items = flat if np.isfinite(value).all() else encode(flat)
        return {"type": "array", "dtype": dtype, "shape": list(value.shape), "items": items}
    if isinstance(value, np.random.Generator):
        return {"type": "generator", "state": encode(value.bit_generator.state)}
    if isinstance(value, tuple | set):
        kind = "tuple" if isinstance(value, tuple) else "set"
        return {"type": kind, "items": encode(list(value), where)}
    if isinstance(value, deque):
        return {"type": "deque", "limit": value.maxlen, "items": encode(list(value), where)}
    if isinstance(value, Mapping):
        items = {key: encode(item, f"{where}[{key!r}]") for key, item in value.items()}
        if all(isinstance(key, str) for key in items):
            return {"type": "dict", "items": items}
        return {"type": "dict", "items": [[encode(key), item] for key, item in items.items()]}
    raise InputError(
        f"{where}: a checkpoint cannot hold this {type(value).__name__}. Give its class a "
        "`remembered` tuple that names the attributes which change during a run."
    )


def _holder(holder: Any, where: str) -> dict[str, Any]:
    names = remembered_names(holder)
    fields = {name: encode(getattr(holder, name), f"{where}.{name}") for name in names}
    saved = {"type": "object", "class": type(holder).__name__, "fields": fields}
    if isinstance(holder, BlockData):
        saved["block"] = encode(BlockValues(holder).read(), where)
    return saved
