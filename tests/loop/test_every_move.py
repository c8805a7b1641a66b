"""Probes, dithers, nudges, retreats and fallbacks keep what the blocks' own solutions keep.

The mixer has x = u + v at rest. Its profit 2 u + 3 v - (u² + v²) / 2 would peak at (2, 3).
"""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process, Simulator, simulate
from pymamodels.controllers import (
    TMA,
    ModifierAdaptation,
    OffsetFreeEMPC,
    PeriodicMA,
    ScenarioNMPC,
    SingleLayerEMPC,
    TrackingMPC,
    TwoStepRTO,
)
from pymamodels.errors import SolveError
from pymamodels.layers.horizon import Horizon
from pymamodels.modifiers import Broyden, FiniteDifferences, PastPoints, Regression
from tests.builders import ode


def mixer(written=None, start=(1.5, 1.5), gain=1.0, **roles):
    """`written` says how the model itself states that u + v <= 3, if it does."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Param(initialize=gain, mutable=True)
    m.u, m.v = (pyo.Var(m.t, bounds=(0, 4), initialize=each) for each in start)
    m.x = pyo.Var(m.t, initialize=gain * sum(start))
    m.dx = DerivativeVar(m.x)
    m.mix = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k * (m.u[t] + m.v[t]) - m.x[t])
    if written == "inequality":
        m.supply = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] + m.v[t] <= 3)
    elif written == "bound":
        m.total = pyo.Var(m.t, bounds=(None, 3), initialize=sum(start))
        m.sum = pyo.Constraint(m.t, rule=lambda m, t: m.total[t] == m.u[t] + m.v[t])
    m.profit = pyo.Expression(
        m.t, rule=lambda m, t: 2 * m.x[t] + m.v[t] - (m.u[t] ** 2 + m.v[t] ** 2) / 2
    )
    return Process(m, [m.u, m.v], [m.x], profit=m.profit, **roles)


def steady(modifiers):
    return lambda process, **terms: ModifierAdaptation(process, 30.0, modifiers=modifiers, **terms)


def offset_free(modifiers):
    return lambda process, **terms: OffsetFreeEMPC(process, 2.0, 4, modifiers=modifiers, **terms)


PROBING = {
    "past points": steady(PastPoints()),
    "differences": steady(FiniteDifferences()),
    "steady broyden": steady(Broyden()),
    "steady regression": steady(Regression()),
    "broyden": offset_free(Broyden()),
    "dynamic past points": offset_free(PastPoints()),
    "dither": lambda process, **terms: SingleLayerEMPC(process, 1.0, **terms),
    "tma": lambda process, **terms: SingleLayerEMPC(process, 1.0, modifiers=TMA(), **terms),
    "two-step": lambda process, **terms: TwoStepRTO(process, 30.0, parameters=["k"], **terms),
    "periodic": lambda process, **terms: PeriodicMA(process, 1.0, period=2, horizon=4, **terms),
}


def constrain(controller, rule):
    """Add `rule(at)` to every layer, and at every step."""
    for layer in controller.layers:
        steps = range(len(layer.input) // 2) if isinstance(layer, Horizon) else [None]
        rows = [rule(lambda name, at=layer.at, step=step: at(name, step)) for step in steps]
        layer.mine = pyo.Constraint(range(len(rows)), rule=dict(enumerate(rows)))


def run(controller, steps=24, plant=None):
    plant = Simulator(plant or mixer(), controller.sample_time)
    return simulate(plant, controller, steps, reference=None).frame


@pytest.mark.parametrize("written", ["inequality", "bound", "added"])
@pytest.mark.parametrize("kind", PROBING)
def test_a_constraint_on_the_inputs_binds_every_probe(kind, written):
    controller = PROBING[kind](mixer(written))
    if written == "added":
        constrain(controller, lambda at: at("u") + at("v") <= 3)
    frame = run(controller)
    assert (frame["u"] + frame["v"]).max() < 3 + 1e-4
    assert not frame["status"].isin(["held", "shifted"]).any()
    if kind not in ("dynamic past points", "tma"):  # These two need longer.
        assert frame[["u", "v"]].tail(6).mean().tolist() == pytest.approx([1, 2], abs=0.3)


@pytest.mark.parametrize("how", ["added", "hard"])
@pytest.mark.parametrize("kind", [each for each in PROBING if each != "periodic"])
def test_a_constraint_on_a_state_binds_every_probe_as_far_as_the_model_is_right(kind, how):
    if how == "hard":
        controller = PROBING[kind](mixer(limits={"x": (None, 3)}), hard_limits="x")
    else:
        constrain(controller := PROBING[kind](mixer()), lambda at: at("x") <= 3)
    assert run(controller, 12)["x"].max() < 3.005


@pytest.mark.parametrize("kind", ["past points", "differences", "steady broyden", "broyden"])
def test_a_bound_that_is_set_on_a_block_binds_the_probes_which_then_go_the_other_way(kind):
    controller = PROBING[kind](mixer())
    for layer in controller.layers:
        layer.members_of_input("u")[0].setub(1.5)
    frame = run(controller, 12)
    assert frame["u"].max() <= 1.5 + 1e-6
    assert frame["u"].min() < 1.45


@pytest.mark.parametrize("first", [0, 5])
@pytest.mark.parametrize("modifiers", [PastPoints(), FiniteDifferences()], ids=type)
def test_the_other_input_is_optimized_while_one_cannot_be_probed(modifiers, first):
    """With a gain of 1.2 the profit peaks at v = 3.4."""
    controller, plant = steady(modifiers)(mixer()), Simulator(mixer(gain=1.2), 30.0)
    if first:
        simulate(plant, controller, first, reference=None)
    controller.hold_inputs({"u": 1.0})
    frame = simulate(plant, controller, 24, reference=None).frame
    assert (frame["u"] == 1.0).all()
    assert frame.query("status == 'ok'")["v"].iloc[-1] == pytest.approx(3.4, abs=0.12)


@pytest.mark.parametrize("kind", ["past points", "differences"])
def test_an_equality_leaves_the_probes_one_direction(kind):
    constrain(controller := PROBING[kind](mixer()), lambda at: at("u") == at("v"))
    frame = run(controller)
    assert frame["u"].to_numpy() == pytest.approx(frame["v"].to_numpy(), abs=1e-5)
    assert frame["u"].iloc[-1] == pytest.approx(2.5, abs=0.15)


@pytest.mark.parametrize("modifiers", [FiniteDifferences(), Broyden()], ids=type)
def test_where_limits_conflict_a_probe_breaks_the_one_of_the_lower_rank(modifiers):
    process = ode(
        lambda u, x, y: {"x": u - x, "y": u - y},
        inputs={"u": (-2, 2, 0.0)},
        states={"x": 0.0, "y": 0.0},
        profit=lambda u, x, y: x - u**2,
        limits={"x": (None, 0), "y": (1, None)},
    )
    controller = steady(modifiers)(process, limit_ranks={"x": 1, "y": 2})
    assert run(controller, 8, process)["u"].max() < 1e-4


def failing(controller, monkeypatch):
    def fail(solver):
        raise SolveError("It failed.")

    monkeypatch.setattr(controller, "solve", fail)


FALLING_BACK = {
    "tree": lambda process, **terms: ScenarioNMPC(process, 1.0, 4, **terms),
    "tracking": lambda process, **terms: TrackingMPC(process, 1.0, 4, setpoints={"x": 5}, **terms),
    "offset-free": offset_free(None),
    "two-step": PROBING["two-step"],
}


@pytest.mark.parametrize("kind", FALLING_BACK)
def test_a_fallback_keeps_a_constraint_that_came_after_its_plan(kind, monkeypatch):
    controller, plant = FALLING_BACK[kind](mixer()), Simulator(mixer(), 1.0)
    plant.step(controller.step(plant.measure()).inputs)
    constrain(controller, lambda at: at("u") ** 2 + at("v") ** 2 <= 4)
    failing(controller, monkeypatch)
    moves = [controller.step(plant.measure()) for _ in range(6)]
    assert [np.hypot(*move.inputs.values()) for move in moves] == pytest.approx([2] * 6)
    assert moves[0].message == "It failed. The move gives way to mine."


def test_a_fallback_nears_a_limit_of_the_model_as_fast_as_the_move_limits_permit(monkeypatch):
    failing(controller := FALLING_BACK["tree"](mixer("inequality"), move_limits=0.2), monkeypatch)
    moves = [controller.step({"x": 3, "u": 2, "v": 2}), *(controller.step({"x": 3}) for _ in "abc")]
    assert [move.inputs["u"] for move in moves] == pytest.approx([1.8, 1.6, 1.5, 1.5])


def test_a_constraint_that_cannot_hold_leaves_the_inputs_where_they_are():
    constrain(controller := FALLING_BACK["tree"](mixer()), lambda at: at("u") <= -1)
    move = controller.step({"x": 3})
    assert (move.status, move.inputs) == ("held", {"u": 1.5, "v": 1.5})


def test_a_limit_on_the_inputs_still_gives_way_to_a_higher_rank():
    process = mixer("inequality", limits={"x": (3.5, None)})
    frame = run(SingleLayerEMPC(process, 1.0, limit_ranks={"x": 1, "supply": 2}))
    assert frame["x"].tail(5).min() > 3.49


def asked_of_a_stuck_valve(controller, steps=12):
    plant = Simulator(mixer(), controller.sample_time)
    asked = []
    for _ in range(steps):
        asked.append(move := controller.step(plant.measure() | plant.inputs).inputs)
        plant.step(move | {"u": 1.5})
    assert "u" in controller.supervisor.faults
    return np.array([list(each.values()) for each in asked])


def test_a_nudge_keeps_the_move_limit():
    asked = asked_of_a_stuck_valve(FALLING_BACK["offset-free"](mixer(), move_limits={"u": 0.03}))
    assert asked[-4:, 0] - 1.5 == pytest.approx(np.sign(asked[-4:, 0] - 1.5) * 0.03)
    assert set(np.sign(asked[-4:, 0] - 1.5)) == {-1, 1}


@pytest.mark.parametrize("how", ["inequality", "added", "set_limits", "block"])
def test_a_nudge_goes_to_the_side_that_has_room(how):
    controller = FALLING_BACK["tracking"](mixer(how))
    controller.track({"u": 0.5, "v": 3})
    if how == "added":
        constrain(controller, lambda at: at("u") + at("v") <= 3)
    elif how == "set_limits":
        controller.set_limits({"u": (None, 1.5)})
    elif how == "block":
        controller.problem.input[0, "u"].setub(1.5)
    assert asked_of_a_stuck_valve(controller)[-4:, 0] == pytest.approx([1.46] * 4)


@pytest.mark.parametrize("hard", [(), "x"])
def test_the_rows_between_the_samples_are_not_taken_for_the_users(hard):
    controller = PROBING["dither"](mixer(limits={"x": (None, 3.2)}), hard_limits=hard)
    controller.problem.between.add_all(["x"])
    assert run(controller, 12)["x"].max() < 3.21
    assert controller.problem.own_variables.added() == []


def test_a_retreat_that_a_move_limit_cuts_short_keeps_the_models_constraint(monkeypatch):
    """On the way from (1, 2) to (2.5, 0.5), u may move faster than v."""
    process = mixer("inequality", start=(1, 2))
    controller = steady(None)(process, move_limits={"u": 1, "v": 0.2})
    monkeypatch.setattr(controller.supervisor.watchdog, "watch", lambda *_: np.array([2.5, 0.5]))
    frame = run(controller, 14)
    assert set(frame["status"]) == {"retreating"}
    assert (frame["u"] + frame["v"]).max() < 3 + 1e-6
    assert frame[["u", "v"]].iloc[-1].tolist() == pytest.approx([2.5, 0.5])
