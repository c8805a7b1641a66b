"""A `BlockSolver` walks its block again after each kind of edit."""

import copy

import pyomo.environ as pyo
import pytest

from pymamodels.solver import BlockSolver


def model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.0)
    m.cost = pyo.Objective(expr=(m.x - 9) ** 2)
    m.inner = pyo.Block([0, 1])
    m.inner[0].limit = pyo.Constraint([0, 1, 2])
    m.inner[0].limit[0], m.inner[0].limit[1] = m.x <= 5, m.x <= 2
    m.inner[1].limit = pyo.Constraint(expr=m.x <= 1)
    m.inner[0].limit[1].deactivate()
    m.inner[1].deactivate()
    return m


EDITS = {
    "new component": (lambda m: m.inner[0].add_component("new", pyo.Constraint(expr=m.x <= 3)), 3),
    "new member": (lambda m: m.inner[0].limit.add(2, m.x <= 3), 3),
    "new relation": (lambda m: m.inner[0].limit[0].set_value(m.x <= 3), 3),
    "new objective": (lambda m: m.cost.set_value((m.x - 4) ** 2), 4),
    "member on": (lambda m: m.inner[0].limit[1].activate(), 2),
    "block on": (lambda m: m.inner[1].activate(), 1),
    "member off": (lambda m: m.inner[0].limit[0].deactivate(), 9),
    "block off": (lambda m: m.inner[0].deactivate(), 9),
    "member deleted": (lambda m: m.inner[0].limit.__delitem__(0), 9),
    "members cleared": (lambda m: m.inner[0].limit.clear(), 9),
    "component deleted": (lambda m: m.inner[0].del_component("limit"), 9),
    "bound": (lambda m: m.x.setub(3), 3),
}


@pytest.mark.parametrize("is_copied", [False, True])
@pytest.mark.parametrize("name", EDITS)
def test_an_edit_takes_effect(name, is_copied):
    (edit, expected), solver = EDITS[name], BlockSolver(model())
    assert solver.solve(warm=False).ok and solver.solve().ok
    solver = copy.deepcopy(solver) if is_copied else solver
    edit(solver.block)
    assert solver.solve().ok
    assert solver.block.x.value == pytest.approx(expected, abs=1e-6)
