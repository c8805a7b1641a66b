"""Which limited quantities jump at the start of a sample."""

from typing import NamedTuple

from scipy.sparse.csgraph import maximum_bipartite_matching

from pymamodels.modeling.equations import Equations
from pymamodels.modeling.structure import incidence, unknowns_of


class Jumps(NamedTuple):
    """The limits for which the end of a sample does not speak for all of it, by name.

    Attributes:
        with_inputs: Rates, and what jumps with an input and then moves on with the states.
        with_disturbances: The others that jump with a measured disturbance, as a schedule does.
        with_unknowns: Those of both kinds that read a rate or an algebraic variable.
    """

    with_inputs: set[str]
    with_disturbances: set[str]
    with_unknowns: set[str]


def find_jumps(equations: Equations) -> Jumps:
    """Follow each limited quantity back through the equations that give it at one instant."""
    jumps, graph = Jumps(set(), set(), set()), equations.graph
    if not equations.limited or not equations.states:
        return jumps
    unknowns, residuals = list(unknowns_of(equations).values()), list(equations.residuals.values())
    rows = maximum_bipartite_matching(incidence(graph, residuals, unknowns).tocsr())
    outputs = {
        equations.corrected_outputs[name]: n for name, n in equations.present_outputs.items()
    }
    given_by = {each: residuals[row] for each, row in zip(unknowns, rows, strict=True)} | outputs
    for name, node in equations.limited.items():
        behind, pending = set[int](), graph.symbols(node)
        while pending:
            behind.add(symbol := pending.pop())
            pending |= graph.symbols(given_by.get(symbol, symbol)) - behind
        if behind.isdisjoint(equations.states.values()):
            continue
        if not behind.isdisjoint([*equations.inputs.values(), *equations.rates.values()]):
            jumps.with_inputs.add(name)
        elif not behind.isdisjoint(equations.disturbances.values()):
            jumps.with_disturbances.add(name)
        else:
            continue
        if not behind.isdisjoint(unknowns):
            jumps.with_unknowns.add(name)
    return jumps
