"""A solver that has seen a model before must agree with one that has not."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels.solver import BlockSolver, IpoptCasadi, minimizer, translation
from pymamodels.solver.kernel import shared_kernel
from tests.solver.problems import hock_schittkowski, values


def convex_model(parts=3):
    m = pyo.ConcreteModel()
    m.target = pyo.Param(mutable=True, initialize=2.0)
    m.cap = pyo.Param(mutable=True, initialize=1.0)
    m.part = pyo.Block(range(parts))
    for part in m.part.values():
        part.x = pyo.Var(range(2), initialize=0.0)
        part.size = pyo.Expression(expr=part.x[0] ** 2 + part.x[1] ** 2)
        part.ball = pyo.Constraint(expr=part.size <= 3 * m.cap)
        part.band = pyo.Constraint(expr=(-m.cap, part.x[0] - 2 * part.x[1], m.cap / 2))
    m.extra = pyo.ConstraintList()
    m.distance = pyo.Expression(expr=sum((x - m.target) ** 2 for x in m.part[:].x[:]))
    m.objective = pyo.Objective(expr=m.distance)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def toggle(component):
    component.deactivate() if component.active else component.activate()


def rescale(m, member, factor):
    if m.component("scaling_factor") is None:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[member] = factor


def flip(objective):
    objective.set_value(-objective.expr)
    objective.sense = -objective.sense


def replace_band(part, number):
    part.del_component("band")
    part.band = pyo.Constraint(expr=part.x[0] + part.x[1] <= number)


EDITS = [
    lambda m, part, x, number: m.target.set_value(4 * number - 3),
    lambda m, part, x, number: m.cap.set_value(number),
    lambda m, part, x, number: x.setub(number / 2),
    lambda m, part, x, number: x.setub(m.cap / 3),
    lambda m, part, x, number: x.setub(None),
    lambda m, part, x, number: setattr(x, "domain", pyo.NonNegativeReals),
    lambda m, part, x, number: x.fix(number / 50),
    lambda m, part, x, number: part.x.unfix(),
    lambda m, part, x, number: toggle(part),
    lambda m, part, x, number: toggle(part.ball),
    lambda m, part, x, number: part.ball.set_value(part.size <= number),
    lambda m, part, x, number: part.size.set_value(3 * number * x**2),
    lambda m, part, x, number: m.extra.add(x + m.part[0].x[0] <= number),
    lambda m, part, x, number: m.extra.clear(),
    lambda m, part, x, number: replace_band(part, number),
    lambda m, part, x, number: rescale(m, x, 5 * number),
    lambda m, part, x, number: rescale(m, part.ball, number),
    lambda m, part, x, number: m.del_component("scaling_factor"),
    lambda m, part, x, number: m.distance.set_value(m.distance.expr + number * x),
    lambda m, part, x, number: flip(m.objective),
]


@pytest.mark.parametrize("seed", range(6))
def test_random_edits_against_a_fresh_solver(seed):
    rng, m = np.random.default_rng(seed), convex_model()
    kept = BlockSolver(m, options={"tol": 1e-10})
    for edit in rng.permutation(2 * EDITS):
        part = m.part[rng.integers(3)]
        edit(m, part, part.x[rng.integers(2)], rng.uniform(0.5, 1.5))
        other = m.clone()
        assert BlockSolver(other, options={"tol": 1e-10}).solve(warm=False).ok
        assert kept.solve().ok
        assert values(m) == pytest.approx(values(other), abs=1e-5)
        assert list(m.dual.values()) == pytest.approx(list(other.dual.values()), abs=1e-4)


def test_changes_of_value_do_not_translate_again(monkeypatch):
    solver, models = IpoptCasadi(), [convex_model(), hock_schittkowski(71)]
    models[0].part[0].x[0].fix(0.1)
    for m in models:
        assert BlockSolver(m, solver).solve().ok
    for name in ("Recording", "Program"):
        monkeypatch.setattr(translation, name, None)
    monkeypatch.setattr(minimizer, "make_ipopt", None)
    models[0].cap = 2
    models[0].part[0].x[0].fix(0.2)
    models[1].x[0].setlb(1.1)
    for m in models:
        assert BlockSolver(m, solver).solve().ok
    assert models[1].x[0].value == pytest.approx(1.1)


def test_equal_blocks_share_one_kernel():
    shared_kernel.cache_clear()
    m = convex_model(parts=30)
    m.part[0].x[0].fix(0.0)
    IpoptCasadi().solve(m)
    assert shared_kernel.cache_info().misses == 2  # The parts' and the objective's.
