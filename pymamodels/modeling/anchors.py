"""Find where a first value stands as a constant, as in T[t] == T[0] or 1 - a[t] / a[0]."""

from collections.abc import Iterable
from typing import Any

from pymamodels.modeling.rules import Rules
from pymamodels.modeling.statements import Statement
from pymamodels.modeling.symbols import Anchors, Symbols


def find_anchors(symbols: Symbols, rules: Rules, source: Any, *expressions: Any) -> Anchors:
    """The first values in a later member of a constraint or a role, if all of them are settled."""
    places, timeline = symbols.steps(*expressions), symbols.timeline
    steps = sorted(set().union(*places.values()))
    if len(steps) < 2 or steps[0] or (timeline.kind == "discrete" and steps[1] == 1):
        return {}
    values = {name: symbols.first_value(name) for name, at in places.items() if 0 in at}
    anchors = {name: node for name, node in values.items() if node is not None}
    if len(anchors) < len(values):
        return {}
    # Of two points the first is also the previous one, so only the rule can tell which is meant.
    if len(timeline.points) == 2 and not all(map(symbols.is_set, anchors)):
        named = (each for part in expressions for each in _named_within(part))
        linking = [each for each in named if symbols.links_points(each)]
        if source is None or not all(map(rules.needs_no_earlier_point, [source, *linking])):
            return {}
    return anchors


def note_stated_starts(symbols: Symbols, statements: Iterable[Statement]) -> None:
    """Let the equations that give a first value outright, as x[0] == 5 does, settle it."""
    for statement in statements:
        if statement.steps == (0,) and statement.relations[0].is_equation:
            node = statement.relations[0].node
            keys = symbols.keys(node)
            free = [key for key in keys if key[1] in symbols.held or not symbols.is_set(key[1])]
            if len(free) == 1 and free[0][0] == "value":
                symbol = symbols.graph.symbol(free[0])
                formula = symbols.graph.solve_for(
                    node, symbol, symbols.graph.symbols(node) - {symbol}
                )
                if formula is not None:
                    symbols.stated_starts[free[0][1]] = formula


def _named_within(expression: Any) -> list[Any]:
    found, pending = [], [expression]
    while pending:
        node = pending.pop()
        if getattr(node, "is_expression_type", bool)():
            found += [node] if node.is_named_expression_type() else []
            pending += node.args
    return found
