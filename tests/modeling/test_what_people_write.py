"""Ways of writing a model that were once refused, or read wrongly."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar

from pymamodels import InputError, Process, Simulator, lookup, simulate
from pymamodels.controllers import TrackingMPC
from tests.modeling.examples import LAG_AFTER_STEP, after_step, lag, process_of

POINTS, VALUES = [0, 1, 3, 4], [0, 0.5, 3.5, 4]


def test_a_domain_together_with_bounds():
    m = lag()
    m.u.domain = pyo.NonNegativeReals
    m.u.setlb(0.5)
    process = process_of(m)
    assert (process.input_lower[0], process.input_upper[0]) == (0.5, 4)
    assert after_step(process)["x"] == pytest.approx(LAG_AFTER_STEP)


def with_gain_since_start():
    m = lag()
    m.gain = pyo.Var(m.t)
    m.since = pyo.Constraint(m.t, rule=lambda m, t: m.gain[t] == m.x[t] - m.x[0])
    return m


@pytest.mark.parametrize("is_fixed", [True, False])
def test_the_first_value_of_a_state_as_a_constant(is_fixed):
    m = with_gain_since_start()
    m.x[0].fixed = is_fixed
    assert after_step(process_of(m, outputs=[m.gain]))["gain"] == pytest.approx(LAG_AFTER_STEP - 2)


def test_a_first_value_that_the_start_moves_is_no_constant():
    m = with_gain_since_start()
    with pytest.raises(InputError, match="first value of x as a constant"):
        process_of(m, outputs=[m.gain], start="steady")
    m.resting = pyo.Constraint(expr=m.x[0] ** 3 + m.x[0] == 2)
    with pytest.raises(InputError, match="first value of x as a constant"):
        process_of(m, outputs=[m.gain])


def test_an_expression_that_is_not_on_the_model():
    m = lag()
    doubled = pyo.Expression(m.t, rule=lambda _, t: 2 * m.x[t])
    found = after_step(process_of(m, outputs={"doubled": doubled}))
    assert found["doubled"] == pytest.approx(2 * LAG_AFTER_STEP)


def test_time_behind_a_function_in_the_rule_of_a_block():
    def daylight(hour):
        return math.cos(2 * math.pi * hour)

    m = lag(None)

    @m.Block(m.t)
    def room(b, t):
        b.heat = pyo.Constraint(expr=m.dx[t] == m.u[t] + daylight(t) - m.x[t])

    with pytest.raises(InputError, match="depends on time"):
        process_of(m)


def table(u):
    return lookup(u, POINTS, VALUES)


def branches(u):
    return pyo.Expr_if(u <= 1, 0.5 * u, pyo.Expr_if(u <= 3, 1.5 * u - 1, 0.5 * u + 2))


@pytest.mark.parametrize("u", [0, 0.4, 1, 2.2, 3, 3.9])
def test_a_plant_follows_a_table_exactly(u):
    process = process_of(lag(lambda m, t: m.dx[t] == table(m.u[t]) - m.x[t]))
    end = np.interp(u, POINTS, VALUES)
    assert after_step(process, u)["x"] == pytest.approx(end + (2 - end) * math.exp(-0.7))


def test_a_table_goes_on_beyond_its_ends_and_refuses_bad_points():
    assert [pyo.value(table(u)) for u in (-2, 6)] == pytest.approx([-1, 5])
    with pytest.raises(InputError, match="rising order"):
        lookup(1, [2, 1], [0, 1])
    with pytest.raises(InputError, match="one for each point"):
        lookup(1, [1, 2], [0])


@pytest.mark.parametrize("curve", [table, branches])
@pytest.mark.parametrize("setpoint", [3.5, 3.8])
def test_a_controller_gets_to_and_past_a_corner(curve, setpoint):
    process = process_of(lag(lambda m, t: m.dx[t] == curve(m.u[t]) - m.x[t]))
    controller = TrackingMPC(process, 1, setpoints={"x": setpoint})
    frame = simulate(Simulator(process, 1), controller, steps=15).frame
    assert set(frame["status"]) == {"ok"}
    assert frame["x"].iloc[-1] == pytest.approx(setpoint, abs=0.01)


def test_a_python_function_that_cannot_be_traced_is_refused_with_advice():
    m = lag(None)
    m.curve = pyo.ExternalFunction(lambda u: float(np.interp(u, POINTS, VALUES)))
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.curve(m.u[t]) - m.x[t])
    with pytest.raises(InputError, match="lookup"):
        process_of(m)


@pytest.mark.parametrize(
    "delays", [{"u": 1.0}, {"u": 0.2}, {"u": 1.3}, {"x": 1.0}, {"u": 0.7, "x": 0.5}]
)
def test_a_delay_gives_the_exact_delayed_response(delays):
    m = lag()
    m.x[0].fix(1)
    plant = Simulator(process_of(m, delays=delays), 0.5)
    found = [plant.step({"u": 3})["x"] for _ in range(6)]
    felt = np.maximum(0.5 * np.arange(1, 7) - sum(delays.values()), 0)
    assert found == pytest.approx(3 - 2 * np.exp(-felt), rel=1e-7)


def test_a_net_rate_that_is_only_rounding_gives_no_size():
    m = lag(None)
    m.x[0].fix(0.1)
    m.y = pyo.Var(m.t, initialize=0.3)
    m.dy = DerivativeVar(m.y)
    m.net, m.made = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.net[t] == 3 * m.x[t] - m.y[t])
    m.share = pyo.Constraint(m.t, rule=lambda m, t: m.made[t] == 2 * m.net[t])
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t] - m.net[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.made[t] - m.y[t])
    process = Process(m, [m.u], [m.x])
    assert 0 < abs(process.guesses["net"]) < 1e-15
    assert min(process.magnitudes["net"], process.magnitudes["made"]) > 1e-3
