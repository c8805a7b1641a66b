"""What a program tells a controller before saving, or before loading, is not lost in silence."""

import pyomo.environ as pyo
import pytest

from pymamodels import Simulator, load_checkpoint, save_checkpoint, simulate
from pymamodels.controllers import ModifierAdaptation, ScenarioNMPC, TrackingMPC
from pymamodels.modifiers import FiniteDifferences
from tests.builders import lag

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def economic(horizon=8):
    return ScenarioNMPC(lag(limits={"x": (None, 0.45)}), 1.0, horizon)


def tracking(setpoint=0.5):
    return TrackingMPC(lag(), 1.0, setpoints={"x": setpoint})


def settled(controller, steps=15):
    plant = Simulator(lag(), 1.0)
    simulate(plant, controller, steps, reference=None)
    return plant.states["x"]


@pytest.fixture
def resume(tmp_path):
    def resumed(first, second):
        settled(first, 3)
        save_checkpoint(tmp_path / "c.json", first)
        load_checkpoint(tmp_path / "c.json", second)
        return second

    return resumed


def test_a_limit_that_is_set_on_the_block_after_set_limits_comes_back(resume):
    (first := economic()).set_limits({"x": (None, 0.4)})
    first.tree.upper_limit["x"] = 0.3
    assert settled(resume(first, economic())) == pytest.approx(0.3, abs=1e-3)


def test_an_inputs_changed_bound_reaches_a_longer_horizon_and_spares_a_later_one(resume):
    (first := economic(4)).set_limits({"u": (None, 0.4)})
    first.tree.input[0, 0, "u"].setub(0.3)
    settled(second := resume(first, economic(6)), 1)
    assert [each.ub for each in second.tree.input.values()] == [0.3] + [0.4] * 5


def test_a_constraint_that_the_code_no_longer_adds_is_named(resume):
    def constrained():
        tree = (controller := economic()).tree
        tree.mine = pyo.Constraint(range(8), rule=lambda _, step: tree.at("x", step) <= 0.2)
        return controller

    assert settled(resume(constrained(), constrained())) == pytest.approx(0.2, abs=1e-3)
    (without := constrained()).tree.mine.deactivate()
    assert settled(resume(constrained(), without)) == pytest.approx(0.45, abs=1e-3)
    with pytest.warns(UserWarning, match="mine has no place"):
        resume(constrained(), economic())


def test_an_input_that_is_held_before_loading_stays_held_until_it_is_freed(resume):
    (second := economic()).hold_inputs({"u": 0.1})
    assert settled(resume(economic(), second)) == pytest.approx(0.1, abs=1e-3)
    second.hold_inputs({})
    assert settled(second) == pytest.approx(0.45, abs=1e-3)


def test_a_limit_that_is_set_before_loading_stays(resume):
    (second := economic()).set_limits({"u": (None, 0.2)})
    (first := economic()).set_limits({"u": (-1, None)})
    assert settled(resume(first, second)) == pytest.approx(0.2, abs=1e-3)
    assert second.changed_limits == {"u": [-1, 0.2]}


@pytest.mark.parametrize(
    ("given", "tracked", "expected"),
    [(0.5, None, 0.6), (0.3, None, 0.3), (0.5, 0.1, 0.6), (0.5, 0.2, 0.2)],
)
def test_tracked_setpoints_come_back_unless_the_program_has_others(
    resume, given, tracked, expected
):
    (first := tracking()).track({"x": 0.1})
    settled(first, 1)
    first.track({"x": 0.6})
    second = tracking(given)
    if tracked is not None:
        second.track({"x": tracked})
    assert settled(resume(first, second), 30) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("before", "after"), [("cost", "outputs"), ("outputs", "cost")])
def test_a_correction_does_not_count_twice_after_a_change_of_modify(tmp_path, before, after):
    def build(modify):
        model = lag(limits={"x": (None, 0.4)})
        return ModifierAdaptation(model, 30.0, modifiers=FiniteDifferences(0.005), modify=modify)

    simulate(plant := Simulator(lag(gain=0.95), 30.0), first := build(before), 12, reference=None)
    save_checkpoint(tmp_path / "c.json", first)
    load_checkpoint(tmp_path / "c.json", second := build(after))
    frame = simulate(plant, second, 12, reference=None).frame
    assert frame["x"].tail(4).max() == pytest.approx(0.4, abs=1e-3)
