"""The controller plans within the connection file's limits, and never makes them its own."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import InputError, Process, Simulator, load_checkpoint, load_run, simulate
from pymamodels.controllers import (
    ModifierAdaptation,
    OffsetFreeEMPC,
    PeriodicMA,
    ScenarioNMPC,
    SingleLayerEMPC,
    TrackingMPC,
    TwoLayerRTO,
)
from pymamodels.flowsheets import cstr
from pymamodels.modifiers import FiniteDifferences
from pymamodels.operation import operate
from pymamodels.operation.limits import planning_within
from pymamodels.operation.settings import Limits
from tests.operation.serving import serving

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def cooled():
    """At rest T = 20 + 30 feed - 20 cool <= 40, so the best feed is (20 + 20 cool) / 30."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.feed = pyo.Var(m.t, bounds=(0, 2), initialize=0.5)
    m.cool = pyo.Var(m.t, bounds=(0, 2), initialize=0.5)
    m.T = pyo.Var(m.t, bounds=(None, 40), initialize=25.0)
    m.dT = DerivativeVar(m.T)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dT[t] + m.T[t] == 20 + 30 * m.feed[t] - 20 * m.cool[t]
    )
    m.profit = pyo.Expression(m.t, rule=lambda m, t: 3 * m.feed[t] - 0.1 * m.cool[t] ** 2)
    return Process(m, inputs=[m.feed, m.cool], outputs=[m.T], profit=m.profit)


def exact(**terms):
    return OffsetFreeEMPC(cooled(), 0.5, modifiers=None, **terms)


CONTROLLERS = {
    "offset-free": lambda: OffsetFreeEMPC(cooled(), 0.5),
    "single-layer": lambda: SingleLayerEMPC(cooled(), 0.5),
    "steady": lambda: ModifierAdaptation(cooled(), 10.0),
    "periodic": lambda: PeriodicMA(cooled(), 0.5, period=4),
    "scenarios": lambda: ScenarioNMPC(cooled(), 0.5, 10),
    "two-layer": lambda: TwoLayerRTO(ModifierAdaptation(cooled()), TrackingMPC(cooled(), 0.5)),
}


@pytest.fixture
def drive(tmp_path):
    """Runs in lockstep up to so many samples, and goes on with the same folders the next time."""

    def drive(controller, steps, *limits):
        plant = Simulator(cooled(), controller.sample_time)
        with serving(plant, tmp_path / "plant", lockstep=True) as offered:
            text = offered.read_text().partition("[limits]")[0]
            (tmp_path / "own.toml").write_text("\n".join([text, "[limits]", *limits]))
            operate(controller, tmp_path / "own.toml", tmp_path / "run", write=True, steps=steps)
        return load_run(tmp_path / "run").frame

    return drive


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_feed_makes_up_for_cooling_that_is_capped_and_slow(drive, name):
    frame = drive(CONTROLLERS[name](), 120, "cool.upper = 0.8", "cool.move = 0.1")
    assert frame["cool_advised"].max() <= 0.8
    assert frame["cool"].diff().abs().max() <= 0.1 + 1e-12
    assert not {"held", "shifted"} & set(frame["status"])
    assert frame["T"].tail(20).median() == pytest.approx(40, abs=0.5)
    assert frame["feed"].tail(20).median() == pytest.approx(1.2, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("slow", ["cool.move = 0.02", "cool.start_move = 0.02"])
def test_the_feed_waits_for_the_cooling(drive, slow):
    frame = drive(exact(), 30, slow, "feed.start_move = inf")
    assert frame["cool"].tolist() == pytest.approx(0.5 + 0.02 * np.arange(1, 31), abs=1e-3)
    assert frame["T"].max() == pytest.approx(40, abs=0.01)


@pytest.mark.slow
def test_the_moves_are_those_of_a_controller_that_was_built_with_the_limits(drive):
    (built := exact(move_limits=0.05)).set_limits({"cool": (None, 0.8)})
    expected = simulate(Simulator(cooled(), 0.5), built, 20).frame
    limits = "cool.upper = 0.8", "cool.move = 0.05", "feed.move = 0.05"
    drive(exact(), 8, *limits)
    frame = drive(exact(), 20, *limits)
    np.testing.assert_allclose(frame[["feed", "cool"]], expected[["feed", "cool"]], atol=1e-4)


@pytest.mark.slow
def test_a_resumed_run_follows_the_file_as_it_is_widened_tightened_and_emptied(drive):
    runs = [(0.8, ["cool.upper = 0.8", "cool.move = 0.1"]), (1.4, ["cool.upper = 1.4"])]
    runs += [(0.6, ["cool.upper = 0.6"]), (2.0, [])]
    for number, (cool, limits) in enumerate(runs, 1):
        frame = drive(exact(), 25 * number, *limits)
        last = frame[["feed", "cool", "T"]].iloc[-1].tolist()
        assert last == pytest.approx([(20 + 20 * cool) / 30, cool, 40], rel=2e-3)
    assert set(frame["status"]) == {"ok"}


def economic(**terms):
    """Left alone, it heads for a flow of 1.72."""
    return OffsetFreeEMPC(cstr.model(), 0.25, 6, modifiers=None, **terms)


def test_advice_keeps_the_limits_too(dcs):
    frame = dcs.operate(controller := economic(), 2, write=False, limits={"q.move": 0.01})
    assert (frame["q_advised"] - 1).abs().tolist() == pytest.approx([0.01] * 2, abs=1e-3)
    assert controller.plan()["q"].diff().abs().max() <= 0.01 + 1e-6
    frame = dcs.operate(controller, 3, write=False, limits={"q.lower": 0.9, "q.upper": 1.05})
    assert controller.plan()["q"].dropna().between(0.9 - 1e-6, 1.05 + 1e-6).all()


def test_the_tighter_of_the_users_limit_and_the_files_counts_at_each_moment(dcs, scripted):
    (controller := scripted(2.0)).set_limits({"q": (None, 1.1)})
    events = {
        0: lambda: controller.set_limits({"q": (None, 1.9)}),
        1: lambda: controller.set_limits({"q": (None, 1.2)}),
        2: lambda: controller.hold_inputs({"q": 1.8}),
    }
    limits = {"q.upper": 1.4, "q.start_move": np.inf}
    frame = dcs.operate(controller, 4, events=events, limits=limits)
    assert frame["q_advised"].tolist() == dcs.written() == [1.1, 1.4, 1.2, 1.4]
    assert (controller.changed_limits, controller.held) == ({"q": [0, 1.2]}, {"q": 1.8})


def test_a_bound_that_the_user_has_widened_is_not_clamped(dcs, scripted):
    (controller := scripted(2.5)).set_limits({"q": (None, 3.0)})
    dcs.operate(controller, 1, limits={"q.start_move": np.inf})
    assert dcs.written() == [2.5]


def test_neither_the_controller_nor_its_checkpoint_keeps_the_files_limits(dcs):
    dcs.operate(first := economic(move_limits=0.5), 2, limits={"q.upper": 1.05, "q.move": 0.01})
    load_checkpoint(dcs.folder / "run" / "checkpoint.json", second := economic(move_limits=0.3))
    for controller, move in ((first, 0.5), (second, 0.3)):
        assert (controller.input_upper[0], controller.move_limits[0]) == (2, move)
        assert {layer.move_limit_of("q") for layer in controller.layers} == {move, np.inf}
        assert {each.ub for layer in controller.layers for each in layer.input.values()} == {2}


def test_a_move_limit_that_goes_from_the_file_into_the_code_binds_the_plan(dcs):
    dcs.operate(economic(), 1, limits={"q.move": 0.2})
    dcs.operate(controller := economic(move_limits=0.01), 3)
    assert controller.plan()["q"].diff().abs().max() <= 0.01 + 1e-6
    rows = controller.fhocp.move_within_limit.values()
    assert controller.fhocp.move_limit_of("q") == 0.01 and all(row.active for row in rows)


def test_what_a_part_or_a_decision_has_of_its_own_is_never_widened():
    controller = CONTROLLERS["two-layer"]()
    controller.optimizer.set_limits({"cool": (None, 0.6)})
    first, second, *_ = controller.tracker.problem.members_of_input("cool")
    first.setub(0.7)

    def uppers():
        return [controller.optimizer.problem.input["cool"].ub, first.ub, second.ub]

    with planning_within(controller, {"cool": Limits(upper=0.8)}):
        assert uppers() == [0.6, 0.7, 0.8]
    assert uppers() == [0.6, 0.7, 2]


def test_limits_that_the_controller_cannot_work_within_are_refused(dcs, scripted):
    (narrow := scripted()).set_limits({"q": (None, 0.5)})
    with pytest.raises(InputError, match="leave nothing of the controller's range, 0 to 0.5"):
        dcs.operate(narrow, 1, limits={"q.lower": 0.6})
    probing = ModifierAdaptation(cstr.model(), 0.25, modifiers=FiniteDifferences(step=0.1))
    with pytest.raises(InputError, match="connection file.*below the step for the gradients"):
        dcs.operate(probing, 1, limits={"q.move": 0.01})
    assert dcs.writes == []
    dcs.operate(probing, 1, limits={"q.start_move": 0.01})
    assert abs(dcs.written()[0] - 1) <= 0.01 + 1e-12


def test_a_solution_that_was_prepared_within_the_limits_is_used(dcs):
    corrected, controller = [], economic(barrier=1e-4)
    events = dict.fromkeys(range(6), lambda: corrected.append(controller.was_corrected))
    dcs.operate(controller, 6, events=events, limits={"q.upper": 1.95, "q.move": 1.0})
    assert any(corrected)
