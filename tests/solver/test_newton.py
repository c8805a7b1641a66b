"""Warm solves by Newton's method give what IPOPT gives, or leave the problem to it."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels.solver import BlockSolver
from pymamodels.solver.band import Band
from pymamodels.solver.minimizer import Minimizer
from tests.solver.problems import PROBLEMS, hock_schittkowski, values


@pytest.fixture
def ipopt_calls(monkeypatch):
    calls, by_ipopt = [], Minimizer._by_ipopt
    monkeypatch.setattr(Minimizer, "_by_ipopt", lambda *a: calls.append(1) or by_ipopt(*a))
    return calls


def solved(m, **settings):
    m.multipliers = np.empty(0)
    solver = BlockSolver(m, **settings)
    assert solver.solve(warm=False).ok
    return solver


def tilted(number):
    m = hock_schittkowski(number)
    m.tilt = pyo.Param(initialize=0.0, mutable=True)
    objective = next(m.component_data_objects(pyo.Objective))
    objective.expr = objective.expr + m.tilt * m.x[0]
    return m


@pytest.mark.parametrize("number", PROBLEMS)
def test_it_finds_the_values_and_multipliers_of_ipopt(number, ipopt_calls):
    m, reference = tilted(number), tilted(number)
    solver = solved(m)
    m.tilt = reference.tilt = 0.05
    assert solver.solve().ok
    assert len(ipopt_calls) == 1
    solved(reference)
    assert values(m) == pytest.approx(values(reference), abs=1e-6)
    assert m.multipliers == pytest.approx(reference.multipliers, abs=1e-5)


def projection(sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.aim, m.limit = (pyo.Param(initialize=each, mutable=True) for each in (0.9, 1.0))
    m.x, m.y = pyo.Var(bounds=(None, m.limit)), pyo.Var()
    m.below = pyo.Constraint(expr=m.y <= m.limit)
    m.cost = pyo.Objective(expr=sense * ((m.x - m.aim) ** 2 + (m.y - m.aim) ** 2), sense=sense)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_limits_become_active_move_and_are_left(sense, ipopt_calls):
    solver = solved(m := projection(sense))
    for m.aim, m.limit in (1.1, 1.0), (1.1, 1.05), (1.0, 1.05), (1.0, 0.95):
        assert solver.solve().ok
        assert values(m) == pytest.approx([min(m.aim(), m.limit())] * 2, abs=1e-6)
    assert len(ipopt_calls) < 5


def test_it_stops_at_the_barrier_that_is_asked_for(ipopt_calls):
    solver = solved(m := projection(), options={"mu_target": 1e-3})
    m.aim = 1.0
    assert solver.solve().ok
    # There 2 (x - 1) + μ / (1 - x) = 0.
    assert values(m) == pytest.approx([1 - np.sqrt(1e-3 / 2)] * 2, abs=1e-6)
    assert len(ipopt_calls) == 1


def test_a_maximum_is_not_taken_for_a_solution():
    m = pyo.ConcreteModel()
    m.x, m.bend = pyo.Var(initialize=0.0), pyo.Param(initialize=1.0, mutable=True)
    m.cost = pyo.Objective(expr=m.x**4 + m.bend * m.x**2 + 1e-3 * m.x)
    solver = solved(m)
    m.bend = -2.0
    assert solver.solve().ok
    assert abs(m.x.value) == pytest.approx(1.0, abs=1e-3)


def test_a_long_step_does_not_leap_to_another_minimum():
    m = pyo.ConcreteModel()
    m.x, m.phase = pyo.Var(initialize=0.0), pyo.Param(initialize=0.0, mutable=True)
    m.cost = pyo.Objective(expr=-pyo.cos(m.x - m.phase) + 0.02 * m.x**2)
    solver = solved(m)
    m.phase = 1.45
    assert solver.solve().ok
    assert m.x.value == pytest.approx(1.45 / 1.04, abs=1e-3)


def test_a_problem_that_has_become_infeasible_loads_nothing():
    m = projection()
    m.floor = pyo.Constraint(expr=m.x + m.y >= 1.7)
    solver, m.limit = solved(m), 0.8
    before = values(m)
    assert not solver.solve().ok
    assert values(m) == before


@pytest.mark.parametrize(
    ("options", "time_limit"), [({"max_iter": 0}, None), ({"max_cpu_time": 1e-9}, None), ({}, 0.0)]
)
def test_limits_on_the_work_hold(options, time_limit):
    solver = solved(m := tilted(71), warm_options=options)
    m.tilt = 20.0
    assert not solver.solve(time_limit=time_limit).ok


def test_the_band_solves_the_condensed_system():
    generator, size = np.random.default_rng(0), 30
    order = generator.permutation(size)
    rows, offsets = np.divmod(np.arange(3 * (size - 2)), 3)
    slopes, curvatures = np.array([rows, order[rows + offsets]]), np.array([order[:-1], order[1:]])
    entries, bends, weights, right = (
        generator.uniform(0.1, 1, count) for count in (len(rows), size - 1, size - 2, size)
    )
    jacobian, hessian = np.zeros((size - 2, size)), np.zeros((size, size))
    jacobian[*slopes], hessian[*curvatures] = entries, bends
    matrix = hessian + hessian.T + jacobian.T * weights @ jacobian + 2 * np.eye(size)
    band = Band.within(size * 3**2, size, curvatures, slopes)
    found = band.solve(bends, entries, weights, np.full(size, 2.0), right)
    assert found == pytest.approx(np.linalg.solve(matrix, right))
    assert band.solve(bends, entries, weights, np.full(size, -2.0), right) is None
    assert Band.within(size, size, curvatures, slopes) is None


def test_a_look_elsewhere_keeps_the_better_minimum():
    m = pyo.ConcreteModel()
    m.x, m.tilt = pyo.Var(bounds=(-1, 1), initialize=0.9), pyo.Param(initialize=0.0, mutable=True)
    m.cost = pyo.Objective(expr=m.tilt * m.x - 0.1 * m.x**2)
    solver, m.tilt = solved(m), 0.1
    for solver.looks_elsewhere, expected in (False, 1), (True, -1), (True, -1):
        assert solver.solve().ok
        assert m.x.value == pytest.approx(expected, abs=1e-6)
