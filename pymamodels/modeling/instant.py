"""Solve a process's equations at one instant, block by block, from rough guesses."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.incidence_analysis.triangularize import block_triangularize
from pyomo.core.expr.calculus.derivatives import Modes
from pyomo.util.calc_var_value import calculate_variable_from_constraint

from pymamodels.errors import InputError, SolveError
from pymamodels.modeling.graph import Graph
from pymamodels.modeling.limits import UNBOUNDED, Bounds
from pymamodels.modeling.structure import incidence
from pymamodels.quiet import quiet_pyomo
from pymamodels.solver import BlockSolver


def solve_instant(
    graph: Graph,
    residuals: Mapping[str, int],
    unknowns: Sequence[int],
    values: Mapping[int, float],
    bounds: Mapping[int, Bounds],
) -> dict[int, float]:
    """`values`, with those of `unknowns` changed to make the residuals zero.

    The block triangular order is the one in which an engineer would go through a flowsheet, so
    the guesses matter only within its loops. Raises `SolveError`.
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
            try:
                solution |= _solve_block(graph, part, own, solution)
            except SolveError:
                if not (guesses := _from_namesakes(graph, own, settled, solution)):
                    raise
                solution |= _solve_block(graph, part, own, solution | guesses)
            settled += own
    return solution


def _from_namesakes(
    graph: Graph, unknowns: Iterable[int], settled: Sequence[int], values: Mapping[int, float]
) -> dict[int, float]:
    """Guess an outlet from the nearest stream upstream, as IDAES's own initialization does."""

    def local_name(symbol: int) -> tuple[str, str]:
        kind, name = graph.nodes[symbol].detail
        return kind, name.rpartition(".")[2]

    latest = {local_name(symbol): values[symbol] for symbol in settled}
    return {each: latest[local_name(each)] for each in unknowns if local_name(each) in latest}


def _solve_block(
    graph: Graph,
    residuals: Mapping[str, int],
    unknowns: Mapping[int, Bounds],
    values: Mapping[int, float],
) -> dict[int, float]:
    if len(unknowns) == 1:
        (residual,), (symbol,) = residuals.values(), unknowns
        formula = graph.solve_for(residual, symbol, graph.symbols(residual) - {symbol})
        if formula is not None and math.isfinite(value := graph.evaluate(formula, values)):
            return {symbol: value}
    block = pyo.ConcreteModel()
    block.unknown = pyo.Var(list(unknowns), bounds=dict(unknowns))
    for symbol, variable in block.unknown.items():
        variable.set_value(values[symbol], skip_validation=True)
    known: dict[int, Any] = {**values, **dict(block.unknown.items())}
    try:
        block.equation = pyo.Constraint(
            list(residuals), rule=lambda _, name: graph.build(residuals[name], known) == 0
        )
        if not _solve_alone(block) and not (outcome := BlockSolver(block).solve(warm=False)).ok:
            raise SolveError(outcome.message)
    except (ArithmeticError, ValueError, TypeError, InputError) as error:
        raise SolveError(f"{', '.join(residuals)} cannot be evaluated: {error}") from None
    return {symbol: float(variable.value) for symbol, variable in block.unknown.items()}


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
