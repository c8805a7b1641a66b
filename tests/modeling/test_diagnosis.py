"""A step that fails, or that cannot keep a limit, says which, when, where and by how much."""

import pyomo.environ as pyo
import pytest

from pymamodels import Collocation
from pymamodels.controllers import OffsetFreeEMPC, ScenarioNMPC
from tests.builders import lag, ode


def controller_of(process, **settings):
    return OffsetFreeEMPC(process, 0.5, horizon=4, modifiers=None, **settings)


@pytest.mark.parametrize("solver", ["ipopt_casadi", "pounce"])
def test_an_added_constraint_that_cannot_hold(solver):
    controller = controller_of(lag(units={"time": "min"}), solver=solver)
    controller.fhocp.cap = pyo.Constraint(expr=controller.fhocp.input[2, "u"] ** 3 >= 9)
    move = controller.step({"x": 0.0})
    assert move.status == "held"
    assert "fhocp could not be solved" in move.message
    assert "cap is violated by 1 at t = 1 min of the horizon." in move.message


def test_the_scenario_is_named():
    controller = ScenarioNMPC(lag(), 0.5, horizon=3, scenarios={"k": [0.5, 2]})
    tree = controller.tree
    tree.cap = pyo.Constraint(expr=tree.stage_at[1, 1].end["x"] ** 2 / 100 <= -0.25)
    message = controller.step({"x": 0.0}).message
    assert "cap is violated by 0.25 at t = 1 of the horizon, with k = 2." in message


def test_a_steady_layer():
    controller = controller_of(lag())
    controller.target.cap = pyo.Constraint(expr=controller.target.input["u"] >= 5)
    assert "cap is violated by 3 at steady state." in controller.step({"x": 0.0}).message


def test_a_nan_names_the_equation_and_its_time():
    process = ode(
        lambda u, x, d: {"x": pyo.sqrt(d) * u - x},
        inputs={"u": (0, 2, 1.0)},
        states={"x": 1.0},
        disturbances={"d": 1.0},
        profit=lambda u, x, d: x - u**2,
    )
    controller = controller_of(process, collocation=Collocation(2, 2))
    message = controller.step({"x": 1.0}, forecast={"d": [1, 1, -1, 1]}).message
    assert "balance[x] or its derivative evaluates to NaN or infinity at t = 1.083" in message


def test_a_soft_limit_that_cannot_be_kept():
    controller = controller_of(lag(limits={"x": (None, 1)}))
    assert controller.step({"x": 0.0}).message == ""
    controller.fhocp.upper_limit["x"] = -1
    move = controller.step({"x": 0.0})
    # From 0, the lowest input reaches -2 (1 - exp(-0.5)) = -0.787, less what the model expected.
    assert move.status == "ok"
    assert move.message.startswith("In the prediction, x breaks its limit by 0.")
    assert move.message.endswith("at t = 0.5 of the horizon.")
