"""A copy of a process in which the numbers in its equations can be changed."""

import copy
import math
from dataclasses import replace

import numpy as np

from pymamodels.modeling.process import Process


def with_free_constants(process: Process) -> Process:
    """The same equations without economics, and with each number in them as a further parameter.

    Equal numbers are one parameter. They mostly stand for the same thing, and a balance then stays
    a balance.
    """
    equations, graph = process.equations, process.equations.graph.copy()
    numbers: dict[float, int] = {}
    rewritten: dict[int, int] = {}

    def argument(parent: str, place: int, node: int) -> int:
        operation, _, value = graph.nodes[node]
        if operation != "constant" or _is_structure(parent, place, value):
            return rewritten[node]
        symbol = numbers.setdefault(abs(value), graph.symbol(("number", abs(value))))
        return symbol if value > 0 else graph.add("negation", symbol)

    def rewrite(roots: dict[str, int]) -> dict[str, int]:
        for node in (each for root in roots.values() for each in graph.order(root)):
            if node not in rewritten:
                operation, arguments, detail = graph.nodes[node]
                freed = (argument(operation, *each) for each in enumerate(arguments))
                rewritten[node] = graph.add(operation, *freed, detail=detail)
        return {name: rewritten[root] for name, root in roots.items()}

    residuals, outputs = rewrite(equations.residuals), rewrite(equations.outputs)
    undelayed = rewrite(equations.undelayed)
    parameters = equations.parameters | {f"the number {v!r}": s for v, s in numbers.items()}
    twin = copy.copy(process)
    twin.equations = replace(
        equations,
        graph=graph,
        parameters=parameters,
        residuals=residuals,
        outputs=outputs,
        undelayed=undelayed,
        cost=graph.zero,
        limited={},
    )
    twin.parameter_names = tuple(parameters)
    twin.parameter_values = np.append(process.parameter_values, list(numbers))
    return twin


def _is_structure(parent: str, place: int, value: float) -> bool:
    """Whether a number is no physical constant. An external function may take a switch."""
    if parent == "external" or not math.isfinite(value) or abs(value) in (0, 1):
        return True
    return parent == "power" and place == 1 and value == round(value)
