"""One member of a constraint, as relations between symbols that do not know their time."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pymamodels.errors import InputError
from pymamodels.modeling.symbols import Anchors, Symbols


class Relation(NamedTuple):
    """lower <= node <= upper. An equation has both at zero."""

    node: int
    lower: float = 0.0
    upper: float = 0.0

    @property
    def is_equation(self) -> bool:
        return self.lower == self.upper


class Statement(NamedTuple):
    """One member of a constraint. It has two relations if its two bounds can change."""

    relations: tuple[Relation, ...]
    steps: tuple[int, ...]
    source: Any


def say_the_same(symbols: Symbols, one: Statement, other: Statement) -> bool:
    """Whether both say the same. IDAES may have scaled an equation at some points only."""
    if one.relations == other.relations:
        return True
    relations = (*one.relations, *other.relations)
    if len(relations) != 2 or not all(each.is_equation for each in relations):
        return False
    guesses = symbols.guesses(*(each.node for each in relations))
    generator, ratios = np.random.default_rng(0), []
    for _ in range(4):
        point = {k: (v or 1.0) * generator.uniform(0.5, 1.5) for k, v in guesses.items()}
        above, below = (symbols.graph.evaluate(each.node, point) for each in relations)
        ratios.append(above / below if below else math.nan)
    return bool(ratios[0] and np.allclose(ratios, ratios[0], rtol=1e-12, atol=0))


def read_statement(
    symbols: Symbols, name: str, body: Any, sides: tuple[Any, Any], source: Any, anchors: Anchors
) -> Statement:
    """Read lower <= body <= upper, where `sides` holds those two, or None for an open side."""
    places = symbols.steps(body, *(side for side in sides if side is not None))
    places = {family: at - {0} if family in anchors else at for family, at in places.items()}
    steps = tuple(sorted(set().union(*places.values())))
    is_transition = symbols.timeline.kind == "discrete" and steps[1:] == tuple(
        step + 1 for step in steps[:1]
    )
    later = symbols.timeline.points[steps[1]] if is_transition and steps[1:] else None
    relations = _relations(symbols, body, sides, later, anchors)
    if later is not None and not relations[0].is_equation and places.keys() - symbols.held:
        raise InputError(
            f"model: the inequality {name} links two time points. Give that quantity a "
            "variable and an equation of its own, and limit the variable."
        )
    nodes = (symbols.graph.nodes[n] for each in relations for n in symbols.graph.order(each.node))
    if any(node.operation == "constant" and math.isnan(node.detail) for node in nodes):
        raise InputError(f"model: {name} holds a constant that is NaN. Check the data behind it.")
    repeated = [f for f, at in places.items() if len(at) > 1 and f in symbols.held]
    if repeated and len(places) == 1 and _holds_inputs(symbols, relations):
        return Statement((), (), source)
    if repeated and (is_transition or len(places) == 1):
        raise InputError(
            f"model: {name} uses {repeated[0]} at two time points. To limit or penalize "
            "moves, pass move_limits= or move_penalty= to the controller; for a delay, use the "
            "present value and pass delays=."
        )
    if len(steps) > 1 and not is_transition:
        is_discrete = symbols.timeline.kind == "discrete"
        raise _skips_samples(name) if is_discrete else mixes_times(name)
    return Statement(relations, steps, source)


def _holds_inputs(symbols: Symbols, relations: tuple[Relation, ...]) -> bool:
    """Whether an equation only keeps an input constant, as every stage does anyway."""
    node = relations[0].node
    value = symbols.graph.evaluate(node, dict.fromkeys(symbols.graph.symbols(node), 0.7))
    return relations[0].is_equation and abs(value) < 1e-5


def _relations(
    symbols: Symbols, body: Any, sides: tuple[Any, Any], later: Hashable, anchors: Anchors
) -> tuple[Relation, ...]:
    graph, node = symbols.graph, symbols.node(body, later, anchors)
    lower, upper = (None if side is None else symbols.node(side, later, anchors) for side in sides)
    if lower is not None and lower == upper:
        return (Relation(graph.difference(node, lower)),)
    if any(side is not None and graph.symbols(side) for side in (lower, upper)):
        halves = (lower, 0.0, math.inf), (upper, -math.inf, 0.0)
        return tuple(
            Relation(graph.difference(node, side), low, high)
            for side, low, high in halves
            if side is not None
        )
    low = -math.inf if lower is None else graph.evaluate(lower, {})
    high = math.inf if upper is None else graph.evaluate(upper, {})
    return (Relation(node, low, high),)


def _skips_samples(name: str) -> InputError:
    return InputError(
        f"model: {name} links different time points that are not neighbours. For the delay of an "
        "input or an output, pass delays=; for any other, add a state for each sample of it, such "
        "as earlier[k + 1] == x[k]. Deactivate a constraint that closes a cycle."
    )


def mixes_times(name: str) -> InputError:
    return InputError(
        f"model: {name} links different time points, as an Integral or a rule that uses the "
        "previous point does. Write it with a DerivativeVar; or, for a discrete-time model, link "
        "neighbouring points of an ordered Set in a Constraint and pass that set as time=. "
        "To use a first value as a constant, fix it, and use it in a rule indexed by time."
    )
