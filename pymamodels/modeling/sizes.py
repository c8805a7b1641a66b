"""The size of each variable, for a model that has no scaling factors."""

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import splu

from pymamodels.errors import InputError
from pymamodels.modeling.calculus import derivative
from pymamodels.modeling.equations import Equations
from pymamodels.modeling.graph import Graph
from pymamodels.modeling.slopes import Slopes
from pymamodels.solver.matching import pivot_rows

SMALL = 1e-3
"""From this size up to 1, a variable needs no scaling."""
_NOTHING = 1e-30  # A start below this stands for zero, whatever the units.
_ROUNDING = 1e-13  # As a share of an equation's terms, with room for errors that add up.
_ROUNDS = 20  # Each one carries a size one equation further.


def sizes_from_equations(
    equations: Equations, values: Mapping[int, float], seen: Mapping[int, float]
) -> dict[int, float]:
    """By symbol: the largest value `seen`, or for a variable that starts at about zero, the size at
    which it would matter in an equation. A trace and an empty tank differ only in that.
    """
    graph = equations.graph
    is_any_tiny = any(0 < seen[symbol] < SMALL for symbol in equations.algebraics.values())
    noise = _rounding_errors(equations, values) if is_any_tiny else {}
    sizes = {s: size * (size > max(_NOTHING, noise.get(s, 0.0))) for s, size in seen.items()}
    sizes = _with_rates(equations, sizes)
    values = {s: 0.0 if sizes.get(s) == 0 else value for s, value in values.items()}
    unknowns = {*equations.states.values(), *equations.algebraics.values()}
    small = {symbol for symbol in unknowns if sizes[symbol] < SMALL}
    sized, rows = unknowns | {*equations.inputs.values(), *equations.disturbances.values()}, []
    for residual in equations.residuals.values():
        if (symbols := graph.symbols(residual) & sized) & small:
            residual = _without_roots_of_zero(graph, residual, values)
            with suppress(InputError):
                slopes = {s: derivative(graph, residual, {s: graph.one}) for s in symbols}
                rows.append({s: abs(graph.evaluate(n, values)) for s, n in slopes.items()})
    for _ in range(_ROUNDS):
        implied: dict[int, float] = {}
        for row in rows:
            terms = {s: slope * sizes[s] for s, slope in row.items() if 0 < slope < math.inf}
            for symbol in terms.keys() & small:
                if other := max((term for s, term in terms.items() if s != symbol), default=0):
                    implied[symbol] = min(implied.get(symbol, math.inf), other / row[symbol])
        if not (grown := {s: size for s, size in implied.items() if size > 2 * sizes[s]}):
            break
        sizes |= grown
        small -= grown.keys()
    return _with_rates(equations, sizes)


def _without_roots_of_zero(graph: Graph, residual: int, values: Mapping[int, float]) -> int:
    """With its base in place of each. An infinite slope says nothing of an empty tank's size."""
    bases = {}
    for node in graph.order(residual):
        operation, arguments, detail = graph.nodes[node]
        is_root = operation == "power" and 0 < graph.evaluate(arguments[1], values) < 1
        is_root |= (operation, detail) == ("function", "sqrt")
        if is_root and graph.evaluate(arguments[0], values) == 0:
            bases[node] = arguments[0]
    return graph.substitute(residual, bases) if bases else residual


def _rounding_errors(equations: Equations, values: Mapping[int, float]) -> dict[int, float]:
    """How far rounding moves each algebraic variable. A net rate at equilibrium is no more than
    that, and only this tells it from a trace.
    """
    unknowns = [*equations.algebraics.values(), *equations.rates.values()]
    symbols = [*unknowns, *equations.states.values(), *equations.inputs.values()]
    with suppress(InputError, RuntimeError), np.errstate(all="ignore"):
        slopes = Slopes(equations.graph, equations.residuals.values(), symbols, values)
        jacobian = slopes.at(point := slopes.point(values))[1]
        square = jacobian[:, : len(unknowns)].tocsc()
        square.eliminate_zeros()
        if np.isfinite(jacobian.data).all() and (rows := pivot_rows(square)) is not None:
            terms = _ROUNDING * (abs(jacobian) @ np.abs(point))
            gaps = terms[:, None] * np.random.default_rng(0).standard_normal((len(terms), 3))
            errors = np.abs(splu(square[rows]).solve(gaps[rows])).max(axis=1)
            pairs = zip(equations.algebraics.values(), errors.tolist(), strict=False)
            return {symbol: min(error, SMALL) for symbol, error in pairs}
    return {}


def _with_rates(equations: Equations, sizes: dict[int, float]) -> dict[int, float]:
    """At rest a rate is mere rounding, so it takes the size of its variable."""
    for name, symbol in (equations.states | equations.algebraics).items():
        if (rate := equations.algebraics.get(f"d({name})/dt")) is not None:
            sizes[rate] = max(sizes[rate], sizes[symbol])
    return sizes
