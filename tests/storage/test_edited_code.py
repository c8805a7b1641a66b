"""A checkpoint outlives edits of the settings, of the user's classes, and of the toolkit's."""

import gzip
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import InputError, Simulator, load_checkpoint, save_checkpoint, simulate
from pymamodels.controllers import TMA, OffsetFreeEMPC, SingleLayerEMPC
from pymamodels.estimation import ExtendedKalmanFilter
from pymamodels.flowsheets import cstr
from pymamodels.storage.encoding import encode
from tests.storage.own_classes import FilteredBias, Logged, run_and_edit
from tests.storage.test_checkpoints import Collector

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def used(tmp_path_factory):
    plant = run_and_edit(controller := Logged())
    save_checkpoint(path := tmp_path_factory.mktemp("used") / "c.json", controller, plant)
    return path, controller


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    path = tmp_path_factory.mktemp("released") / "c.json"
    path.write_bytes(gzip.decompress(Path(__file__).with_name("own_classes.json.gz").read_bytes()))
    return path


def set_by_user(controller):
    target = controller.target
    return target.input["q"].ub, target.price.value, controller.fhocp.move_weight["q"].value


def load_with_notes(path, controller, plant=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        load_checkpoint(path, controller, plant)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("horizon", [2, 7])
@pytest.mark.parametrize("version", [1, 3])
def test_a_tighter_move_limit_and_another_horizon_keep_what_was_learned(
    used, released, version, horizon
):
    controller, plant = Logged(horizon, move_limits=0.002), Simulator(cstr.plant(), 0.25)
    notes = load_with_notes(released if version == 1 else used[0], controller, plant)
    assert "move_limit" not in notes
    assert controller.estimator.bias == pytest.approx(used[1].estimator.bias, abs=1e-5)
    assert set_by_user(controller) == (1.1, 2.5, 0.7)
    before = plant.inputs["q"]
    assert simulate(plant, controller, 1, reference=None).summary()["failed_solves"] == 0
    assert np.abs(np.diff([before, *controller.fhocp.plan()[:, 0]])).max() < 0.00201


def test_a_file_of_the_first_release_fills_a_users_own_classes(used, released):
    controller, plant = Logged(), Simulator(cstr.plant(), 0.25)
    # That format does not tell a value that was set from a setting that has been edited since.
    assert "move_weight" in load_with_notes(released, controller, plant)
    assert set_by_user(controller) == (1.1, 2.5, 0.7)
    assert controller._inputs == pytest.approx(used[1]._inputs, abs=1e-4)
    assert [error.step for error in controller.estimator._errors] == [3, 4, 5]
    simulate(plant, controller, 1, reference=None)
    assert plant.inputs["q"] == pytest.approx(1.08424, abs=1e-4)  # As that release went on.


def test_an_edited_weight_takes_effect_and_one_that_was_set_comes_back(used):
    controller = Logged(target_penalty=3.0)
    controller.target.price.set_value(2.5)
    load_checkpoint(used[0], controller)
    assert controller.fhocp.target_weight["q"].value == 3.0
    assert set_by_user(controller) == (1.1, 2.5, 0.7)


def test_a_weight_that_was_both_set_and_edited_follows_the_edit_with_a_warning(used):
    assert "move_weight" in load_with_notes(used[0], controller := Logged(move_penalty=5))
    assert controller.fhocp.move_weight["q"].value == 5


def test_loading_winds_back_what_was_set_after_saving(used):
    run_and_edit(controller := Logged())
    controller.fhocp.terminal_weight.set_value(0.0)
    controller.target.input["q"].fix(0.9)
    load_checkpoint(used[0], controller)
    assert encode(controller) == encode(used[1])


def test_a_subclass_with_a_further_parameter_reads_its_bases_file_and_the_reverse(used, tmp_path):
    base = OffsetFreeEMPC(
        cstr.model(), 0.25, 4, estimator=FilteredBias(), modifiers=used[1].modifiers
    )
    notes = load_with_notes(used[0], base)
    assert "_inputs" in notes
    assert "price" in notes
    save_checkpoint(tmp_path / "c.json", base)
    load_checkpoint(tmp_path / "c.json", heir := Logged())
    assert (heir.steps_taken, heir._inputs, set_by_user(heir)) == (6, [], (1.1, 1.0, 0.7))


def test_a_load_that_fails_half_way_or_on_a_warning_changes_nothing(used):
    controller = Logged()
    controller.target.del_component("price")
    controller.target.price = pyo.Param(initialize=1.0, mutable=True, within=pyo.UnitInterval)
    controller._note_starts()
    before = encode(controller)
    with pytest.raises(UserWarning, match="price"):
        load_checkpoint(used[0], controller)
    with pytest.raises(InputError, match="price"):
        load_with_notes(used[0], controller)
    assert encode(controller) == before


def test_another_form_of_modifiers_is_as_good_as_from_the_start(tmp_path):
    plant = Simulator(cstr.plant(), 0.25)
    first = SingleLayerEMPC(cstr.model(), 0.25, modifiers=TMA())
    simulate(plant, first, 40, reference=None)
    save_checkpoint(tmp_path / "c.json", first)
    second = SingleLayerEMPC(cstr.model(), 0.25, modifiers=TMA(), modify="cost")
    load_checkpoint(tmp_path / "c.json", second)
    simulate(plant, second, 1, reference=None)
    assert any(each.value for each in first.problem.output_modifier.values())
    assert not any(each.value for each in second.problem.output_modifier.values())


def test_a_setting_that_gives_the_state_its_meaning_is_refused(tmp_path):
    def filtered(where):
        return OffsetFreeEMPC(cstr.model(), 0.25, 3, estimator=ExtendedKalmanFilter(where))

    save_checkpoint(tmp_path / "c.json", filtered("states"))
    with pytest.raises(InputError, match="estimator has learned while its disturbance_matrix"):
        load_checkpoint(tmp_path / "c.json", filtered("outputs"))


class Counter(Collector):
    remembered = ("_count",)

    def __init__(self, first=0):
        super().__init__()
        self._count = first


def test_a_setting_that_only_starts_the_state_warns(tmp_path):
    (first := Counter(3)).step({"x": 0.5})
    save_checkpoint(tmp_path / "c.json", first)
    load_checkpoint(tmp_path / "c.json", Counter(3))
    assert "controller.count starts was edited" in load_with_notes(tmp_path / "c.json", Counter(4))


@dataclass
class Mark:
    size: float


@dataclass
class Point:
    stored_as = ("Point", "Mark")
    size: float
    weight: float = 1.0


class Tally(Collector):
    stored_as = ("Tally", "Counter")
    remembered = {"count": "total", "halves": "_halves"}  # noqa: RUF012

    def __init__(self):
        super().__init__()
        self.total, self._halves, self.kept = 3, 0, Point(0.0)

    def upgrade_state(self, saved):
        if "halves" not in saved:
            saved["halves"] = 2 * saved["count"]
            saved.rebuilt["origin"] = saved.tag


def test_a_class_may_be_renamed_and_upgrade_its_state(tmp_path):
    first = Counter(3)
    first.step({"x": 0.5})
    first._count = 5
    first.kept = Mark(0.2)
    save_checkpoint(path := tmp_path / "c.json", first)
    load_checkpoint(path, second := Tally())
    assert (second.total, second._halves, second.origin) == (5, 10, "Counter")
    assert second.kept == Point(0.2, 1.0)
    save_checkpoint(path, second)
    with pytest.raises(InputError, match="stored_as = 'Tally'"):
        load_checkpoint(path, Counter())
