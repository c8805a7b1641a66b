"""Find the independent states.

Each holdup of a flowsheet has a derivative, but a fixed volume or pressure ties the holdups
together. Such equations are differentiated once, and as many states as they tie down become
algebraic variables: the dummy derivatives of Mattsson and Söderlind (1993).
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from pymamodels.modeling.calculus import derivative
from pymamodels.modeling.equations import Equations
from pymamodels.modeling.structure import find_mismatch, incidence, names_in

# Costs in the choice of dependent states, above any logarithm of a derivative.
_FLAT, _STATE = 1e3, 1e6


def with_independent_states(equations: Equations, values: Mapping[int, float]) -> Equations:
    """Equations of index 1 that say the same, or `equations` if one round does not give them.

    `values` holds a guess for each symbol.
    """
    _, crowded, pinned = find_mismatch(equations)
    if not crowded or names_in(equations, crowded, equations.rates):
        return equations
    # A state that is tied to an input would have to jump with it.
    if names_in(equations, crowded, equations.inputs | equations.disturbances):
        return equations
    reduced = equations
    for rows in _groups(equations, crowded, pinned):
        algebraics = names_in(equations, rows, equations.algebraics)
        states = names_in(equations, rows, equations.states)
        dependent = _choose(equations, rows, algebraics, states, values)
        if dependent is None:
            return equations
        if len(dependent) == len(states):
            reduced = _hold_constant(reduced, states)
        else:
            reduced = _differentiate(reduced, rows, algebraics, dependent)
    return equations if find_mismatch(reduced).crowded else reduced


def _groups(equations: Equations, crowded: list[str], pinned: list[str]) -> list[list[str]]:
    """Split the crowded equations into groups that share no variable."""
    variables = [*(equations.algebraics[name] for name in pinned), *equations.states.values()]
    matrix = incidence(equations.graph, [equations.residuals[row] for row in crowded], variables)
    count, labels = connected_components(matrix @ matrix.T)
    return [[crowded[row] for row in np.flatnonzero(labels == group)] for group in range(count)]


def _choose(
    equations: Equations,
    rows: list[str],
    algebraics: list[str],
    states: list[str],
    values: Mapping[int, float],
) -> list[str] | None:
    """The states that the equations determine best: the solvent's holdup, not a trace's."""
    graph, names = equations.graph, [*algebraics, *states]
    if len(rows) > len(names):
        return None
    symbols = equations.algebraics | equations.states
    costs = np.full((len(rows), len(names)), np.inf)
    residuals = [equations.residuals[row] for row in rows]
    matrix = incidence(graph, residuals, [symbols[name] for name in names])
    for row, column in zip(matrix.row, matrix.col, strict=True):
        symbol = symbols[names[column]]
        slope = graph.evaluate(derivative(graph, residuals[row], {symbol: graph.one}), values)
        effect = abs(slope * (values[symbol] or 1.0))
        costs[row, column] = -math.log(effect) if 0 < effect < math.inf else _FLAT
    costs[:, len(algebraics) :] += _STATE
    try:
        columns = linear_sum_assignment(costs)[1]
    except ValueError:
        return None
    return [names[column] for column in sorted(columns) if column >= len(algebraics)]


def _hold_constant(equations: Equations, states: list[str]) -> Equations:
    zeros = {equations.rates[name]: equations.graph.zero for name in states}
    return equations.substituted(zeros).demoted(states)


def _differentiate(
    equations: Equations, rows: list[str], algebraics: list[str], dependent: list[str]
) -> Equations:
    graph, variables = equations.graph, equations.states | equations.algebraics
    rates = {name: graph.symbol(("rate", name)) for name in [*equations.states, *algebraics]}
    seeds = {variables[name]: rate for name, rate in rates.items()}
    added = {f"d({row})/dt": derivative(graph, equations.residuals[row], seeds) for row in rows}
    dummies = {f"d({name})/dt": rates[name] for name in [*dependent, *algebraics]}
    reduced = equations.demoted(dependent)
    return replace(
        reduced, algebraics=reduced.algebraics | dummies, residuals=reduced.residuals | added
    )
