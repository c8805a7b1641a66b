"""Roots and fractional powers at the edge of their domain: a tank runs dry, and fills again."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process, SampledModel, Simulator, simulate
from pymamodels.controllers import OffsetFreeEMPC, TrackingMPC
from pymamodels.estimation import ExtendedKalmanFilter, MovingHorizonEstimator
from tests.builders import ode

LAWS = {
    "root": pyo.sqrt,
    "power": lambda h: h**0.7,
    "weir": lambda h: pyo.sqrt(h**3),
    "tested": lambda h: pyo.Expr_if(h > 0, pyo.sqrt(h), 0),
}


def tank(law=pyo.sqrt, valve=1.0, start=1.0, back=0):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.h = pyo.Var(m.t, bounds=(0, 2), initialize=1), pyo.Var(m.t, initialize=start)
    m.out, m.dh = pyo.Var(m.t, bounds=(0, None), initialize=1), DerivativeVar(m.h)
    m.drain = pyo.Constraint(m.t, rule=lambda m, t: m.out[t] == valve * law(m.h[t]) - back)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dh[t] == m.u[t] - m.out[t])
    return Process(m, [m.u], [m.h])


@pytest.mark.parametrize("estimator", [None, ExtendedKalmanFilter(), MovingHorizonEstimator()])
@pytest.mark.parametrize("law", LAWS)
def test_every_step_solves_and_the_level_comes_back(law, estimator):
    plant = Simulator(tank(LAWS[law], valve=1.2), 0.5, noise=0.003)
    controller = TrackingMPC(tank(LAWS[law]), 0.5, setpoints={"h": 1}, estimator=estimator)
    for step in range(36):
        shut = {"u": 0.0} if 5 <= step < 18 else {}
        move = controller.step(plant.measure() | shut, manual=list(shut))
        assert move.status in ("ok", "retried"), move.message
        plant.step(move.inputs)
        if step == 16:
            assert controller.estimate.states[0] == pytest.approx(plant.states["h"], abs=0.05)
    assert plant.states["h"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_the_model_is_exact_away_from_zero_in_any_unit(unit, start):
    process = ode(
        lambda u, h: {"h": unit * (u - pyo.sqrt(h / unit))},
        inputs={"u": (0, 2, 1.0)},
        states={"h": start * unit},
    )
    model = SampledModel(process, 0.5)
    rest = model.steady(model.conditions(inputs=np.array([0.1])))
    assert rest.states[0] == pytest.approx(0.01 * unit, rel=1e-8, abs=0)


def test_only_a_floor_that_the_equation_implies_is_dropped():
    assert tank().guards["out"][0] == -np.inf
    assert tank(back=0.1).guards["out"][0] == 0


def test_an_input_under_a_root_can_be_held_at_zero():
    process = ode(lambda u, x: {"x": u**0.8 - x}, inputs={"u": (0, 2, 1.0)}, states={"x": 1.0})
    plant, controller = Simulator(process, 0.5), TrackingMPC(process, 0.5, setpoints={"x": 1})
    for held in ({}, {"u": 0}, {"u": 0}, {}):
        controller.hold_inputs(held)
        move = controller.step(plant.measure())
        assert move.status in ("ok", "retried"), move.message
        assert (move.inputs["u"] == 0) == bool(held)
        plant.step(move.inputs)


def test_an_input_under_a_root_can_start_at_zero():
    process = ode(
        lambda u, x: {"x": pyo.sqrt(u) - x},
        inputs={"u": (0, 2, 0.0)},
        states={"x": 0.0},
        profit=lambda u, x: 2 * x - u**2,
    )
    run = simulate(Simulator(process, 0.5), OffsetFreeEMPC(process, 0.5, modifiers=None), 10)
    assert run.frame["u"].iloc[-1] == pytest.approx(0.5 ** (2 / 3), abs=1e-3)
