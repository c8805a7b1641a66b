"""Layers, addressed by the components of the user's own model."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.mpc import DynamicModelInterface
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Collocation, InputError, Process, Simulator, simulate
from pymamodels.controllers import ModifierAdaptation, OffsetFreeEMPC, ScenarioNMPC, TrackingMPC
from pymamodels.estimation import AdaptiveObserver, MovingHorizonEstimator
from pymamodels.modifiers import FiniteDifferences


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


def renamed(m, **roles):
    return Process(m, [m.feed], {"h": m.level}, profit=m.profit, disturbances=[m.price], **roles)


def leaking():
    """At rest its level is (feed / 1.1)², where the model's is feed²."""
    m = tank(level=(0.5 / 1.1) ** 2)
    m.balance.clear()
    m.leak = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.feed[t] - 1.1 * m.drain[t])
    return m


@pytest.mark.parametrize("modify", ["cost", "outputs"])
def test_a_constraint_and_the_prediction_have_the_correction_in_either_form(modify):
    m, modifiers = tank(), FiniteDifferences(0.005)
    controller = ModifierAdaptation(renamed(m), 60.0, modifiers=modifiers, modify=modify)
    controller.problem.sewer = pyo.Constraint(expr=controller.problem.at(m.drain) <= 1.0)
    frame = simulate(Simulator(renamed(leaking()), 60.0), controller, 20, reference=None).frame
    assert frame["h"].tail(2).max() == pytest.approx(1.0, abs=1e-3)
    assert controller.problem.prediction()["h"][0] == pytest.approx(1.0, abs=1e-3)


@pytest.mark.parametrize("name", ["h", "level"])
def test_a_measured_state_has_its_correction_under_either_name(name):
    limits = {name: (None, 1.0)}
    controller = OffsetFreeEMPC(renamed(tank()), 0.5, modifiers=None, terminal_limits=limits)
    frame = simulate(Simulator(renamed(leaking()), 0.5), controller, 80, reference=None).frame
    assert frame["h"].iloc[-1] == pytest.approx(1.0, abs=0.01)


def test_a_bias_on_a_measured_state_goes_by_its_reading():
    terms = {"setpoints": {"level": 1.0}, "bias_gain": 0.1, "estimator": AdaptiveObserver()}
    controller = ScenarioNMPC(renamed(tank()), 0.5, 6, **terms)
    frame = simulate(Simulator(renamed(leaking()), 0.5), controller, 80, reference=None).frame
    assert frame["h"].iloc[-1] == pytest.approx(1.0, abs=0.01)


def test_a_limit_is_on_the_state_and_not_on_its_late_reading():
    m = tank()
    process = renamed(m, limits={m.level: (None, 1.0)}, delays={"h": 1.0})
    frame = simulate(Simulator(process, 0.5), ScenarioNMPC(process, 0.5, 8), 16).frame
    assert frame["level"].max() == pytest.approx(1.0, abs=0.015)


def test_a_state_with_two_outputs_stands_for_its_limit():
    m = tank()
    process = Process(m, [m.feed], {"h": m.level, "g": m.level}, limits={m.level: (None, 1.0)})
    controller = TrackingMPC(process, 0.5, 3, back_off={m.level: 0.1})
    assert [each.value for each in controller.target.back_off.values()] == [0.1]


def test_the_window_gives_its_past_and_neither_it_nor_a_target_a_plan():
    m = tank()
    controller = OffsetFreeEMPC(process_of(m), 0.5, 4, estimator=MovingHorizonEstimator())
    frame = simulate(Simulator(process_of(m), 0.5), controller, 9, reference=None).frame
    past = (window := controller.estimator.window).prediction()
    assert past["time"].tolist() == [-3.0, -2.5, -2.0, -1.5, -1.0, -0.5, 0.0]
    assert past["level"].to_numpy() == pytest.approx(frame["level"].tail(7).to_numpy(), abs=1e-3)
    assert pyo.value(window.at(m.drain, -1)) == pytest.approx(past["level"][6] ** 0.5, abs=1e-3)
    for layer in (window, controller.target):
        with pytest.raises(InputError, match=r"Use prediction\(\)"):
            layer.time_series()


def test_a_discrete_plan_meets_the_users_own_equations():
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, 4)
    m.order = pyo.Var(m.k, bounds=(0, 1), initialize=0.1)
    m.stock, m.sold = pyo.Var(m.k, initialize=0.2), pyo.Var(m.k, initialize=0.1)
    m.demand = pyo.Constraint(m.k, rule=lambda m, k: m.sold[k] == m.stock[k] / (2 + m.order[k]))
    m.balance = pyo.Constraint(
        range(4), rule=lambda m, k: m.stock[k + 1] == m.stock[k] + m.order[k] - m.sold[k]
    )
    controller = TrackingMPC(
        Process(m, [m.order], [m.stock], time=m.k), 1, 4, setpoints={"stock": 1}
    )
    controller.step({"stock": 0.2})
    for time in (None, m.k):
        series = controller.problem.time_series(time)
        for component in (m.order, m.stock, m.sold):
            component.set_values(dict(enumerate(series.get_data_from_key(component[:]))))
        rows = [*m.demand.values(), *m.balance.values()]
        assert [row.body() - row.ub for row in rows] == pytest.approx([0] * 9, abs=1e-6)
        assert m.stock[0].value == pytest.approx(0.2) and m.stock[4].value > 0.8
