"""Round the corners of `Expr_if`, `max` and lookup tables, at which IPOPT would not converge."""

from collections.abc import Mapping
from functools import partial

from pymamodels.modeling.calculus import derivative
from pymamodels.modeling.equations import Equations
from pymamodels.modeling.graph import Graph
from pymamodels.modeling.powers import nodes_of, with_smooth_powers

# Half the width of a rounded corner, as a share of an input's range and of another variable's size.
_OF_A_RANGE, _OF_A_SIZE = 0.01, 0.002
_ALWAYS_DEFINED = ("exp", "sin", "cos", "tanh", "atan", "abs")


def with_round_corners(
    equations: Equations, values: Mapping[int, float], ranges: Mapping[int, float]
) -> Equations:
    """The same, twice differentiable where a branch depends on an input or an unknown, and where
    the base of a root passes zero.

    Args:
        equations: As the user wrote them.
        values: Of each symbol at the start.
        ranges: Of each input, by symbol.
    """
    equations = with_smooth_powers(equations, values, ranges)
    graph = equations.graph
    choices = [n for n in nodes_of(equations) if graph.nodes[n].operation == "choice"]
    constants = {*equations.parameters.values(), *equations.disturbances.values()}
    rounded: dict[int, int] = {}
    for choice in choices:
        test, *branches = graph.nodes[choice].arguments
        if graph.nodes[test].operation not in ("less", "at most"):
            continue
        left, right = graph.nodes[test].arguments
        inside = graph.difference(right, left)
        moving = graph.symbols(inside) - constants
        if moving and all(_is_defined_beyond(graph, each, moving) for each in branches):
            yes, no = (graph.substitute(each, rounded) for each in branches)
            if corner := _corner(graph, inside, moving, values, ranges):
                rounded[choice] = _blend(graph, inside, yes, no, *corner)
    return equations.substituted(rounded) if rounded else equations


def _is_defined_beyond(graph: Graph, branch: int, moving: set[int]) -> bool:
    """A test often guards a root or a logarithm, whose branch has no value on its other side."""
    for operation, arguments, detail in map(graph.nodes.__getitem__, graph.order(branch)):
        risky = arguments[1:] if operation == "quotient" else arguments
        is_power = operation == "power" and graph.nodes[arguments[1]].detail not in (1, 2, 3, 4)
        is_function = operation == "function" and detail not in _ALWAYS_DEFINED
        is_partial = is_power or is_function or operation == "quotient"
        if operation == "external" or (
            is_partial and any(graph.symbols(a) & moving for a in risky)
        ):
            return False
    return True


def _corner(
    graph: Graph,
    inside: int,
    moving: set[int],
    values: Mapping[int, float],
    ranges: Mapping[int, float],
) -> tuple[int, float] | None:
    """A symbol in which the test is linear, and half the corner's width in the test's units."""
    for symbol in sorted(moving, key=lambda each: (each not in ranges, each)):
        slope = derivative(graph, inside, {symbol: graph.one})
        if graph.symbols(slope) & moving or not (steepness := graph.evaluate(slope, values)):
            continue
        at_corner = values[symbol] - graph.evaluate(inside, values) / steepness
        size = _OF_A_SIZE * (abs(at_corner) or abs(values[symbol]))
        width = abs(steepness) * (_OF_A_RANGE * ranges[symbol] if symbol in ranges else size)
        if width > 0:
            return symbol, width
    return None


def _blend(graph: Graph, inside: int, yes: int, no: int, symbol: int, width: float) -> int:
    """`no`, plus the difference's jump times a smooth step, plus its slope times a smooth ramp."""
    times, number = partial(graph.add, "product"), graph.constant
    gap = graph.difference(yes, no)
    by_symbol = (derivative(graph, each, {symbol: graph.one}) for each in (gap, inside))
    slope = graph.add("quotient", *by_symbol)
    share = graph.add("sum", times(inside, number(0.5 / width)), number(0.5))
    squared = times(share, share)
    step = times(squared, graph.difference(number(3), times(number(2), share)))
    ramp = times(times(squared, share), times(number(width), graph.difference(number(2), share)))
    jump = graph.difference(gap, times(slope, inside))
    within = graph.add("sum", no, times(jump, step), times(slope, ramp))
    near = graph.add("choice", graph.add("at most", inside, number(-width)), no, within)
    return graph.add("choice", graph.add("at most", number(width), inside), yes, near)
