"""Carry roots and fractional powers through zero, so that a plan can let a tank run dry.

Such a tank is empty after a finite time. A collocation polynomial then dips below zero, where a
root has no value, and at zero itself its slope is infinite. So xᵃ becomes the smooth and odd
function x (x⁴ + ε⁴)^((a - 1) / 4), which differs from it by a share of less than (ε / x)⁴.
"""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np

from pymamodels.errors import InputError
from pymamodels.modeling.calculus import derivative
from pymamodels.modeling.equations import Equations
from pymamodels.modeling.graph import Graph
from pymamodels.modeling.sizes import SMALL, sizes_from_equations
from pymamodels.modeling.slopes import nearby

_WIDTH = 1e-7  # ε, as a share of the size of x. With far less, IPOPT fails on the steep part.
_LEAST = 1e-100  # Of ε⁴, for an x that a parameter switches off.


def with_smooth_powers(
    equations: Equations, values: Mapping[int, float], ranges: Mapping[int, float]
) -> Equations:
    """The same, with each root or fractional power smooth whose base an unknown can take to zero.

    Args:
        equations: As the user wrote them. Those of a steady-state model stay as they are.
        values: Of each symbol at the start.
        ranges: Of each input, by symbol.
    """
    if not equations.states or not _fractional_powers(equations, values):
        return equations
    equations = _with_tests_inside(equations, values)
    graph, powers = equations.graph, _fractional_powers(equations, values)
    seen = {symbol: abs(value) for symbol, value in values.items()} | dict(ranges)
    sizes = sizes_from_equations(equations, values, seen)
    for name, symbol in equations.corrected_outputs.items():
        sizes[symbol] = sizes.get(equations.outputs[name], sizes[symbol])
    sizes = {symbol: sizes[symbol] or 1.0 for symbol in sizes.keys() - _constants(equations)}
    start = {s: graph.constant(values[s] or SMALL * size) for s, size in sizes.items()}
    smooth: dict[int, int] = {}
    for node, (base, exponent) in powers.items():
        parts = []
        for symbol in sorted((graph.symbols(base) & sizes.keys()) - ranges.keys()):
            with suppress(InputError):
                # Parameters stay in it, so that ε follows them.
                slope = graph.substitute(derivative(graph, base, {symbol: graph.one}), start)
                parts.append(graph.add("product", slope, graph.constant(_WIDTH * sizes[symbol])))
        widths = [n for n in parts if math.isfinite(graph.evaluate(n, values))]
        if widths:
            x = graph.substitute(base, smooth)
            fourths = (graph.add("power", each, graph.constant(4)) for each in (x, *widths))
            total = graph.add("sum", *fourths, graph.constant(_LEAST))
            rest = graph.add("quotient", graph.difference(exponent, graph.one), graph.constant(4))
            smooth[node] = graph.add("product", x, graph.add("power", total, rest))
    return equations.substituted(smooth) if smooth else equations


def outflows(
    equations: Equations, values: Mapping[int, float], signed: Collection[int]
) -> set[int]:
    """The algebraic variables that are roots, or sums of positive multiples of roots. As written
    they are never negative, but they dip below zero with the smooth ones.

    Args:
        equations: As the user wrote them.
        values: Of each symbol at the start.
        signed: The symbols that have a floor of zero or more.
    """
    graph, algebraics = equations.graph, set(equations.algebraics.values())
    roots = set(_fractional_powers(equations, values)) if equations.states else set()
    constants, pending = _constants(equations), list(roots)
    point = _beside(values)
    users: dict[int, list[int]] = {}
    for residual in equations.residuals.values() if roots else ():
        for node in graph.order(residual):
            users.setdefault(node, []).append(residual)

    def sign(residual: int, node: int) -> float:
        """That of the slope by `node`, or NaN if it may change."""
        with suppress(InputError):
            slope = derivative(graph, residual, {node: graph.one})
            if _keeps_its_sign(graph, slope, constants, {*signed, *roots}):
                return float(np.sign(graph.evaluate(slope, point)))
        return math.nan

    while pending:
        for residual in users.get(pending.pop(), ()):
            sources = roots.intersection(graph.order(residual))
            rest = graph.substitute(residual, dict.fromkeys(sources, graph.zero))
            for symbol in sorted(graph.symbols(rest) & algebraics):
                is_driven = graph.substitute(rest, {symbol: graph.zero}) == graph.zero
                if is_driven and all(sign(residual, s) * sign(rest, symbol) < 0 for s in sources):
                    roots.add(symbol)
                    pending.append(symbol)
                    break
    return roots & algebraics


def _keeps_its_sign(graph: Graph, node: int, constants: set[int], signed: set[int]) -> bool:
    operation, arguments, _ = graph.nodes[node]
    if operation in ("product", "quotient", "negation"):
        return all(_keeps_its_sign(graph, each, constants, signed) for each in arguments)
    is_constant = graph.symbols(node) <= constants
    return is_constant or node in signed or _is_never_negative(graph, node, constants)


def _is_never_negative(graph: Graph, node: int, constants: set[int]) -> bool:
    """As x² + c is, in a smooth absolute value. A parameter is taken to be so."""
    operation, arguments, detail = graph.nodes[node]
    if operation == "constant":
        return bool(detail >= 0)
    if node in constants or (operation, detail) == ("function", "exp"):
        return True
    if operation == "power":
        return graph.nodes[arguments[1]].detail in (2, 4)
    if operation == "product" and len(arguments) == 2 and arguments[0] == arguments[1]:
        return True
    is_built_up = operation in ("sum", "product", "quotient")
    return is_built_up and all(_is_never_negative(graph, each, constants) for each in arguments)


def _beside(values: Mapping[int, float]) -> dict[int, float]:
    return dict(zip(values, nearby(np.array(list(values.values()))).tolist(), strict=True))


def _constants(equations: Equations) -> set[int]:
    return {*equations.parameters.values(), *equations.disturbances.values()}


def _fractional_powers(
    equations: Equations, values: Mapping[int, float]
) -> dict[int, tuple[int, int]]:
    """The base and the exponent of each, the inner ones first."""
    graph, constants, found = equations.graph, _constants(equations), {}
    for node in nodes_of(equations):
        operation, arguments, detail = graph.nodes[node]
        if (operation, detail) == ("function", "sqrt"):
            found[node] = arguments[0], graph.constant(0.5)
        elif operation == "power" and graph.symbols(arguments[1]) <= constants:
            exponent = graph.evaluate(arguments[1], values)
            if exponent > 0 and not exponent.is_integer():
                found[node] = arguments[0], arguments[1]
    known = constants.union(equations.inputs.values())
    return {
        node: (base, exponent)
        for node, (base, exponent) in found.items()
        if graph.symbols(base) - known and not _is_never_negative(graph, base, constants)
    }


def _with_tests_inside(equations: Equations, values: Mapping[int, float]) -> Equations:
    """Expr_if(x > 0, sqrt(x), 0) as sqrt(Expr_if(x > 0, x, 0)), whose corner can be rounded."""
    graph, powers, moved = equations.graph, _fractional_powers(equations, values), {}
    for node in nodes_of(equations):
        operation, arguments, _ = graph.nodes[node]
        if operation != "choice" or arguments[1:].count(graph.zero) != 1:
            continue
        test, branch = arguments[0], max(arguments[1:], key=lambda each: each != graph.zero)
        for root in sorted(powers.keys() & set(graph.order(branch))):
            base = powers[root][0]
            is_off = graph.substitute(branch, {root: graph.zero}) == graph.zero
            # Another factor, such as log(x), may need the test too.
            others = graph.symbols(graph.substitute(branch, {root: graph.one}))
            is_alone = others & graph.symbols(base) <= _constants(equations)
            if is_off and is_alone and _turns_at_the_zero_of(graph, test, base, values):
                sides = (base if each == branch else each for each in arguments[1:])
                clipped = graph.substitute(root, {base: graph.add("choice", test, *sides)})
                moved[node] = graph.substitute(branch, {root: clipped})
    return equations.substituted(moved)


def _turns_at_the_zero_of(graph: Graph, test: int, base: int, values: Mapping[int, float]) -> bool:
    if graph.nodes[test].operation not in ("less", "at most"):
        return False
    gap = graph.difference(*graph.nodes[test].arguments)
    for symbol in sorted(symbols := graph.symbols(gap)):
        if (formula := graph.solve_for(gap, symbol, symbols - {symbol})) is not None:
            point = _beside(values)
            at_turn = graph.evaluate(base, point | {symbol: graph.evaluate(formula, point)})
            return abs(at_turn) < _WIDTH * abs(graph.evaluate(base, point))
    return False


def nodes_of(equations: Equations) -> list[int]:
    """All that the residuals, outputs, cost and limits are made of, each after its arguments."""
    roots = [*equations.residuals.values(), *equations.outputs.values()]
    roots += [equations.cost, *equations.limited.values()]
    return sorted({node for root in roots for node in equations.graph.order(root)})
