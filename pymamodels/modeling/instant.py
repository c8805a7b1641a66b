"""Solve a process's equations at one instant, block by block, from rough guesses."""

import math
from collections import ChainMap, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import product
from statistics import fmean
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.incidence_analysis.triangularize import block_triangularize
from pyomo.core.expr.calculus.derivatives import Modes
from pyomo.util.calc_var_value import calculate_variable_from_constraint

from pymamodels.checks import Array
from pymamodels.errors import InputError, SolveError
from pymamodels.modeling.graph import Graph
from pymamodels.modeling.limits import UNBOUNDED, Bounds
from pymamodels.modeling.slopes import Slopes
from pymamodels.modeling.structure import incidence
from pymamodels.quiet import quiet_pyomo
from pymamodels.solver import BlockSolver
from pymamodels.solver.matching import factorize

_CLOSED = 1e-9  # As a share of an equation's largest term, or of a variable.
_POLISHING_STEPS = 30
# Values count as a solution if the root is within this share of each, plus what a solver leaves.
_NEAR, _LEFT_BY_A_SOLVER = 0.05, 1e-6


def solve_instant(
    graph: Graph,
    residuals: Mapping[str, int],
    unknowns: Sequence[int],
    values: Mapping[int, float],
    bounds: Mapping[int, Bounds],
    trusts_values: bool = True,
    handed_over: Mapping[int, float] | None = None,
) -> dict[int, float]:
    """`values`, with those of `unknowns` changed to make the residuals zero.

    The block triangular order is the one in which an engineer would go through a flowsheet, so
    the guesses matter only within its loops. Unless it `trusts_values`, which in a flowsheet may be
    mere defaults, a loop starts from the guess that fits it best. Where `handed_over`, by default
    `values`, solves a loop, it is kept whatever other roots there are. Raises `SolveError`.
    """
    names, solution = list(residuals), dict(values)
    settled = sorted(values.keys() - set(unknowns))
    off = {symbol: graph.zero for symbol in settled if values[symbol] == 0}
    try:
        blocks = block_triangularize(incidence(graph, residuals.values(), unknowns))
    except (RuntimeError, ValueError):
        raise SolveError("The equations do not determine every variable.") from None
    with quiet_pyomo:
        for rows, columns in zip(*blocks, strict=True):
            part = {names[row]: graph.substitute(residuals[names[row]], off) for row in rows}
            own = {unknowns[column]: bounds.get(unknowns[column], UNBOUNDED) for column in columns}
            given = ChainMap({symbol: (handed_over or values)[symbol] for symbol in own}, solution)
            # An interior-point solver would push values off their bounds, perhaps to another root.
            solution |= (
                _by_formula(graph, part, own, solution)
                or _root_at(graph, part, own, given)
                or _solve_somehow(graph, part, own, settled, solution, trusts_values)
            )
            settled += own
    return solution


def _by_formula(
    graph: Graph,
    residuals: Mapping[str, int],
    unknowns: Collection[int],
    values: Mapping[int, float],
) -> dict[int, float] | None:
    if len(unknowns) == 1:
        (residual,), (symbol,) = residuals.values(), unknowns
        formula = graph.solve_for(residual, symbol, graph.symbols(residual) - {symbol})
        if formula is not None and math.isfinite(value := graph.evaluate(formula, values)):
            return {symbol: value}
    return None


def _solve_somehow(
    graph: Graph,
    residuals: Mapping[str, int],
    unknowns: Mapping[int, Bounds],
    settled: Sequence[int],
    values: Mapping[int, float],
    trusts_values: bool,
) -> dict[int, float]:
    """Solve one block from its own values, or else from those of the streams upstream."""
    starts = [{**values, **guesses} for guesses in _guesses(graph, unknowns, settled, values)]
    if not trusts_values:
        starts.sort(key=lambda start: _misfits(graph, residuals, start).sum())
    failures = []
    for is_scaled, start in product((False, True), starts):
        try:
            return _solve_block(graph, residuals, unknowns, start, is_scaled)
        except SolveError as error:
            failures.append(error)
    raise failures[0]


def _guesses(
    graph: Graph, unknowns: Iterable[int], settled: Sequence[int], values: Mapping[int, float]
) -> Iterator[dict[int, float]]:
    """No change; then an outlet as the nearest stream upstream, as IDAES's own initialization
    has it; then as the mean of all those streams, which suits a mixer.
    """
    yield {}

    def local_name(symbol: int) -> tuple[str, str]:
        kind, name = graph.nodes[symbol].detail
        return kind, name.rpartition(".")[2]

    upstream = defaultdict(list)
    for symbol in settled:
        upstream[local_name(symbol)].append(values[symbol])
    namesakes = {
        each: upstream[local_name(each)] for each in unknowns if upstream[local_name(each)]
    }
    if namesakes:
        yield {symbol: found[-1] for symbol, found in namesakes.items()}
    if any(len(found) > 1 for found in namesakes.values()):
        yield {symbol: fmean(found) for symbol, found in namesakes.items()}


def _misfits(graph: Graph, residuals: Mapping[str, int], values: Mapping[int, float]) -> Array:
    """Each residual as a share of its equation's largest term; 1 where it is undefined."""
    shares = [
        abs(graph.evaluate(node, values)) / (_largest_term(graph, node, values) or 1.0)
        for node in residuals.values()
    ]
    return np.nan_to_num(shares, nan=1.0, posinf=1.0)


def _root_at(
    graph: Graph,
    residuals: Mapping[str, int],
    unknowns: Mapping[int, Bounds],
    values: Mapping[int, float],
) -> dict[int, float] | None:
    """The root at which the values are, but for rounding and a solver's tolerance."""
    given = np.array([values[symbol] for symbol in unknowns], dtype=float)
    if _misfits(graph, residuals, values).max() <= _CLOSED:
        root: Array | None = given
    else:
        reach = _NEAR * np.abs(given) + _LEFT_BY_A_SOLVER
        root = _newton(graph, residuals, unknowns, values, np.array([given - reach, given + reach]))
    lower, upper = np.array(list(unknowns.values()), dtype=float).T
    if root is None or (np.abs(root - root.clip(lower, upper)) > _LEFT_BY_A_SOLVER).any():
        return None
    return dict(zip(unknowns, root.tolist(), strict=True))


def _newton(
    graph: Graph,
    residuals: Mapping[str, int],
    unknowns: Iterable[int],
    values: Mapping[int, float],
    within: Array,
) -> Array | None:
    """The root by full steps, or None if one ends beyond the two rows of `within`."""
    slopes = Slopes(graph, residuals.values(), unknowns, values)
    point = slopes.point(values)
    for _ in range(_POLISHING_STEPS):
        gaps, jacobian = slopes.at(point)
        if (solve := factorize(jacobian)) is None:
            return None
        point = point - (step := solve(gaps))
        if not ((within[0] <= point) & (point <= within[1]) & np.isfinite(point)).all():
            return None
        sizes = np.maximum(np.abs(point), _CLOSED * np.abs(point).max())
        if (np.abs(step) <= _CLOSED * sizes).all():
            return point
    return None


def _largest_term(graph: Graph, node: int, values: Mapping[int, float]) -> float:
    operation, arguments, _ = graph.nodes[node]
    if operation in ("sum", "negation"):
        return max(_largest_term(graph, each, values) for each in arguments)
    return abs(graph.evaluate(node, values))


def _solve_block(
    graph: Graph,
    residuals: Mapping[str, int],
    unknowns: Mapping[int, Bounds],
    values: Mapping[int, float],
    is_scaled: bool,
) -> dict[int, float]:
    """With `is_scaled`, in units of the guesses and of each equation's largest term."""

    def usable(size: float) -> float:
        return size if is_scaled and 0 < size < math.inf else 1.0

    units = {symbol: usable(abs(values[symbol])) for symbol in unknowns}
    block = pyo.ConcreteModel()
    bounds = {s: (lower / units[s], upper / units[s]) for s, (lower, upper) in unknowns.items()}
    block.unknown = pyo.Var(list(unknowns), bounds=bounds)
    known: dict[int, Any] = dict(values)
    for symbol, variable in block.unknown.items():
        variable.set_value(values[symbol] / units[symbol], skip_validation=True)
        known[symbol] = units[symbol] * variable

    def equation(_: Any, name: str) -> Any:
        size = usable(_largest_term(graph, residuals[name], values)) if is_scaled else 1.0
        return graph.build(residuals[name], known) / size == 0

    try:
        block.equation = pyo.Constraint(list(residuals), rule=equation)
        if not _solve_alone(block) and not (outcome := BlockSolver(block).solve(warm=False)).ok:
            raise SolveError(outcome.message)
    except (ArithmeticError, ValueError, TypeError, InputError) as error:
        raise SolveError(f"{', '.join(residuals)} cannot be evaluated: {error}") from None
    found = {symbol: units[symbol] * float(each.value) for symbol, each in block.unknown.items()}
    # A solver's tolerance is absolute, so tiny quantities need Newton's method, which has none.
    if _misfits(graph, residuals, solved := {**values, **found}).max() > _CLOSED:
        within = np.array(list(unknowns.values()), dtype=float).T
        if (root := _newton(graph, residuals, unknowns, solved, within)) is not None:
            return dict(zip(unknowns, root.tolist(), strict=True))
    return found


def _solve_alone(block: Any) -> bool:
    """Newton's method on one equation needs no solver."""
    if len(block.unknown) > 1:
        return False
    (variable,), (equation,) = block.unknown.values(), block.equation.values()
    guess = variable.value
    with suppress(ArithmeticError, ValueError, RuntimeError, TypeError):
        calculate_variable_from_constraint(
            variable, equation, eps=1e-10, iterlim=50, diff_mode=Modes.reverse_numeric
        )
        lower, upper = variable.bounds
        if (lower is None or lower <= variable.value) and (
            upper is None or variable.value <= upper
        ):
            return True
    variable.set_value(guess, skip_validation=True)
    return False
