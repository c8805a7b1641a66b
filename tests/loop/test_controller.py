"""What every controller shares, shown on the offset-free one with real solves."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import FailurePolicy, InputError, Simulator, simulate
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.flowsheets import cstr
from tests.builders import lag, ode

READING = {"c_A": 0.1, "c_B": 0.1}


def controller_for(process=None, sample_time=0.25, horizon=4, **settings):
    process = process or cstr.model()
    return OffsetFreeEMPC(process, sample_time, horizon, modifiers=None, **settings)


def make_infeasible(controller):
    controller.fhocp.impossible = pyo.Constraint(expr=controller.fhocp.input[0, "q"] ** 2 >= 9)


def test_a_failed_solve_uses_up_the_last_plan_then_holds_then_recovers():
    controller = controller_for()
    controller.step(READING)
    plan = controller.fhocp.plan()[:, 0]
    make_infeasible(controller)
    moves = [controller.step(READING) for _ in range(5)]
    assert [move.status for move in moves] == ["shifted"] * 3 + ["held"] * 2
    expected = np.clip([*plan[1:], plan[-1], plan[-1]], 0, 2)
    assert [move.inputs["q"] for move in moves] == list(expected)
    assert "impossible" in moves[0].message
    controller.fhocp.impossible.deactivate()
    assert controller.step(READING).status == "ok"


def test_the_policy_limits_how_long_an_old_plan_goes_on():
    controller = controller_for(failure_policy=FailurePolicy(shifted_steps=1))
    controller.step(READING)
    make_infeasible(controller)
    assert [controller.step(READING).status for _ in range(2)] == ["shifted", "held"]


def test_a_failure_on_the_first_step_holds_the_plants_present_inputs():
    controller = controller_for()
    make_infeasible(controller)
    move = controller.step(READING | {"q": 1.3})
    assert (move.status, move.inputs) == ("held", {"q": 1.3})


@pytest.mark.parametrize(("retry_cold", "status"), [(True, "retried"), (False, "shifted")])
def test_a_bad_warm_start_is_retried_cold(retry_cold, status):
    tank = ode(
        lambda u, x: {"x": u - 1 - pyo.log(x)},
        inputs={"u": (0.5, 2, 1)},
        states={"x": 1},
        profit=lambda u, x: 3 * u - x,
    )
    controller = controller_for(tank, failure_policy=FailurePolicy(retry_cold=retry_cold))
    controller.step({"x": 1})
    for stage in controller.fhocp.stages:
        stage.load([-1.0] * len(stage.variables))
    assert controller.step({"x": 1}).status == status


def test_a_step_that_overruns_its_time_limit_falls_back():
    move = controller_for(failure_policy=FailurePolicy(time_limit=1e-9)).step(READING)
    assert move.status == "held"
    assert "time limit" in move.message


@pytest.mark.parametrize("missing", [np.nan, None, np.inf])
def test_a_missing_reading_never_reaches_a_move(missing):
    blind, informed = controller_for(), controller_for()
    move = blind.step({"c_A": missing, "c_B": missing})
    assert move.status == "ok"
    assert move.inputs == pytest.approx(informed.step(READING).inputs)


def test_moves_keep_their_limits_and_a_penalty_slows_them():
    def largest_move(**settings):
        run = simulate(Simulator(cstr.plant(), 0.25), controller_for(horizon=10, **settings), 12)
        return np.abs(np.diff([0.5, *run.frame["q"]])).max()

    assert largest_move(move_limits={"q": 0.03}) == pytest.approx(0.03, abs=1e-12)
    assert largest_move(move_penalty=1e4) < largest_move() / 2


def test_a_limit_is_exact_when_it_can_hold_and_soft_when_it_cannot():
    process = lag(limits={"x": (None, 0.3)})
    plant = Simulator(lag(gain=1.5), 0.5, start={"x": 2})
    frame = simulate(plant, controller_for(process, 0.5, 10), 120).frame
    assert frame["status"][0] == "violating"
    assert set(frame["status"][frame["x"] < 0.305]) == {"ok"}
    assert frame["u"].iloc[0] == pytest.approx(-2, abs=1e-5)
    assert frame["x"].iloc[-1] == pytest.approx(0.3, abs=1e-5)


def priced():
    return ode(
        lambda u, x, price: {"x": u - x},
        inputs={"u": (0, 3, 0.5)},
        states={"x": 0.5},
        disturbances={"price": 1.0},
        profit=lambda u, x, price: price * x - u**2,
    )


def test_a_forecast_is_acted_on_ahead_of_time_and_a_measurement_when_it_comes():
    def inputs(**settings):
        plant = Simulator(priced(), 0.25, disturbances={"price": {5: 3}})
        return simulate(plant, controller_for(priced(), 0.25, 30, **settings), 70).frame["u"]

    told, surprised = inputs(forecast={"price": {5: 3}}), inputs()
    # The optimum is u = λ / 2, with the costate λ = 1 + 2 exp(t - 5) before the change.
    assert told[16] == pytest.approx(0.5 + np.exp(-0.875), abs=0.03)
    assert surprised[19] == pytest.approx(0.5, abs=1e-4)
    assert [told.iloc[-1], surprised.iloc[-1]] == pytest.approx([1.5, 1.5], abs=1e-3)


def test_a_forecast_given_to_a_step_counts_from_now():
    controller = controller_for(priced())
    controller.step({"x": 0.5, "price": 7})
    controller.step({"x": 0.5, "price": 2}, forecast={"price": [9, 3, 4]})
    assert [each.value for each in controller.fhocp.disturbance.values()] == [2, 3, 4, 4]
    controller.step({"x": 0.5, "price": np.nan})
    assert [each.value for each in controller.fhocp.disturbance.values()] == [2, 2, 2, 2]


@pytest.mark.parametrize(
    ("measurements", "message"),
    [
        ({"c_A": 0.1}, "there is none for c_B"),
        (READING | {"c_b": 0.1}, "'c_b' is unknown"),
        (READING | {"c_A": "Bad"}, "'Bad' is not a number"),
        ([0.1, 0.1], "mapping by name"),
    ],
)
def test_bad_measurements_are_refused_and_change_nothing(measurements, message):
    controller = controller_for()
    with pytest.raises(InputError, match=message):
        controller.step(measurements)
    assert controller.step(READING) == controller_for().step(READING)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0}, "horizon: got 0"),
        ({"control_horizon": 9}, "exceeds the horizon"),
        ({"move_limits": {"Q": 1}}, "move_limits: 'Q' is unknown"),
        ({"move_penalty": -1}, "move_penalty: -1 is negative"),
        ({"forecast": {"price": 1}}, "forecast: 'price' is unknown"),
        ({"estimator": "kalman"}, "estimator: got str"),
        ({"collocation": 3}, "collocation: got int"),
        ({"solver": "no_such_solver"}, "ipopt_casadi"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        controller_for(**settings)


def test_a_solve_that_ends_on_a_false_root_is_led_back():
    """At rest x² = u. The root x < 0 would earn more, and the process cannot reach it."""
    process = ode(
        lambda u, x: {"x": u - x**2},
        inputs={"u": (0.1, 2, 1.0)},
        states={"x": 1.0},
        profit=lambda u, x: 2 * u - u**2 - x * u**0.5,
    )
    controller = OffsetFreeEMPC(process, 0.5, modifiers=None)
    controller.step({"x": 1.0})
    controller.target.stages[0].end["x"].set_value(-1.0)
    move = controller.step({"x": 1.0})
    assert move.details["u_target"] == pytest.approx(0.5, abs=0.05)
    assert controller.target.stages[0].end["x"].value > 0
