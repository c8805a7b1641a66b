"""Empty tanks and shut valves: roots and powers have no derivatives there."""

import math

import pyomo.environ as pyo
import pytest

from pymamodels import SampledModel, Simulator, simulate
from pymamodels.controllers import OffsetFreeEMPC, ScenarioNMPC
from tests.builders import ode, settled_share


def tank(level, inflow, outlet=1.0):
    return ode(
        lambda u, h, a: {"h": u - a * pyo.sqrt(h)},
        inputs={"u": (0, 2, inflow)},
        states={"h": level},
        constants={"a": outlet},
        profit=lambda u, h, a: 2 * u - h,
    )


@pytest.mark.parametrize("level", [0.0, 1e-300])
def test_an_empty_tank_fills(level):
    root = math.sqrt(Simulator(tank(level, 1.0), 0.5).step({"u": 1})["h"])
    assert -2 * root - 2 * math.log(1 - root) == pytest.approx(0.5, rel=1e-6)


def test_a_tank_rests_empty_when_its_inflow_is_shut():
    plant = Simulator(tank(0.5, 1.0), 0.5, start={"u": 0})
    assert plant.measure()["h"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("level", "inflow"), [(0.0, 0.0), (0.0, 1.0), (0.5, 0.0)])
def test_the_optimum_is_reached_from_an_empty_or_a_shut_tank(level, inflow):
    controller = OffsetFreeEMPC(tank(level, inflow, outlet=1.3), 0.5)
    run = simulate(Simulator(tank(level, inflow), 0.5), controller, steps=120)
    assert settled_share(run, part=6) > 0.99
    assert run.summary()["failed_solves"] == 0


def test_a_power_of_a_state_at_zero_does_not_hold_the_controller():
    process = ode(
        lambda u, x, n: {"x": u - x - x**n},
        inputs={"u": (0, 2, 0.0)},
        states={"x": 0.0},
        constants={"n": 1.0},
        profit=lambda u, x, n: 2 * x - u**2,
    )
    move = ScenarioNMPC(process, 0.5, horizon=4, scenarios={"n": [1, 1.5]}).step({"x": 0.0})
    assert move.status == "ok"
    assert move.inputs["u"] > 0.1


def test_a_tree_does_not_simulate_beyond_a_node_that_failed(monkeypatch):
    runaway = ode(lambda u, x: {"x": u + x**2}, inputs={"u": (-9, 9, 5.0)}, states={"x": 5.0})
    tree = ScenarioNMPC(runaway, 1.0, horizon=6, setpoints={"x": 0.0}).tree
    calls, advance = [], SampledModel.advance
    monkeypatch.setattr(SampledModel, "advance", lambda *given: calls.append(1) or advance(*given))
    tree.initialize()
    assert len(calls) == 1


def test_flow_starts_between_tanks_of_equal_level():
    def levels(upper):
        process = ode(
            lambda u, p, q: {"p": u - pyo.sqrt(p - q), "q": pyo.sqrt(p - q) - q / 2},
            inputs={"u": (0, 2, 1.0)},
            states={"p": upper, "q": 1.0},
        )
        return Simulator(process, 0.5).step({"u": 1})

    assert levels(1.0) == pytest.approx(levels(1 + 1e-8), rel=1e-6)


def test_an_idle_tank_stays_empty_until_its_valve_opens():
    process = ode(
        lambda u, h, valve, heat: {"h": valve - pyo.sqrt(h), "valve": u - valve, "heat": 1 - heat},
        inputs={"u": (0, 2, 0.0)},
        states={"h": 0.0, "valve": 0.0, "heat": 0.0},
    )
    plant = Simulator(process, 0.5)
    levels = [plant.step({"u": u})["h"] for u in (0, 1)]
    assert levels == pytest.approx([0, 0.0489291], abs=1e-7)


def test_a_reactor_whose_flow_starts_shut_is_not_taken_for_an_integrator():
    def reactor(rate):
        return ode(
            lambda q, A, B: {"A": q * (1 - A) - rate * A, "B": rate * A - q * B},
            inputs={"q": (0, 2, 0.0)},
            states={"A": 0.1, "B": 0.1},
            profit=lambda q, A, B: q * (4 * B - 1),
        )

    run = simulate(Simulator(reactor(1.0), 0.5), OffsetFreeEMPC(reactor(0.6), 0.5), steps=120)
    assert settled_share(run, part=6) > 0.99
