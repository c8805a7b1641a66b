"""Rewrite the economics and the limits in terms of the measured outputs.

Offset-free control corrects the outputs, but users write their economics in terms of whatever
variables they like. A variable that follows explicitly from the outputs is replaced by that
formula, so that `revenue == price * flow * purity` gets the correction of a measured `purity`,
just as an `Expression` for the revenue would.
"""

from collections.abc import Collection
from dataclasses import replace

from pymamodels.modeling.dependence import own_equations
from pymamodels.modeling.equations import Equations


def in_terms_of_outputs(equations: Equations, further: Collection[int] = ()) -> Equations:
    """The same equations, with `cost` and `limited` reading the corrected outputs.

    A variable that follows from one of the `further` symbols is replaced by its formula too.
    """
    graph, inference = equations.graph, _Inference(equations, further)
    unknowns = {*equations.states.values(), *equations.algebraics.values()}
    measured = inference.measured
    inference.convert()
    # What the inputs alone decide is no estimate, so no measurement further on may move it.
    inference.propagate(is_forward=True)
    decided = frozenset(inference.known & unknowns) - inference.uncorrected
    inference.pending += [
        graph.difference(node, symbol) for node, symbol in measured.items() if node not in unknowns
    ]
    inference.known |= {*measured, *measured.values()}
    inference.propagate(is_forward=False)
    inference.known |= set(equations.states.values())
    inference.propagate(is_forward=False)
    replacements = inference.formulas | measured
    return replace(
        equations,
        decided=decided,
        cost=graph.substitute(equations.cost, replacements),
        limited={
            name: graph.substitute(node, replacements) for name, node in equations.limited.items()
        },
    )


class _Inference:
    """Finds variables that one equation gives explicitly from what is already known.

    Attributes:
        measured: The corrected output that stands for each measured node.
        formulas: For the variables that follow from those.
        uncorrected: The variables that follow from those too, but by no explicit formula.
    """

    def __init__(self, equations: Equations, further: Collection[int]) -> None:
        self.graph = graph = equations.graph
        self.constants = set(equations.parameters.values())
        self.drivers = {*equations.inputs.values(), *equations.disturbances.values()}
        self.known = self.constants | self.drivers
        self.measured = {
            node: equations.corrected_outputs[name]
            for name, node in equations.outputs.items()
            if node not in self.known and graph.nodes[node].operation != "constant"
        }
        self.pending = [n for n in equations.residuals.values() if not equations.has_rate(n)]
        self.formulas: dict[int, int] = {}
        self.uncorrected: set[int] = set()
        self._marks = {*equations.corrected_outputs.values(), *further}
        self._own_equations = own_equations(equations)

    def convert(self) -> None:
        """A meter measures each variable from which it differs only in its unit, as y = 60 x."""
        graph = self.graph
        meters = (graph.difference(node, symbol) for node, symbol in self.measured.items())
        links = [each for each in (*self.pending, *meters) if self._is_conversion(each)]
        settings = self._converted(self.drivers, links, {})
        links = [each for each in links if graph.symbols(each).isdisjoint(settings)]
        self._converted(set(self.measured.values()), links, self.formulas)

    def propagate(self, is_forward: bool) -> None:
        """Use equations until none is left that has a single unknown."""
        before = len(self.pending) + 1
        while len(self.pending) < before:
            before = len(self.pending)
            self.pending = [each for each in self.pending if not self._use(each, is_forward)]

    def _use(self, residual: int, is_forward: bool) -> bool:
        graph = self.graph
        unknown = graph.symbols(residual) - self.known
        if len(unknown) != 1:
            return not unknown
        variable = unknown.pop()
        # Solving another variable's equation could divide by a flow that is shut.
        is_own = self._own_equations.get(variable) == residual
        formula = graph.solve_for(residual, variable, self.known if is_own else self.constants)
        if formula is None and not is_forward:
            return False
        self.known.add(variable)
        if variable in self.formulas or variable in self.measured:
            return True
        corrected = graph.substitute(formula or residual, self.formulas | self.measured)
        is_marked = not graph.symbols(corrected).isdisjoint(self._marks)
        if is_marked and formula is not None:
            self.formulas[variable] = corrected
        if (is_marked and formula is None) or graph.symbols(corrected) & self.uncorrected:
            self.uncorrected.add(variable)
        return True

    def _is_conversion(self, residual: int) -> bool:
        symbols = self.graph.symbols(residual)
        if len(symbols) != 2 or symbols & self.constants:
            return False
        return all(self.graph.solve_for(residual, each, ()) is not None for each in symbols)

    def _converted(self, start: set[int], links: list[int], formulas: dict[int, int]) -> set[int]:
        """All that `links` connect with `start`. `formulas` gains the way to each."""
        graph, reached, pending = self.graph, set(start), sorted(start)
        links_of: dict[int, list[int]] = {}
        for link in links:
            for symbol in graph.symbols(link):
                links_of.setdefault(symbol, []).append(link)
        for symbol in pending:
            for link in links_of.get(symbol, ()):
                for other in graph.symbols(link) - reached:
                    formula = graph.solve_for(link, other, ())
                    assert formula is not None
                    formulas[other] = graph.substitute(formula, formulas)
                    reached.add(other)
                    pending.append(other)
        return reached
