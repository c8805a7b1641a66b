"""Turn what an object remembers into plain JSON values.

Every value that JSON lacks becomes an object with a "type".
"""

import math
from collections import deque
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pymamodels.errors import InputError
from pymamodels.storage.blocks import read_block
from pymamodels.storage.declarations import (
    defining_settings,
    field_names,
    is_holder,
    lineage,
    remembered_keys,
    tags_of,
)
from pymamodels.storage.starts import noted_starts

ARRAY_TYPES = {"f": "float64", "i": "int64", "u": "uint64", "b": "bool"}


def encode(value: Any, where: str = "state") -> Any:
    """Return `value` as JSON. `where` names it in an error."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {"type": "float", "text": str(value)}
    if isinstance(value, Enum):
        return {"type": "enum", "tag": tags_of(type(value))[0], "name": value.name}
    if isinstance(value, np.number | np.bool_):
        return encode(value.item())
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, list):
        return [encode(item, where) for item in value]
    if isinstance(value, BlockData) or is_holder(value):
        return _holder(value, where)
    if names := field_names(type(value)):
        fields = {name: encode(getattr(value, name), f"{where}.{name}") for name in names}
        return {"type": "record", "tag": tags_of(type(value))[0], "keys": fields}
    return _container(value, where)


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
    tag, *bases = (tags_of(kind)[0] for kind in lineage(type(holder)))
    values = {key: getattr(holder, name) for key, name in remembered_keys(type(holder)).items()}
    starts = {key: list(start) for key, start in noted_starts(holder).items()}
    optional = {
        "bases": bases,
        "settings": _each(defining_settings(holder), where),
        "starts": _each(starts, where),
        "block": isinstance(holder, BlockData) and _block(holder, where),
    }
    stored = {"type": "object", "tag": tag, "keys": _each(values, where)}
    return stored | {name: part for name, part in optional.items() if part}


def _block(block: Any, where: str) -> dict[str, Any]:
    saved = read_block(block)
    settings = [_each(vars(setting), where) for setting in saved.settings]
    return {"guesses": _each(saved.guesses, where), "set": settings}


def _each(values: Mapping[str, Any], where: str) -> dict[str, Any]:
    return {key: encode(value, f"{where}.{key}") for key, value in values.items()}
