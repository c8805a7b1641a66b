"""The size of each variable, for a model that has no scaling factors."""

import math
from collections.abc import Mapping
from contextlib import suppress

from pymamodels.errors import InputError
from pymamodels.modeling.calculus import derivative
from pymamodels.modeling.equations import Equations

SMALL = 1e-3
"""From this size up to 1, a variable needs no scaling."""
_NOTHING = 1e-30  # A start below this stands for zero, whatever the units.
_ROUNDS = 20  # Each one carries a size one equation further.


def sizes_from_equations(
    equations: Equations, values: Mapping[int, float], seen: Mapping[int, float]
) -> dict[int, float]:
    """By symbol: the largest value `seen`, or for a variable that starts at about zero, the size at
    which it would matter in an equation. A trace and an empty tank differ only in that.
    """
    graph = equations.graph
    sizes = _with_rates(equations, {s: size * (size > _NOTHING) for s, size in seen.items()})
    values = {s: 0.0 if sizes.get(s) == 0 else value for s, value in values.items()}
    unknowns = {*equations.states.values(), *equations.algebraics.values()}
    small = {symbol for symbol in unknowns if sizes[symbol] < SMALL}
    sized, rows = unknowns | {*equations.inputs.values(), *equations.disturbances.values()}, []
    for residual in equations.residuals.values():
        if (symbols := graph.symbols(residual) & sized) & small:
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


def _with_rates(equations: Equations, sizes: dict[int, float]) -> dict[int, float]:
    """At rest a rate is mere rounding, so it takes the size of its variable."""
    for name, symbol in (equations.states | equations.algebraics).items():
        if (rate := equations.algebraics.get(f"d({name})/dt")) is not None:
            sizes[rate] = max(sizes[rate], sizes[symbol])
    return sizes
