"""Rewrite the economics and the limits in terms of the measured outputs.

Offset-free control corrects the outputs, but users write their economics in terms of whatever
variables they like. A variable that follows explicitly from the outputs is replaced by that
formula, so that `revenue == price * flow * purity` gets the correction of a measured `purity`.
"""

from dataclasses import replace

from pymamodels.modeling.equations import Equations


def in_terms_of_outputs(equations: Equations) -> Equations:
    """The same equations, with `cost` and `limited` reading the corrected outputs."""
    graph = equations.graph
    unknowns = {*equations.states.values(), *equations.algebraics.values()}
    measured = {
        node: equations.corrected_outputs[name]
        for name, node in equations.outputs.items()
        if graph.symbols(node) & unknowns
    }
    inference = _Inference(equations)
    # What the inputs alone decide needs no correction, so it must be claimed first.
    inference.propagate({})
    decided = frozenset(inference.known & unknowns)
    inference.pending += [
        graph.difference(node, symbol) for node, symbol in measured.items() if node not in unknowns
    ]
    inference.propagate(measured)
    inference.known |= set(equations.states.values())
    inference.propagate(measured)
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
    """Finds variables that one equation gives explicitly from what is already known."""

    def __init__(self, equations: Equations) -> None:
        self.graph = equations.graph
        self.constants = set(equations.parameters.values())
        self.corrected = set(equations.corrected_outputs.values())
        self.known = {*self.constants, *equations.inputs.values(), *equations.disturbances.values()}
        self.pending = [
            node for node in equations.residuals.values() if not equations.has_rate(node)
        ]
        self.formulas: dict[int, int] = {}

    def propagate(self, measured: dict[int, int]) -> None:
        self.known |= {*measured, *measured.values()}
        progress = True
        while progress:
            before = len(self.pending)
            self.pending = [
                residual for residual in self.pending if not self._use(residual, measured)
            ]
            progress = len(self.pending) < before

    def _use(self, residual: int, measured: dict[int, int]) -> bool:
        unknown = self.graph.symbols(residual) - self.known
        if len(unknown) != 1:
            return not unknown
        variable = unknown.pop()
        formula = self.graph.solve_for(residual, variable, self.constants)
        if formula is None:
            if not measured:
                self.known.add(variable)
            return not measured
        formula = self.graph.substitute(formula, self.formulas | measured)
        if self.graph.symbols(formula) & self.corrected:
            self.formulas[variable] = formula
        self.known.add(variable)
        return True
