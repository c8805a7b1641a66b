"""Numeric values and slopes of a graph's nodes."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array
from pymamodels.modeling.graph import Graph
from pymamodels.solver.compiled import CompiledExpressions


class Slopes:
    """Some nodes as a function of `symbols`. Every other symbol keeps its number in `values`."""

    def __init__(
        self,
        graph: Graph,
        roots: Iterable[int],
        symbols: Iterable[int],
        values: Mapping[int, float],
    ) -> None:
        roots, self.symbols = list(roots), list(symbols)
        others = set().union(*map(graph.symbols, roots)).difference(self.symbols)
        # As variables, numbers that are outside a function's domain give NaN and do not raise.
        self._block = block = pyo.ConcreteModel()
        block.symbol = pyo.Var([*self.symbols, *others], initialize=lambda _, s: values[s])
        known: dict[int, Any] = dict(block.symbol.items())
        self._compiled = CompiledExpressions(
            [graph.build(root, known) for root in roots], [known[each] for each in self.symbols]
        )

    def point(self, values: Mapping[int, float]) -> Array:
        return np.array([values[symbol] for symbol in self.symbols], dtype=float)

    def at(self, point: Array) -> tuple[Array, Any]:
        """The nodes' values, and their sparse Jacobian by `symbols`."""
        return self._compiled.linearize(point)


def nearby(point: Array) -> Array:
    """A point beside this one, at which no slope is zero by chance."""
    shares = np.random.default_rng(0).uniform(0.01, 0.05, len(point))
    return np.where(point == 0, shares, point * (1 + shares))
