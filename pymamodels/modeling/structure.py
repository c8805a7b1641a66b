"""Check that a process's equations determine its unknowns."""

import numpy as np
from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn
from scipy.sparse import coo_matrix

from pymamodels.checks import listing
from pymamodels.errors import InputError
from pymamodels.modeling.equations import Equations


def check_structure(equations: Equations) -> None:
    """Refuse equations that leave a rate or an algebraic variable free, or fix one twice."""
    rates = {f"the rate of {name}": node for name, node in equations.rates.items()}
    unknowns = rates | equations.algebraics
    loose, crowded = _mismatch(equations, unknowns)
    freedom = len(unknowns) - len(equations.residuals)
    if freedom > 0:
        raise InputError(
            f"model: with its inputs set, it still has {freedom} degree(s) of freedom, among: "
            f"{listing(loose)}. Fix a variable, list it under inputs= or disturbances=, or add "
            "the missing equation."
        )
    if freedom < 0:
        raise InputError(
            f"model: with its inputs set, it has {freedom} degree(s) of freedom: too many "
            f"equations among {listing(crowded)}. Deactivate one, unfix a variable, or remove "
            "from inputs= a variable that the equations determine."
        )
    if loose:
        raise InputError(
            f"model: it is structurally singular or of index above 1. Nothing determines "
            f"{listing(loose)}, while {listing(crowded)} hold too few unknowns. Differentiate "
            "those equations, or remove a state that they determine."
        )


def _mismatch(equations: Equations, unknowns: dict[str, int]) -> tuple[list[str], list[str]]:
    """The under-determined unknowns and the over-determined equations."""
    names, rows = list(unknowns), list(equations.residuals)
    if not names or not rows:
        return names, rows
    column_of = {node: column for column, node in enumerate(unknowns.values())}
    pairs = [
        (row, column_of[symbol])
        for row, residual in enumerate(equations.residuals.values())
        for symbol in equations.graph.symbols(residual)
        if symbol in column_of
    ]
    places = np.array(pairs, dtype=int).reshape(-1, 2).T
    incidence = coo_matrix((np.ones(len(pairs)), tuple(places)), shape=(len(rows), len(names)))
    row_parts, column_parts = dulmage_mendelsohn(incidence)
    return (
        [names[column] for column in column_parts.unmatched + column_parts.underconstrained],
        [rows[row] for row in row_parts.unmatched + row_parts.overconstrained],
    )
