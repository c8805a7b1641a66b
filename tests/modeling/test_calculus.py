"""Derivatives in the graph agree with finite differences."""

import pyomo.environ as pyo
import pytest

from pymamodels.modeling.calculus import derivative
from pymamodels.modeling.graph import Graph

FUNCTIONS = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh floor"
FORMULAS = {name: getattr(pyo, name) for name in FUNCTIONS.split()} | {
    "acosh": lambda x: pyo.acosh(1 + x),
    "abs": lambda x: abs(-x) + 2 * abs(x),
    "quotient": lambda x: (1 - x) / (x * x + 2),
    "power": lambda x: x**3 + 2**x + x**x,
    "choice": lambda x: pyo.Expr_if(x <= 0, x, 5 * x),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_derivative(name):
    graph, m = Graph(), pyo.ConcreteModel()
    m.x, symbol = pyo.Var(), graph.symbol("x")
    root = graph.read(FORMULAS[name](m.x / 2), lambda _: symbol)
    above, below = (graph.evaluate(root, {symbol: 0.7 + step}) for step in (1e-6, -1e-6))
    slope = graph.evaluate(derivative(graph, root, {symbol: graph.one}), {symbol: 0.7})
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-7)
