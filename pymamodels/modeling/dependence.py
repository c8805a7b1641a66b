"""What each quantity of a process depends on, as far as the form of its equations tells."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from pymamodels.modeling.calculus import derivative
from pymamodels.modeling.equations import Equations
from pymamodels.modeling.structure import incidence, unknowns_of


def own_equations(equations: Equations) -> dict[int, int]:
    """For each rate and algebraic variable, the residual that gives it at an instant."""
    unknowns, residuals = list(unknowns_of(equations).values()), list(equations.residuals.values())
    if not unknowns:
        return {}
    rows = maximum_bipartite_matching(incidence(equations.graph, residuals, unknowns).tocsr())
    return {each: residuals[row] for each, row in zip(unknowns, rows, strict=True)}


class Dependence:
    """Follows symbols back through the equations that give them.

    Args:
        equations: They must be square.
        zeros: Parameters that are zero. A term that they switch off depends on nothing.
    """

    def __init__(self, equations: Equations, zeros: Iterable[int] = ()) -> None:
        self.equations, graph = equations, equations.graph
        self._off = dict.fromkeys(zeros, graph.zero)
        outputs = equations.present_outputs.items()
        given_by = own_equations(equations) | {
            equations.corrected_outputs[n]: x for n, x in outputs
        }
        self._given_by = {symbol: self._active(node) for symbol, node in given_by.items()}
        self._now = {symbol: graph.symbols(node) for symbol, node in self._given_by.items()}
        earlier = {equations.states[name]: {rate} for name, rate in equations.rates.items()}
        for name, line in equations.lines.items():
            registers = [equations.states[each] for each in line.registers]
            sources = [graph.symbols(equations.signal(name)), *({each} for each in registers)]
            earlier |= zip(registers, sources, strict=False)
        self._ever = self._now | earlier

    def now(self, *nodes: int) -> set[int]:
        """The symbols from which these nodes follow at the same instant."""
        return self._behind(nodes, self._now)

    def ever(self, *nodes: int) -> set[int]:
        """The symbols on which these nodes depend, at once or through the states."""
        return self._behind(nodes, self._ever)

    def integrators(self, values: Mapping[int, float]) -> list[str]:
        """The states that have no effect on their own change, directly or by way of others.

        Args:
            values: Of the parameters, which may stand in the coefficients of a discrete model.
        """
        equations = self.equations
        pairs = [(symbol, other) for symbol, others in self._ever.items() for other in others]
        if not equations.rates:
            return []
        size = len(equations.graph.nodes)
        edges = coo_matrix((np.ones(len(pairs)), tuple(np.array(pairs).T)), (size, size))
        loops = connected_components(edges, connection="strong")[1]
        sizes = np.bincount(loops)[loops]
        if equations.kind != "discrete":
            return [name for name in equations.rates if sizes[equations.states[name]] == 1]
        own_loop = (name for name in equations.rates if sizes[equations.states[name]] == 2)
        return [name for name in own_loop if self._is_carried_over(name, values)]

    def _is_carried_over(self, name: str, values: Mapping[int, float]) -> bool:
        """Whether the state's equation is x⁺ = x + g, so that adding to both changes nothing."""
        graph, rate = self.equations.graph, self.equations.rates[name]
        if any(graph.nodes[n].operation == "external" for n in graph.order(self._given_by[rate])):
            return False
        both = dict.fromkeys((rate, self.equations.states[name]), graph.one)
        slope = derivative(graph, self._given_by[rate], both)
        return graph.symbols(slope) <= values.keys() and graph.evaluate(slope, values) == 0

    def _active(self, node: int) -> int:
        graph = self.equations.graph
        return (
            node if graph.symbols(node).isdisjoint(self._off) else graph.substitute(node, self._off)
        )

    def _behind(self, nodes: Iterable[int], sources: Mapping[int, set[int]]) -> set[int]:
        symbols = (self.equations.graph.symbols(self._active(node)) for node in nodes)
        found, pending = set[int](), set[int]().union(*symbols)
        while pending:
            found.add(symbol := pending.pop())
            pending |= sources.get(symbol, set()) - found
        return found
