"""Gather a process's limits from bounds, inequalities and the `limits` argument."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.core.expr.visitor import identify_mutable_parameters

from pymamodels.checks import check_mapping, number
from pymamodels.errors import InputError
from pymamodels.modeling.families import Family
from pymamodels.modeling.problems import Problems
from pymamodels.modeling.statements import Relation
from pymamodels.modeling.symbols import Symbols

Bounds = tuple[float, float]
UNBOUNDED: Bounds = (-math.inf, math.inf)


def merge_limits(
    nodes: Mapping[str, int],
    bounds: Mapping[int, Bounds],
    inequalities: Mapping[str, Relation],
    given: Any,
    problems: Problems,
) -> dict[str, tuple[int, Bounds]]:
    """The node and the limits of each limited quantity, by name.

    Args:
        nodes: All that can be limited, by name. The last name of a node is the one used.
        bounds: The variables' bounds that count as limits, by node.
        inequalities: The model's path constraints, which narrow those bounds.
        given: The user's `limits`, which replace either.
        problems: Gains what is wrong with them.
    """
    merged = dict(bounds)
    for relation in inequalities.values():
        lower, upper = merged.get(relation.node, UNBOUNDED)
        merged[relation.node] = (max(lower, relation.lower), min(upper, relation.upper))
    named = {name: relation.node for name, relation in inequalities.items()} | dict(nodes)
    for entry in [{k: v} for k, v in given.items()] if isinstance(given, Mapping) else [given]:
        with problems.noted():
            for name, pair in check_mapping("limits", entry, named).items():
                merged[named[name]] = _override(name, pair, merged.get(named[name], UNBOUNDED))
    name_of = {node: name for name, node in named.items()}
    for node, (lower, upper) in merged.items():
        if lower > upper:
            crossing = f"model: the limits of {name_of[node]}, {lower:g} and {upper:g}, cross."
            problems.add(InputError(f"{crossing} Check its bounds and the inequalities on it."))
    return {name_of[node]: (node, pair) for node, pair in merged.items() if pair != UNBOUNDED}


def check_bounds(family: Family, symbols: Symbols, changing: Mapping[str, Family]) -> None:
    """Refuse bounds that differ in time, or that follow one of the `changing` quantities."""
    if not family.last.is_variable_type():
        return
    if family.bounds_change_with_time:
        raise InputError(
            f"model: the bounds of {family.name} change with time, which would be wrong in a "
            "receding horizon. Write an inequality with a Param that is under disturbances=."
        )
    sides = [side for side in (family.last.lower, family.last.upper) if side is not None]
    leaves = (leaf for side in sides for leaf in identify_mutable_parameters(side))
    used = {symbols.timeline.locate(leaf)[0] for leaf in leaves}
    for name, other in changing.items():
        if other.name in used:
            raise InputError(
                f"model: a bound of {family.name} follows {name}, but bounds are read only once. "
                "Write it as an inequality Constraint."
            )


def _override(name: str, pair: Any, bounds: Bounds) -> Bounds:
    """Replace the sides of `bounds` that `pair` gives."""
    setting = f"limits[{name!r}]"
    sides = list(pair) if isinstance(pair, Iterable) and not isinstance(pair, str) else []
    if len(sides) != 2:
        raise InputError(f"{setting}: got {pair!r}. Pass (lower, upper); None keeps a side.")
    lower, upper = (
        old if new is None else number(setting, new) for new, old in zip(sides, bounds, strict=True)
    )
    if not lower < upper:
        raise InputError(f"{setting}: {lower:g} is not below {upper:g}. Pass (lower, upper).")
    return lower, upper
