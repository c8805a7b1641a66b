"""Solve a process's equations at one instant, block by block, from rough guesses."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from pymamodels.modeling.structure import incidence
from pymamodels.quiet import quiet_pyomo
from pymamodels.solver import BlockSolver
from pymamodels.solver.compiled import CompiledExpressions

_CLOSED = 1e-9  # As a share of an equation's largest term, or of a variable.
_POLISHING_STEPS = 30


def solve_instant(
    graph: Graph,
    residuals: Mapping[str, int],
    unknowns: Sequence[int],
    values: Mapping[int, float],
    bounds: Mapping[int, Bounds],
    trusts_values: bool = True,
) -> dict[int, float]:
    """`values`, with those of `unknowns` changed to make the residuals zero.

    The block triangular order is the one in which an engineer would go through a flowsheet, so
    the guesses matter only within its loops. Unless it `trusts_values`, which in a flowsheet may be
    mere defaults, a loop starts from the guess that fits it best. Raises `SolveError`.
    """
    names, solution = list(residuals), dict(values)
    settled = sorted(values.keys() - set(unknowns))
    try:
        blocks = block_triangularize(incidence(graph, residuals.values(), unknowns))
    except (RuntimeError, ValueError):
        raise SolveError("The equations do not determine every variable.") from None
    with quiet_pyomo:
        for rows, columns in zip(*blocks, strict=True):
            part = {names[row]: residuals[names[row]] for row in rows}
            own = {unknowns[column]: bounds.get(unknowns[column], UNBOUNDED) for column in columns}
            solution |= _solve_somehow(graph, part, own, settled, solution, trusts_values)
            settled += own
    return solution


def _solve_somehow(
    graph: Graph,
    residuals: Mapping[str, int],
    unknowns: Mapping[int, Bounds],
    settled: Sequence[int],
    values: Mapping[int, float],
    trusts_values: bool,
) -> dict[int, float]:
    """Solve one block from its own values, or else from those of the streams upstream."""
    if len(unknowns) == 1:
        (residual,), (symbol,) = residuals.values(), unknowns
        formula = graph.solve_for(residual, symbol, graph.symbols(residual) - {symbol})
        if formula is not None and math.isfinite(value := graph.evaluate(formula, values)):
            return {symbol: value}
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


def _polish(block: Any) -> None:
    """A solver's tolerance is absolute, so tiny quantities need Newton's method, which has none."""
    variables = list(block.unknown.values())
    compiled = CompiledExpressions([each.body for each in block.equation.values()], variables)
    point = np.array([variable.value for variable in variables], dtype=float)
    lower, upper = np.array([variable.bounds for variable in variables], dtype=float).T
    for _ in range(_POLISHING_STEPS):
        residuals, jacobian = compiled.linearize_dense(point)
        try:
            step = np.linalg.solve(jacobian, residuals)
        except np.linalg.LinAlgError:
            return
        point = point - step
        if not np.isfinite(point).all() or (point < lower).any() or (point > upper).any():
            return
        if (
            np.abs(step) <= _CLOSED * np.maximum(np.abs(point), _CLOSED * np.abs(point).max())
        ).all():
            for variable, value in zip(variables, point.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
            return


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

    def found() -> dict[int, float]:
        return {symbol: units[symbol] * float(each.value) for symbol, each in block.unknown.items()}

    if _misfits(graph, residuals, {**values, **found()}).max() > _CLOSED:
        _polish(block)
    return found()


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
