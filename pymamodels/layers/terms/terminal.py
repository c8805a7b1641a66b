"""A cost and limits at the end of a horizon."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pyomo.environ as pyo

from pymamodels.checks import check_mapping, check_names, sides
from pymamodels.errors import InputError
from pymamodels.layers.staged import LIMIT_WEIGHT, StagedBlock
from pymamodels.layers.terms.limits import NEGLIGIBLE
from pymamodels.layers.values import settable


class _End(dict[Any, Any]):
    """The signals at a node by name, which also answers to the model's own components."""

    def __init__(self, layer: StagedBlock, node: Any) -> None:
        super().__init__(layer.signals_at(node))
        self._point, self._source = layer.stage_at[node].points[-1], layer.process.source

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self._point.build(self._source.node("terminal_cost", key))
        check_names("terminal_cost", [key], self)
        return super().__getitem__(key)


def terminal_costs(layer: StagedBlock, function: Any) -> dict[Any, Any]:
    """The user's terminal cost at each of the layer's ends."""
    if function is None:
        return {}
    if not callable(function):
        raise InputError('terminal_cost: pass a function, such as lambda end: end["x"] ** 2.')
    try:
        return {
            end: sum(weight * function(_End(layer, node)) for node, weight in layer.endings(end))
            for end in layer.ends
        }
    except TypeError as error:
        raise InputError(
            f"terminal_cost: {str(error).splitlines()[0].rstrip('.')}. It takes one mapping of "
            "Pyomo objects and returns an expression, so use pyomo.environ's exp and log."
        ) from error


def add_terminal_limits(layer: StagedBlock, limits: Mapping[str, Any] | None) -> Any:
    """Add `terminal_limit[name, side]`, which holds at each end. Returns the exact penalty."""
    sizes, edges = layer.signal_sizes(), dict[tuple[str, str], float]()
    for name, given in check_mapping("terminal_limits", limits, sizes).items():
        lower, upper = sides(setting := f"terminal_limits[{name!r}]", given)
        if not lower <= upper:
            raise InputError(f"{setting}: the sides of {given!r} cross. Pass (lower, upper).")
        edges |= {(name, "lower"): lower, (name, "upper"): upper}
    edges = {key: limit for key, limit in edges.items() if math.isfinite(limit)}
    layer.terminal_limit = pyo.Param(list(edges), initialize=edges, mutable=True)
    weight = settable(value=LIMIT_WEIGHT * layer.sampled.scales.cost)
    layer.add_component(layer.terminal_weight_name, weight)
    slacks = []
    for node in layer.ends if edges else ():
        block = layer.stage_at[node].block
        endings = [(layer.signals_at(each), share) for each, share in layer.endings(node)]
        block.terminal_slack = pyo.Var(list(edges), bounds=(0, None), initialize=0.0)
        block.ends_within = pyo.Constraint(list(edges))
        for name, side in edges:
            limit = layer.terminal_limit[name, side]
            above = sum(share * (signals[name] - limit) for signals, share in endings) / sizes[name]
            outside = above if side == "upper" else -above
            block.ends_within[name, side] = outside <= block.terminal_slack[name, side]
        slacks += block.terminal_slack.values()
    return layer.cost_growth * weight * sum(slacks)


def broken_terminal_limits(layer: StagedBlock) -> Iterator[tuple[float, Any, str]]:
    """Where the solution needs a slack: its share of the signal's scale, the node and the name."""
    for node in layer.ends if layer.component("terminal_limit") else ():
        for (name, _), slack in layer.stage_at[node].block.terminal_slack.items():
            if slack.value > NEGLIGIBLE:
                yield slack.value, node, name
