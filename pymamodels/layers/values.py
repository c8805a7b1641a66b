"""Arrays into and out of Pyomo components."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pymamodels.checks import Array
from pymamodels.internals import (
    members_in_order,
    members_of,
    set_variables,
    store_values,
    stored_value,
    variables_in,
)
from pymamodels.solver.evaluation import value_of

_NUMBERS = {float, int, np.float64}


def settable(*indices: Iterable[Any], value: ArrayLike = 0.0) -> Any:
    """A mutable `Param` over the given indices; `value` is broadcast to their shape."""
    lists = [list(index) for index in indices]
    values = np.broadcast_to(np.asarray(value, dtype=float), [len(each) for each in lists])
    if not lists:
        return pyo.Param(mutable=True, initialize=float(values), within=pyo.Any)
    keys = lists[0] if len(lists) == 1 else product(*lists)
    initial = dict(zip(keys, values.ravel().tolist(), strict=True))
    return pyo.Param(*lists, mutable=True, initialize=initial, within=pyo.Any)


def assign(component: Any, values: ArrayLike) -> None:
    """Set every member of a `Param` or `Var` from an array, in the order of its index."""
    numbers = np.asarray(values, dtype=float).ravel().tolist()
    if component.ctype is pyo.Var:
        set_variables(members_in_order(component), numbers)
    else:
        # `set_value` would check each number against the domain, which `settable` leaves open.
        store_values(members_of(component), numbers)


def values_of(members: Any) -> Array:
    """The values of an indexed component or of a mapping of Pyomo objects, as an array."""
    listed = list(members_in_order(members))
    # Most are variables or parameters with a number, which need no evaluation.
    with suppress(AttributeError):
        stored = list(map(stored_value, listed))
        if _NUMBERS.issuperset(map(type, stored)):
            return np.array(stored, dtype=float)
    return np.array([value_of(member) for member in listed], dtype=float)


def with_open_sides(sides: ArrayLike) -> Array:
    """Lower sides in one row and upper ones in another, with an infinity for each None or NaN."""
    rows = np.asarray(sides, dtype=float)
    return np.where(np.isnan(rows), [[-np.inf], [np.inf]], rows)


def row_of(component: Any, index: Any, names: Iterable[str]) -> dict[str, Any]:
    """The members `component[index, name]`, by name."""
    return {name: component[index, name] for name in names}


def keep_values(block: Any) -> Callable[[], None]:
    """A function that gives a block's variables their present values again."""
    variables = variables_in(block)
    return partial(set_variables, variables, list(map(stored_value, variables)))
