"""Layers, addressed by the components of the user's own model."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.mpc import DynamicModelInterface
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Collocation, InputError, Process, Simulator, simulate
from pymamodels.controllers import OffsetFreeEMPC, ScenarioNMPC, TrackingMPC
from pymamodels.estimation import MovingHorizonEstimator


def tank(price=1.0, level=0.25):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.price = pyo.Param(m.t, default=price, mutable=True)
    m.feed = pyo.Var(m.t, bounds=(0, 2), initialize=0.5)
    m.level = pyo.Var(m.t, initialize=level)
    m.drain = pyo.Var(m.t, initialize=0.5)
    m.rise = DerivativeVar(m.level)
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.drain[t] == pyo.sqrt(m.level[t]))
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.feed[t] - m.drain[t])
    m.profit = pyo.Expression(m.t, rule=lambda m, t: m.price[t] * (3 * m.drain[t] - m.feed[t] ** 2))
    return m


def process_of(m, **roles):
    return Process(m, [m.feed], [m.level], profit=m.profit, disturbances=[m.price], **roles)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_chain_is_the_users_model_under_dae_collocation(degree):
    m = tank()
    controller = ScenarioNMPC(process_of(m), 0.5, 4, collocation=Collocation(degree=degree))
    controller.step({"level": 0.25})
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4, ncp=degree)
    DynamicModelInterface(m, m.t).load_data(controller.tree.time_series(m.t), list(m.t))
    rows = (m.valve, m.balance, m.rise_disc_eq)
    residuals = [each[t].body() - each[t].ub for each in rows for t in list(m.t)[1:]]
    assert residuals == pytest.approx([0] * 12 * degree, abs=1e-6)
    assert m.level[2].value == controller.tree.at(m.level, -1)() > 0.3


def test_a_constraint_and_the_settings_take_the_users_components():
    m = tank()
    controller = OffsetFreeEMPC(process_of(m), 0.5, 8, modifiers=None, move_limits={m.feed: 0.2})
    target, fhocp = controller.target, controller.fhocp
    target.sewer = pyo.Constraint(expr=target.at(m.drain) <= 1.1)
    fhocp.sewer = pyo.Constraint(range(8), rule=lambda b, k: b.at(m.drain, k) <= 1.1)
    frame = simulate(Simulator(process_of(tank()), 0.5), controller, 40).frame
    assert frame["level"].max() == pytest.approx(1.21, abs=1e-4)
    assert frame["feed"].diff().abs().max() == pytest.approx(0.2, abs=1e-6)
    assert fhocp.prediction()["level"].iloc[-1] == pytest.approx(1.21, abs=1e-4)


def test_a_variable_of_the_source_model_is_refused_in_a_layer():
    m = tank()
    tracker = TrackingMPC(process_of(m), 0.5, setpoints={m.level: 1.0})
    with pytest.raises(InputError, match=r"at\("):
        tracker.problem.sewer = pyo.Constraint(expr=m.drain[0] <= 1.1)
    assert m.drain[0].value == 0.5


def test_a_limit_holds_although_the_models_price_is_a_placeholder():
    process = process_of(tank(price=0.0), limits={"level": (None, 1.0)})
    plant = Simulator(process, 0.5, disturbances={"price": 500.0})
    frame = simulate(plant, OffsetFreeEMPC(process, 0.5, modifiers=None), 30).frame
    assert frame["level"].max() == pytest.approx(1.0, abs=1e-3)


def test_the_estimation_window_follows_a_tank_that_starts_empty():
    m = tank(level=0.0)
    controller = TrackingMPC(process_of(m), 0.5, estimator=MovingHorizonEstimator())
    plant, statuses = Simulator(process_of(tank(level=0.0)), 0.5, start={"level": 0.0}), []
    for feed in [0.0] * 4 + [1.0] * 6:
        statuses.append(controller.step(plant.step({"feed": feed}) | {"feed": feed}).status)
    assert set(statuses) <= {"ok", "retried"}
    drain = pyo.value(controller.estimator.window.at(m.drain, -1))
    assert drain == pytest.approx(plant.states["level"] ** 0.5, abs=0.02)
