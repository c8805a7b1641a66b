"""A prepared solution, corrected for new data, is the new solution to first order."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.closed_loop import ScoredPlant
from benchmarks.gallery import PROBLEMS
from pymamodels.solver import BlockSolver
from tests.solver.problems import values

START = {"in_cost": 2.0, "added": 1.0, "factor": 1.0, "bound": 0.3, "limit": 1.2}


def problem(**changes):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(list(START), initialize=START | changes, mutable=True)
    m.x = pyo.Var(range(4), initialize=0.2)
    (a, b, c, d), p = m.x.values(), m.p
    c.setub(p["bound"])
    m.tie = pyo.Constraint(expr=p["factor"] * a**2 + b == p["added"])
    m.below = pyo.Constraint(expr=d + a * c <= p["limit"])
    m.cost = pyo.Objective(expr=(a - p["in_cost"]) ** 2 + b**2 + (c - 3) ** 2 + (d - 2) ** 2)
    m.multipliers = np.empty(0)
    solver = BlockSolver(m)
    assert solver.solve(warm=False).ok
    return m, solver


@pytest.mark.parametrize("name", START)
def test_the_error_is_of_second_order(name):
    (m, solver), (exact, _) = problem(), problem(**{name: START[name] + 1e-3})
    solver.prepare(lambda: None)
    m.p[name] = START[name] + 1e-3
    outcome = solver.solve()
    assert outcome.is_corrected
    assert values(m) == pytest.approx(values(exact), abs=3e-6)
    assert m.multipliers == pytest.approx(exact.multipliers, abs=2e-5)
    assert outcome.objective == pytest.approx(exact.cost(), abs=1e-5)


@pytest.mark.parametrize(("name", "value"), [("in_cost", 9), ("bound", np.inf), ("limit", 9)])
def test_a_large_change_is_solved_in_full(name, value):
    (m, solver), (exact, _) = problem(), problem(**{name: value})
    solver.prepare(lambda: None)
    m.p[name] = value
    assert not solver.solve().is_corrected
    assert values(m) == pytest.approx(values(exact), abs=1e-6)


@pytest.mark.slow
def test_prepared_steps_keep_the_hottest_batch_within_its_limit():
    problem = PROBLEMS["polymerization"]
    plant, controller = ScoredPlant(problem, {"dH_R": 1235, "k_0": 9.1}), problem.controller()
    for _ in range(22):
        plant.step(controller.step(plant.states).inputs)
        controller.prepare()
    assert plant.excess["T_R"] < 0.05


def test_a_correction_never_crosses_a_constraint_of_the_block_itself():
    m = pyo.ConcreteModel()
    m.aim = pyo.Param(initialize=0.9, mutable=True)
    m.x = pyo.Var(initialize=0.0)
    m.cap = pyo.Constraint(expr=m.x <= 1)
    m.cost = pyo.Objective(expr=(m.x - m.aim) ** 2)
    m.multipliers = np.empty(0)
    solver = BlockSolver(m)
    solver.solve(warm=False)
    solver.prepare(lambda: None)
    m.aim = 1.001
    assert solver.solve().ok
    assert m.x.value <= 1 + 1e-7
