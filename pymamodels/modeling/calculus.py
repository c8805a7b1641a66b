"""Derivatives of the nodes of a graph, as further nodes."""

from collections.abc import Callable, Mapping
from functools import partial

from pymamodels.errors import InputError
from pymamodels.modeling.graph import Graph

_CONDITIONS = ("equal", "less", "at most", "between")


def derivative(graph: Graph, root: int, seeds: Mapping[int, int]) -> int:
    """The derivative of `root`, given that of each symbol in `seeds`. The others are constant."""
    slopes: dict[int, int] = {}
    for number in graph.order(root):
        operation, arguments, _ = graph.nodes[number]
        inner = [slopes[argument] for argument in arguments]
        if operation in _CONDITIONS or all(slope == graph.zero for slope in inner):
            slopes[number] = seeds.get(number, graph.zero)
        elif operation in ("sum", "negation"):
            slopes[number] = graph.add(operation, *inner)
        elif operation == "choice":
            slopes[number] = graph.add("choice", arguments[0], *inner[1:])
        else:
            terms = (
                graph.add("product", _partial(graph, number, place), slope)
                for place, slope in enumerate(inner)
                if slope != graph.zero
            )
            slopes[number] = graph.add("sum", *terms)
    return slopes[root]


def _partial(graph: Graph, number: int, place: int) -> int:
    """The derivative of a node by its argument at `place`."""
    operation, arguments, detail = graph.nodes[number]
    add, other = graph.add, arguments[-1 - place]
    if operation == "product":
        return other
    if operation == "quotient":
        above = add("negation", number) if place else graph.one
        return add("quotient", above, arguments[1])
    if operation == "power" and place:
        return add("product", number, add("function", other, detail="log"))
    if operation == "power":
        return add("product", other, add("power", arguments[0], graph.difference(other, graph.one)))
    if operation == "function":
        return _slope_of_function(graph, detail, arguments[0], number)
    raise InputError(
        "model: an equation that ties its states together calls an external function, which "
        "cannot be differentiated here. Write that equation for the rates instead."
    )


def _slope_of_function(graph: Graph, name: str, x: int, y: int) -> int:
    """The derivative of y = name(x)."""
    add, one, less = graph.add, graph.one, graph.difference
    inverse = partial(add, "quotient", one)
    x_squared, y_squared = add("product", x, x), add("product", y, y)

    def call(function: str, argument: int = x) -> int:
        return add("function", argument, detail=function)

    formulas: dict[str, Callable[[], int]] = {
        "exp": lambda: y,
        "log": lambda: inverse(x),
        "log10": lambda: inverse(add("product", x, call("log", graph.constant(10)))),
        "sqrt": lambda: add("quotient", graph.constant(0.5), y),
        "sin": lambda: call("cos"),
        "cos": lambda: add("negation", call("sin")),
        "tan": lambda: add("sum", one, y_squared),
        "sinh": lambda: call("cosh"),
        "cosh": lambda: call("sinh"),
        "tanh": lambda: less(one, y_squared),
        "asin": lambda: inverse(call("sqrt", less(one, x_squared))),
        "acos": lambda: add("negation", inverse(call("sqrt", less(one, x_squared)))),
        "atan": lambda: inverse(add("sum", one, x_squared)),
        "asinh": lambda: inverse(call("cosh", y)),
        "acosh": lambda: inverse(call("sinh", y)),
        "atanh": lambda: inverse(less(one, x_squared)),
        "abs": lambda: add("choice", add("less", x, graph.zero), graph.constant(-1), one),
        "floor": lambda: graph.zero,
        "ceil": lambda: graph.zero,
    }
    return formulas[name]()
