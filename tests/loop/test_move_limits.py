"""`set_move_limits` gives the same controller as `move_limits=` does."""

import numpy as np
import pytest

from pymamodels import InputError, Simulator, load_checkpoint, save_checkpoint, simulate
from pymamodels.controllers import ModifierAdaptation, TrackingMPC, TwoLayerRTO
from pymamodels.modifiers import FiniteDifferences
from tests.builders import lag
from tests.composition.test_terms import ALL

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def two_layers(process, **terms):
    optimizer = ModifierAdaptation(process, modifiers=FiniteDifferences(0.05))
    return TwoLayerRTO(optimizer, TrackingMPC(process, 1.0, **terms))


KINDS = ALL | {"two layers": two_layers}


def inputs_of(controller, steps=8, plant=None):
    plant = plant or Simulator(lag(), controller.sample_time)
    return simulate(plant, controller, steps, reference=None).frame["u"].to_numpy()


@pytest.mark.parametrize("before", [None, 0.01, 1.0])
@pytest.mark.parametrize("kind", KINDS)
def test_it_moves_as_if_it_had_been_built_with_the_limit(kind, before):
    if (kind, before) == ("exact", 0.01):
        before = 0.5  # It refuses a limit below its step for the gradients.
    steps = 30 if kind == "two layers" else 6
    (changed := KINDS[kind](lag(), move_limits=before)).set_move_limits({"u": 0.1})
    found = inputs_of(changed, steps)
    assert found == pytest.approx(inputs_of(KINDS[kind](lag(), move_limits=0.1), steps), abs=1e-5)
    assert np.abs(np.diff(found, prepend=0)).max() == pytest.approx(0.1, abs=1e-3)


def test_the_plan_keeps_a_limit_that_comes_during_a_run_and_is_free_once_it_is_lifted():
    controller, plant = ALL["tracking"](lag()), Simulator(lag(), 1.0)
    inputs_of(controller, 15, plant)
    assert not len(controller.problem.move_within_limit)
    controller.prepare()
    controller.track({"x": -1.0})
    controller.set_move_limits(0.05)
    controller.step(plant.measure())
    assert np.abs(np.diff(controller.plan()["u"].dropna())).max() == pytest.approx(0.05, abs=1e-4)
    controller.set_move_limits({"u": np.inf})
    assert controller.step(plant.measure()).inputs["u"] < 0


def test_a_held_input_goes_to_its_value_and_then_moves_within_the_new_limit():
    controller, plant = ALL["tracking"](lag()), Simulator(lag(), 1.0)
    controller.hold_inputs({"u": -1.0})
    inputs_of(controller, 2, plant)
    controller.set_move_limits({"u": 0.1})
    assert inputs_of(controller, 2, plant) == pytest.approx([-1, -1])
    controller.hold_inputs({})
    assert inputs_of(controller, 2, plant) == pytest.approx([-0.9, -0.8], abs=1e-4)


@pytest.mark.parametrize("before", [None, 1.0])
@pytest.mark.parametrize("kind", ["offset-free", "tree", "safe", "two layers"])
def test_a_resumed_run_equals_the_uninterrupted_one(tmp_path, kind, before):
    first, second = (KINDS[kind](lag(), move_limits=before) for _ in range(2))
    plants = [Simulator(lag(), first.sample_time) for _ in range(2)]
    first.set_move_limits({"u": 0.02})
    inputs_of(first, 2, plants[0])
    save_checkpoint(tmp_path / "c.json", first, plants[0])
    load_checkpoint(tmp_path / "c.json", second, plants[1])
    assert second.move_limits == [0.02]
    assert inputs_of(second, 20, plants[1]) == pytest.approx(inputs_of(first, 20, plants[0]))


def test_a_limit_that_is_set_before_loading_stays_and_a_later_one_is_wound_back(tmp_path):
    inputs_of(first := ALL["tracking"](lag()), 1)
    save_checkpoint(tmp_path / "c.json", first)
    (fresh := ALL["tracking"](lag())).set_move_limits(0.01)
    first.set_move_limits(0.01)
    for controller, expected in ((fresh, 0.01), (first, np.inf)):
        load_checkpoint(tmp_path / "c.json", controller)
        inputs_of(controller, 1)
        assert controller.move_limits[0] == controller.problem.move_limit_of("u") == expected


@pytest.mark.parametrize("given", [{"v": 0.1}, {"u": -1}, {"u": np.nan}, {"u": 0.01}])
def test_a_limit_that_cannot_work_is_refused_and_changes_nothing(given):
    controller = ModifierAdaptation(lag(), modifiers=FiniteDifferences(0.05))
    with pytest.raises(InputError, match="move_limits"):
        controller.set_move_limits(given)
    assert controller.move_limits == [np.inf]
