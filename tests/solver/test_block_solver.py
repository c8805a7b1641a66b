import copy
import math

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from pymamodels.errors import InputError
from pymamodels.solver import BlockSolver, IpoptCasadi
from tests.solver.problems import hock_schittkowski, values


class Derived(IpoptCasadi):
    """It is called through Pyomo's new API, like any solver that is not ours."""


SOLVERS = {
    "name": lambda: "ipopt_casadi",
    "new": IpoptCasadi,
    "derived": Derived,
    "pounce": lambda: "pounce",
    "pounce object": lambda: pyo.SolverFactory("pounce"),
    "pounce, new API": lambda: SolverFactory("pounce"),
    "pounce, wrapped": lambda: "pounce_v2",
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]()


@pytest.mark.parametrize("attached", [False, True])
def test_success_and_warm_start(solver, attached, capfd, caplog):
    block, m = pyo.Block(concrete=True), pyo.ConcreteModel()
    block.inner = hock_schittkowski(71)
    if attached:
        m.layer = block
    block_solver = BlockSolver(block, solver)
    cold, warm = block_solver.solve(warm=False), block_solver.solve(time_limit=60)
    assert cold.ok and warm.ok
    assert values(block) == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)
    assert warm.iterations <= cold.iterations / 2
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


def test_a_failure_loads_nothing_and_names_the_constraint(solver, capfd, caplog):
    m = hock_schittkowski(37)
    m.far = pyo.Constraint(expr=m.x[0] ** 2 >= 2000)
    outcome = BlockSolver(m, solver).solve(warm=False)
    assert not outcome.ok
    assert values(m) == [10, 10, 10]
    assert outcome.violations[0].constraint is m.far
    assert outcome.violations[0].size == pytest.approx(2000 - 42**2, rel=1e-3)
    assert "far is violated by 236" in outcome.message
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


def test_nan_names_its_constraint(solver):
    m = hock_schittkowski(6)
    m.logarithm = pyo.Constraint(expr=pyo.log(m.x[0]) <= 1)
    outcome = BlockSolver(m, solver).solve(warm=False)
    assert outcome.violations[0].constraint is m.logarithm
    assert math.isnan(outcome.violations[0].size)
    assert "logarithm or its derivative evaluates to NaN" in outcome.message


def test_what_else_is_undefined_is_named():
    m = hock_schittkowski(6)
    solver = BlockSolver(m)
    m.root = pyo.Constraint(expr=pyo.sqrt(m.x[1] - 1) <= 1)
    assert "root or its derivative" in solver.solve().message
    m.price = pyo.Param(mutable=True)
    m.root.set_value(m.price * m.x[0] <= 1)
    assert "price has no value" in solver.solve().message
    m.root.set_value(m.x[0] <= m.price)
    assert "bounds of root" in solver.solve().message
    m.root.deactivate()
    m.objective.set_value(pyo.log(m.x[0]))
    assert "objective or a derivative" in solver.solve().message
    assert values(m) == [-1.2, 1]


def test_the_solvers_own_options_hold_and_stay(solver):
    block_solver = BlockSolver(hock_schittkowski(71), solver, options={"max_iter": 100})
    found = block_solver.solver
    options = found.options if hasattr(found, "options") else found.config.solver_options
    options["max_iter"] = 1
    before = dict(options)
    assert not block_solver.solve().ok
    assert dict(options) == before


@pytest.mark.parametrize("name", ["ipopt_casadi", "pounce"])
def test_options_may_follow_a_name(name):
    assert not BlockSolver(hock_schittkowski(71), f"{name},tol=1e-6,max_iter=1").solve().ok
    with pytest.raises(InputError, match="'tol' is no option"):
        BlockSolver(hock_schittkowski(71), f"{name},tol")


def test_warm_options_and_time_limit():
    solver = BlockSolver(hock_schittkowski(71), warm_options={"max_iter": 1})
    assert "iteration limit" in solver.solve().message
    assert "time limit" in solver.solve(warm=False, time_limit=0).message
    assert solver.solve(warm=False).ok


def test_multipliers_kept_in_the_block_start_at_the_solution_and_survive_an_edit():
    m = hock_schittkowski(71)
    m.multipliers = np.empty(0)
    solver = BlockSolver(m)
    assert solver.solve(warm=False).ok
    assert m.multipliers[4:] == pytest.approx([0.5522937, -0.1614686])
    assert solver.solve().iterations <= 1
    m.cap = pyo.Constraint(expr=m.x[1] <= 4.5)
    assert solver.solve().ok
    assert m.x[1].value == pytest.approx(4.5)


@pytest.mark.parametrize("multipliers", [None, np.empty(0)])
def test_a_warm_solve_owes_nothing_to_earlier_solves(multipliers):
    m = hock_schittkowski(71)
    m.multipliers = multipliers
    used = BlockSolver(m)
    used.solve(warm=False)
    used.solve()
    m.x[0].setlb(1.2)
    fresh = copy.deepcopy(used)
    assert fresh.block is not m
    assert fresh.solve().iterations == used.solve().iterations
    assert values(fresh.block) == values(m)


@pytest.mark.parametrize("name", ["gurobi_direct", "no such solver", ""])
def test_a_missing_solver_lists_those_available(name, capfd, caplog):
    with pytest.raises(InputError, match="not available.*ipopt_casadi.*pounce"):
        BlockSolver(hock_schittkowski(6), name)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


@pytest.mark.parametrize("given", [None, 3, IpoptCasadi])
def test_something_else_is_no_solver(given):
    with pytest.raises(InputError, match="SolverFactory name"):
        BlockSolver(hock_schittkowski(6), given)


def test_an_infinite_second_derivative_names_its_constraint():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.line = pyo.Constraint(expr=m.x + m.y <= 4)
    m.power = pyo.Constraint(expr=m.y == m.x**1.5)
    m.distance = pyo.Objective(expr=(m.y - 1) ** 2)
    outcome = BlockSolver(m).solve(warm=False)
    assert [each.constraint for each in outcome.violations] == [m.power]
    assert "distance" not in outcome.message
