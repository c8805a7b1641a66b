import copy

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pymamodels.solver.compiled import CompiledExpressions

UNARY = [
    lambda a: -a,
    lambda a: pyo.exp(pyo.sin(a)),
    lambda a: pyo.log(1 + a**2),
    lambda a: pyo.log10(2 + pyo.cos(a)),
    lambda a: pyo.sqrt(1 + a * a),
    lambda a: pyo.tan(pyo.atan(a) / 2),
    lambda a: pyo.asin(pyo.sin(a) / 2) + pyo.acos(pyo.cos(a) / 3),
    lambda a: abs(a + 0.123),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - 2.5 * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (2 + pyo.sin(a)) ** pyo.cos(b),
]


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=0.5)
    m.p = pyo.Param(mutable=True, initialize=2.0)
    m.named = pyo.Expression(pyo.Any)
    return m


@pytest.mark.parametrize("seed", range(25))
def test_random_expressions_agree_with_pyomo(m, seed):
    rng = np.random.default_rng(seed)
    leaves = [*m.x.values(), m.p]
    pool = list(leaves)
    for index in range(14):
        a, b = (pool[i] for i in rng.integers(len(pool), size=2))
        if rng.random() < 0.4:
            node = UNARY[rng.integers(len(UNARY))](a)
        else:
            node = BINARY[rng.integers(len(BINARY))](a, b)
        if rng.random() < 0.2:
            m.named[index] = node
            node = m.named[index]
        pool.append(node)
    compiled = CompiledExpressions(pool, leaves)
    point = rng.uniform(-1, 1, 4)
    values, jacobian = compiled.linearize_dense(point)
    assert m.x[0].value == 0.5
    for leaf, number in zip(leaves, point, strict=True):
        leaf.set_value(float(number))
    assert values == pytest.approx([pyo.value(e) for e in pool])
    assert jacobian == pytest.approx(np.array([differentiate(e, wrt_list=leaves) for e in pool]))
    assert np.array_equal(compiled.linearize(point)[1].toarray(), jacobian)
    assert compiled.values(point) == pytest.approx(values)


@pytest.mark.parametrize("at", [-0.7, 0.25, 0.5, 1.5])
def test_other_nodes_agree_with_pyomo(m, at):
    x = m.x[0]
    expressions = [
        3,
        np.float64(1.5),
        pyo.sinh(x) + pyo.cosh(x) * pyo.tanh(x),
        pyo.asinh(x) + pyo.acosh(2 + x) + pyo.atanh(x / 2),
        pyo.ceil(x) + 3 * pyo.floor(x),
        MaxExpression((x, 0.3, -x)) + MinExpression((x, m.p)),
        pyo.Expr_if(x < 0.5, 1, x),
        pyo.Expr_if(x <= 0.5, 1, x),
        pyo.Expr_if(x == 0.25, 1, x),
        pyo.Expr_if(pyo.inequality(0.25, x, 1, strict=True), 1, x),
        x * pyo.units.m / pyo.units.s,
    ]
    values = CompiledExpressions(expressions, [x]).values(np.array([at]))
    x.value = at
    assert values == pytest.approx([pyo.value(e) for e in expressions])


def test_a_branch_not_taken_does_not_spoil_the_slope(m):
    total = sum(m.x.values())
    compiled = CompiledExpressions([pyo.Expr_if(total >= 0, pyo.sqrt(total), total)], [*m.x[:]])
    assert compiled.linearize_dense(-np.ones(3))[1].tolist() == [[1, 1, 1]]


def test_very_deep_expression(m):
    expression = m.x[0]
    for _ in range(1500):
        expression = pyo.cos(expression)
    fixed_point = CompiledExpressions([expression], [m.x[0]]).values(np.ones(1))
    assert fixed_point == pytest.approx([0.7390851332])


@pytest.mark.parametrize("external", [False, True])
def test_frozen_values_nan_and_copies(m, external, capfd, caplog):
    m.square = pyo.ExternalFunction(lambda a: a * a, lambda args, fixed: [2 * args[0]])
    square = m.square(m.x[0]) if external else m.x[0] ** 2
    original = CompiledExpressions([m.p * square + m.x[1], pyo.log(m.x[0]), 4.0], [m.x[0]])
    m.p = m.x[1] = 100
    for compiled in (original, copy.deepcopy(original)):
        values, jacobian = compiled.linearize(np.array([3.0]))
        assert np.isnan(compiled.values(np.array([-1.0]))[1])
        assert values == pytest.approx([18.5, np.log(3), 4])
        assert jacobian.toarray().ravel() == pytest.approx([12, 1 / 3, 0])
    assert (m.x[0].value, m.p.value) == (0.5, 100)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


def test_no_expressions_and_no_leaves(m):
    assert CompiledExpressions([], [m.p]).linearize_dense(np.ones(1))[1].shape == (0, 1)
    assert CompiledExpressions([m.p], []).linearize(np.ones(0))[0].tolist() == [2]
