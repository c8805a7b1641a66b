"""Dead time is exact, and a late reading changes nothing but the estimates."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import InputError, Process, SampledModel, Simulator, simulate
from pymamodels.controllers import OptimalOrbit, PeriodicMA, ScenarioNMPC
from tests.builders import ode
from tests.controllers.kinds import ALL, ECONOMIC, loop


def heater(delays, kind="continuous", loss=0.25):
    """Its meter `y` reads the state and the input. The limit is active at the optimum, u = 1."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1)) if kind == "continuous" else pyo.RangeSet(0, 2)
    m.u = pyo.Var(m.t, bounds=(0, 2), initialize=0.5)
    m.x = pyo.Var(m.t, bounds=(None, 1), initialize=0.5)
    m.price = pyo.Param(m.t, initialize=1.0, mutable=True)
    if kind == "continuous":
        m.dx = DerivativeVar(m.x)
        m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t])
    elif kind == "discrete":
        m.law = pyo.Constraint([0, 1], rule=lambda m, t: m.x[t + 1] == (m.x[t] + m.u[t]) / 2)
    else:
        m.law = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == m.u[t])
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.x[t] + m.u[t] ** 2)
    m.fuel = pyo.Expression(m.t, rule=lambda m, t: 2 * loss * m.u[t] ** 2)
    m.profit = pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t] - m.price[t] * m.fuel[t])
    roles = {"profit": m.profit, "disturbances": [m.price], "time": m.t, "delays": delays}
    return Process(m, [m.u], [m.x, m.y, m.fuel], **roles)


@pytest.mark.parametrize(
    ("kind", "delays"),
    [
        ("continuous", {"u": 1.0}),
        ("continuous", {"u": 0.2}),
        ("continuous", {"x": 0.6, "y": 0.5}),
        ("continuous", {"u": 1.3, "y": 0.35}),
        ("discrete", {"u": 2, "y": 1}),
        ("discrete", {"x": 60 / 30}),
        ("steady", {"u": 1, "x": 2}),
    ],
)
def test_the_model_predicts_every_reading_of_the_same_plant(kind, delays):
    process = heater(delays, kind)
    plant, model = Simulator(process, 0.5), SampledModel(process, 0.5)
    states = model.initial_states(model.nominal)
    for u in np.random.default_rng(0).uniform(0, 2, 12):
        conditions = model.conditions(inputs=np.array([u]))
        end, read = model.advance(states, conditions), plant.step({"u": u})
        states = end.states
        assert end.outputs == pytest.approx([read[n] for n in process.output_names], abs=2e-5)
        assert model.observe(states, conditions).outputs == pytest.approx(end.outputs)


def test_a_reading_that_is_late_by_a_part_of_a_sample_is_exact():
    plant = Simulator(heater({"x": 0.7}), 0.5)
    read = [plant.step({"u": 1.0})["x"] for _ in range(4)]
    elapsed = np.maximum(0.5 * np.arange(1, 5) - 0.7, 0)
    assert read == pytest.approx(1 - 0.5 * np.exp(-elapsed), abs=1e-7)


def test_a_steady_state_model_counts_its_delay_in_samples():
    plant = Simulator(heater({"x": 2}, "steady"), 30.0)
    assert [plant.step({"u": 2.0})["x"] for _ in range(3)] == pytest.approx([0.5, 0.5, 2.0])


@pytest.mark.parametrize("delay", [2.0, 1.3])
@pytest.mark.parametrize("kind", ALL)
def test_a_limit_behind_dead_time_is_reached_and_held(kind, delay):
    frame = loop(kind, heater({"u": delay}), steps=50)
    assert frame["x"].max() < 1.005
    assert frame["u"].tail(8).to_numpy() == pytest.approx(1.0, abs=2e-3)


@pytest.mark.parametrize("kind", ALL)
def test_a_late_reading_leaves_the_moves_of_a_perfect_model_as_they_are(kind):
    prompt, late = (loop(kind, heater(each), steps=12) for each in ({}, {"x": 2.0, "fuel": 1.0}))
    assert late["u"].to_numpy() == pytest.approx(prompt["u"].to_numpy(), abs=1e-3)


@pytest.mark.parametrize("settings", [{}, {"disturbance_gain": 0.6}])
def test_a_late_meter_corrects_the_phase_in_which_it_was_read(settings):
    """The orbit of a plant whose fuel is metered late is the one with a prompt meter."""
    prices, found = [0.5, 3.0, 6.0, 3.0], []
    for delays in ({}, {"fuel": 1.0}):
        plant = Simulator(heater(delays, loss=0.4), 0.5, disturbances={"price": prices * 20})
        given = {"forecast": {"price": prices}, "modifiers": None, **settings}
        controller = PeriodicMA(heater(delays), 0.5, period=4, **given)
        frame = simulate(plant, controller, 80, reference=None).frame
        found.append(controller.ring.economics())
        fuel = [pyo.value(controller.ring.at("fuel", phase)) for phase in range(4)]
        assert fuel == pytest.approx(frame["fuel"].tail(4).tolist(), abs=0.01)
    assert found[1] == pytest.approx(found[0], abs=2e-3)


def test_the_best_orbit_of_a_plant_allows_for_its_dead_time():
    def profit(u, x, price):
        return price * x - u**2 / 2

    prices, found = [0.0, 0.0, 2.0, 2.0], []
    for delays in ({}, {"u": 0.5}):
        given = {"inputs": {"u": (0, 4, 1.0)}, "states": {"x": 1.0}, "disturbances": {"price": 1.0}}
        process = ode(lambda u, x, price: {"x": u - x}, profit=profit, delays=delays, **given)
        plant = Simulator(process, 0.5, disturbances={"price": prices * 3})
        run = simulate(plant, ECONOMIC["tree"](process, 0.5, 4), 4, reference=OptimalOrbit(4))
        found.append(run.frame["u_optimal"].to_numpy())
    assert found[1] == pytest.approx(np.roll(found[0], -1), abs=1e-4)


def test_a_late_reading_makes_no_plan_longer():
    assert ScenarioNMPC(heater({"x": 60.0}), 0.5).tree.horizon == 20


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: heater({"u": 1.5}, "discrete"), "counts its delays in samples"),
        (lambda: ScenarioNMPC(heater({"u": 3600}), 0.5), "7,200 samples long.*longer sample_time"),
    ],
)
def test_a_delay_that_cannot_be_held_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
