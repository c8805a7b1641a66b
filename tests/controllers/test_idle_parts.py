"""Datums, ranks, far limits and states that nothing reads neither change a move nor fail it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process, SampledModel, Simulator, simulate
from pymamodels.controllers import OffsetFreeEMPC, PeriodicMA, ScenarioNMPC, TrackingMPC
from pymamodels.loop.barrier import automatic_level
from tests.builders import ode
from tests.controllers.kinds import ALL, loop


def reservoir(datum=0.0, limits=(0.6, 1.4)):
    return ode(
        lambda u, draw, x, h: {"x": u - x, "h": 0.1 * (u - draw)},
        inputs={"u": (0, 2, 0.5), "draw": (0, 2, 0.3)},
        states={"x": 0.5, "h": datum + 1.0},
        profit=lambda u, draw, x, h: x - (u**2 + draw**2) / 4,
        limits={"h": tuple(side and datum + side for side in limits)},
    )


@pytest.mark.parametrize("kind", ALL)
def test_the_datum_of_a_level_changes_no_move(kind):
    low, high = (loop(kind, reservoir(each), steps=8, barrier=None) for each in (0, 400))
    assert high[["u", "draw"]].to_numpy() == pytest.approx(low[["u", "draw"]].to_numpy(), abs=2e-3)


def test_a_level_with_one_limit_is_sized_by_what_the_inputs_can_do():
    # In 20 samples the inputs' two ranges add 20 * 0.1 * (2 + 2).
    assert SampledModel(reservoir(400, (0.6, None)), 1.0).scales.limited == pytest.approx([8])


@pytest.mark.parametrize("far", [{}, {"z": (None, 1e3)}])
def test_ranks_cost_a_solve_no_accuracy(far):
    # The profit is flat, and its peak at u = 1 is close to the limit on x.
    process = ode(
        lambda u, x, y, z: {"x": u - x, "y": u - y, "z": u - z},
        inputs={"u": (0, 2, 0.5)},
        states=dict.fromkeys("xyz", 0.5),
        profit=lambda u, x, y, z: x - u - 0.05 * (u - 1) ** 2,
        limits={"x": (None, 1.02), "y": (None, 1.5)} | far,
    )
    controller = PeriodicMA(process, 1.0, period=4, modifiers=None, limit_ranks={"x": 1, "y": 2})
    controller.step(dict.fromkeys("xyz", 0.5))
    assert controller.ring.plan() == pytest.approx(np.ones((4, 1)), abs=1e-3)


def test_a_far_limit_lies_dormant_beside_one_that_jumps():
    process = ode(
        lambda u, x, k: {"x": k * u - x},
        inputs={"u": (0, 2, 0.5)},
        states={"x": 0.5},
        constants={"k": 1.0},
        profit=lambda u, x, k: x - u**2 / 2,
        limits={"x": (None, 50.0), "mix": (None, 1.6)},
        further={"mix": lambda u, x, k: u + x},
    )
    tree = ScenarioNMPC(process, 1.0, 12, scenarios={"k": [1.0, 0.9, 1.1]})
    frame = simulate(Simulator(process, 1.0), tree, 6, reference=None).frame
    assert set(frame["status"]) == {"ok"}
    assert 1.45 < frame["mix"].max() < 1.6 + 1e-3


def test_an_orbit_goes_on_while_a_level_cannot_be_balanced():
    plant, controller = Simulator(reservoir(), 1.0), PeriodicMA(reservoir(), 1.0, period=4)
    for _ in range(2):
        move = controller.step(plant.measure() | {"u": 0.5, "draw": 0.3}, manual=["u", "draw"])
        plant.step(move.inputs)
        assert move.status == "ok"
    assert controller.ring.filling["h"].value == pytest.approx(4 * 0.1 * 0.2, abs=1e-4)


def test_a_state_that_a_disturbance_has_driven_below_zero_is_no_false_root():
    process = ode(
        lambda u, x, a, b, d: {"x": u - x, "a": d - a, "b": a - b},
        inputs={"u": (0, 2, 0.5)},
        states={"x": 0.5, "a": 0.0, "b": 1.0},
        disturbances={"d": 0.0},
    )
    pulse = {"d": [-1.0, -1.0, 0.0]}
    tracker = TrackingMPC(process, 0.5, setpoints={"x": 1.0}, forecast=pulse)
    frame = simulate(Simulator(process, 0.5, disturbances=pulse), tracker, 8, reference=None).frame
    assert set(frame["status"]) == {"ok"}
    assert frame["b"].min() < -0.05


def test_a_total_does_not_keep_the_barrier_up_at_rest():
    process = ode(
        lambda u, x, fed: {"x": u - x, "fed": u},
        inputs={"u": (0, 2, 1.0)},
        states={"x": 1.0, "fed": 0.0},
    )
    tracker = TrackingMPC(process, 1.0, setpoints={"x": 1.0})
    simulate(Simulator(process, 1.0), tracker, 3, reference=None)
    tracker.problem.usual_iterations = 30  # As in a problem that is hard enough for a barrier.
    tracker.problem.initial_state["fed"].value += 1
    assert automatic_level(tracker.problem) is None


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_registers_of_a_late_disturbance_have_its_unit(unit):
    process = ode(
        lambda u, x, d: {"x": u + d / unit - x},
        inputs={"u": (0, 2, 0.5)},
        states={"x": 0.5},
        disturbances={"d": 0.0},
        delays={"d": 2.0},
    )
    assert SampledModel(process, 1.0).scales.states == pytest.approx([2] + 3 * [2 * unit])


def test_prepare_leaves_the_orbit_of_a_steady_model_in_phase():
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.u, m.x = pyo.Var(bounds=(0, 2), initialize=1.0), pyo.Var(initialize=1.0)
    m.law = pyo.Constraint(expr=m.x == m.u)
    m.profit = pyo.Expression(expr=m.price * m.x - m.u**2 / 2)
    process = Process(m, [m.u], [m.x], profit=m.profit, disturbances=[m.price])
    settings = {"modifiers": None, "move_limits": 0.05, "forecast": {"price": [1.0, 1.1, 0.9]}}
    controller, moves = PeriodicMA(process, period=3, **settings), [1.0]
    for _ in range(30):
        controller.prepare()
        moves.append(controller.step({"x": moves[-1]}).inputs["u"])
    # The best input equals the price, but the dearest and the cheapest phase are one move apart.
    assert moves[-3:] == pytest.approx([1.0, 1.025, 0.975], abs=1e-3)


def test_the_automatic_barrier_comes_to_rest_at_a_limit():
    process = ode(
        lambda u, x: {"x": u - x},
        inputs={"u": (0, 1, 0.3)},
        states={"x": 0.3},
        profit=lambda u, x: 1 + 0.55 * x - u**2 / 2,
        limits={"x": (None, 0.5)},
    )
    plant, controller = Simulator(process, 1.0), OffsetFreeEMPC(process, 1.0, modifiers=None)
    moves = []
    for _ in range(40):
        controller.fhocp.usual_iterations = 30
        moves.append(controller.step(plant.measure()).inputs["u"])
        plant.step({"u": moves[-1]})
    assert moves[-6:] == pytest.approx([0.5] * 6, abs=1e-5)


def test_a_limit_that_only_all_inputs_together_can_pass_is_no_bound_of_the_domain():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t, range(8), bounds=(0, 1), initialize=0.5)
    m.x = pyo.Var(m.t, bounds=(0, 7.5), initialize=4.0)
    m.dx = DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == sum(m.u[t, :]) - m.x[t])
    assert SampledModel(Process(m, [m.u], [m.x]), 1.0).domain.bounds.tolist() == [[0], [np.inf]]
