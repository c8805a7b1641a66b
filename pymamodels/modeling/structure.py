"""Which equations determine which unknowns, and what is wrong where they do not."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn
from pyomo.contrib.incidence_analysis.triangularize import block_triangularize
from scipy.sparse import coo_matrix

from pymamodels.checks import Array, listing
from pymamodels.errors import InputError
from pymamodels.modeling.calculus import derivative
from pymamodels.modeling.equations import Equations
from pymamodels.modeling.graph import Graph

_SINGULAR = 1e-10  # At a start that was solved numerically, a singular block can show 2e-11.
_BALANCING_ROUNDS = 10


class Mismatch(NamedTuple):
    """The ill-posed parts of a Dulmage-Mendelsohn partition, by name.

    Attributes:
        loose: The unknowns that share too few equations.
        crowded: The equations that share too few unknowns.
        pinned: The unknowns of the crowded equations.
    """

    loose: list[str]
    crowded: list[str]
    pinned: list[str]


def incidence(graph: Graph, residuals: Collection[int], unknowns: Collection[int]) -> coo_matrix:
    """A matrix with a one where a residual, the row, holds an unknown, the column."""
    column_of = {node: column for column, node in enumerate(unknowns)}
    pairs = [
        (row, column_of[symbol])
        for row, residual in enumerate(residuals)
        for symbol in sorted(graph.symbols(residual))
        if symbol in column_of
    ]
    places = np.array(pairs, dtype=int).reshape(-1, 2).T
    return coo_matrix((np.ones(len(pairs)), tuple(places)), (len(residuals), len(unknowns)))


def unknowns_of(equations: Equations) -> dict[str, int]:
    """What the equations must give when the states and the inputs are known."""
    word = "next value" if equations.kind == "discrete" else "rate"
    rates = {f"the {word} of {name}": node for name, node in equations.rates.items()}
    return rates | equations.algebraics


def find_mismatch(equations: Equations) -> Mismatch:
    """Partition the equations by `unknowns_of`."""
    unknowns = unknowns_of(equations)
    names, rows = list(unknowns), list(equations.residuals)
    if not names or not rows:
        return Mismatch(names, rows, [])
    matrix = incidence(equations.graph, equations.residuals.values(), unknowns.values())
    row_parts, column_parts = dulmage_mendelsohn(matrix)
    loose = column_parts.unmatched + column_parts.underconstrained
    # A variable that somebody forgot to fix tends to stand in few equations.
    uses = np.bincount(matrix.col, minlength=len(names))
    loose.sort(key=lambda column: (column < len(equations.rates), uses[column], column))
    return Mismatch(
        [names[column] for column in loose],
        [rows[row] for row in sorted(row_parts.unmatched + row_parts.overconstrained)],
        [names[column] for column in sorted(column_parts.overconstrained)],
    )


def degrees_of_freedom(equations: Equations) -> int:
    """Unknowns minus equations, with the inputs set."""
    return len(equations.rates) + len(equations.algebraics) - len(equations.residuals)


def names_in(equations: Equations, rows: Collection[str], among: Mapping[str, int]) -> list[str]:
    """The names in `among` whose symbols stand in the equations named `rows`."""
    held = set().union(*(equations.graph.symbols(equations.residuals[row]) for row in rows))
    return [name for name, node in among.items() if node in held]


def check_rank(equations: Equations, values: Mapping[int, float]) -> None:
    """Refuse equations that only seem to determine their unknowns, at consistent `values`."""
    graph, unknowns = equations.graph, unknowns_of(equations)
    residuals, symbols = list(equations.residuals.values()), list(unknowns.values())
    matrix = incidence(graph, residuals, symbols)
    matrix.data = np.array(
        [
            graph.evaluate(derivative(graph, residuals[row], {symbols[column]: graph.one}), values)
            for row, column in zip(matrix.row, matrix.col, strict=True)
        ]
    )
    if not np.isfinite(matrix.data).all():
        return
    jacobian = matrix.toarray()
    for rows, columns in zip(*block_triangularize(matrix), strict=True):
        block = jacobian[np.ix_(rows, columns)]
        for axis in (0, 1) * _BALANCING_ROUNDS:
            block /= np.sqrt(np.maximum(np.abs(block).max(axis=axis, keepdims=True), 1e-300))
        left, sizes, right = np.linalg.svd(block)
        if sizes[-1] <= _SINGULAR * sizes[0]:
            free = _largest([list(unknowns)[column] for column in columns], right[-1])
            tied = _largest([list(equations.residuals)[row] for row in rows], left[:, -1])
            raise InputError(
                f"model: its equations are singular at its start. {tied} depend on each other, "
                f"and nothing determines {free}. Its states are tied together in a way that the "
                "structure of the equations does not show. Write one balance in place of those "
                "that are tied, or let a valve equation give the flow."
            )


def _largest(names: list[str], weights: Array) -> str:
    order = np.argsort(-np.abs(weights), kind="stable")
    return listing(
        names[place] for place in order if abs(weights[place]) > 0.1 * abs(weights[order[0]])
    )


def structural_error(equations: Equations, hint: str) -> InputError:
    """Say why equations that have a `Mismatch` cannot be solved."""
    loose, crowded, pinned = find_mismatch(equations)
    freedom = degrees_of_freedom(equations)
    if freedom > 0:
        # The rate that was added for a tied variable stands for that variable.
        loose = list(dict.fromkeys(re.sub(r"^d\((.*)\)/dt$", r"\1", name) for name in loose))
        return InputError(
            f"model: with its inputs set, it still has {freedom} degree(s) of freedom, among: "
            f"{listing(loose)}.{hint} Fix a variable at every time, list it under inputs= or "
            "disturbances=, or add the missing equation."
        )
    known = equations.states | equations.inputs | equations.disturbances
    involved = listing([*pinned, *names_in(equations, crowded, known)])
    if freedom < 0:
        return InputError(
            f"model: with its inputs set, it has {freedom} degree(s) of freedom: too many "
            f"equations among {listing(crowded)}, which hold {involved}.{hint} Deactivate one, "
            "unfix a variable, or remove from inputs= a variable that the equations determine."
        )
    if names_in(equations, crowded, equations.states) and not names_in(
        equations, crowded, equations.rates
    ):
        return InputError(
            f"model: its index is too high. The equations {listing(crowded)} tie down {involved}, "
            f"and nothing determines {listing(loose)}. Differentiate those equations, or remove "
            "the derivative of a state that they determine."
        )
    return InputError(
        f"model: it is structurally singular. Nothing determines {listing(loose)}, while the "
        f"equations {listing(crowded)} are too many for {involved}. Move an equation or a fixed "
        "value from the second group to the first."
    )
