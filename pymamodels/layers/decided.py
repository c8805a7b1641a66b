"""The part of a process that its inputs decide by a formula, with no state in between."""

import math
from collections.abc import Mapping
from typing import Any

from pymamodels.modeling.process import Process


class Decided:
    """Formulas in the inputs, disturbances and parameters, as nodes of `graph`.

    Attributes:
        algebraics: Those of the algebraic variables that have one, by name.
        limited: Those of the limited quantities that have one and read an input, by name.
        guarded: The same for the algebraic variables whose bounds guard the model's domain.
    """

    def __init__(self, process: Process) -> None:
        self._equations = equations = process.equations
        self.graph = graph = equations.graph.copy()
        inputs = set(equations.inputs.values())
        given = {*inputs, *equations.disturbances.values(), *equations.parameters.values()}
        formulas: dict[int, int] = {}
        known = given | equations.decided
        pending = [each for each in equations.residuals.values() if graph.symbols(each) <= known]
        while solvable := [
            each for each in pending if len(graph.symbols(each) - given - formulas.keys()) == 1
        ]:
            for residual in solvable:
                pending.remove(residual)
                symbols = graph.symbols(residual)
                for unknown in symbols - given - formulas.keys():
                    formula = graph.solve_for(residual, unknown, symbols - {unknown})
                    if formula is not None:
                        formulas[unknown] = graph.substitute(formula, formulas)

        def on_inputs(nodes: Mapping[str, int]) -> dict[str, int]:
            written = {name: graph.substitute(node, formulas) for name, node in nodes.items()}
            return {
                name: node
                for name, node in written.items()
                if graph.symbols(node) <= given and graph.symbols(node) & inputs
            }

        self.algebraics = {
            name: formulas[node] for name, node in equations.algebraics.items() if node in formulas
        }
        self.limited = on_inputs(equations.limited)
        self.guarded = on_inputs(
            {
                name: node
                for name, node in self.algebraics.items()
                if any(math.isfinite(side) for side in process.guards[name])
            }
        )

    def symbols(
        self,
        inputs: Mapping[str, Any],
        disturbances: Mapping[str, Any],
        parameters: Mapping[str, Any],
    ) -> dict[int, Any]:
        """Numbers or Pyomo objects by name, as the `graph` takes them to build a formula."""
        equations = self._equations
        return {
            node: values[name]
            for nodes, values in (
                (equations.inputs, inputs),
                (equations.disturbances, disturbances),
                (equations.parameters, parameters),
            )
            for name, node in nodes.items()
        }
