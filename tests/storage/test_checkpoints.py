from collections import deque
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import (
    Controller,
    Decision,
    InputError,
    Process,
    SampledModel,
    Simulator,
    load_checkpoint,
    save_checkpoint,
    simulate,
)
from pymamodels.checkpoints.saving import VERSION
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.estimation.kalman import ExtendedKalmanFilter
from pymamodels.flowsheets import cstr, williams_otto
from pymamodels.storage.files import read_versioned, write_document
from tests.storage.heater import heater


def controller(process=None, sample_time=0.25, horizon=4, **settings):
    return OffsetFreeEMPC(process or cstr.model(), sample_time, horizon, **settings)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path, used = tmp_path_factory.mktemp("saved") / "checkpoint.json", controller()
    simulate(Simulator(cstr.plant(), 0.25), used, 5, reference=None)
    save_checkpoint(path, used)
    return path


MISFITS = {
    "inputs changed": lambda: controller(williams_otto.model(), 2.0),
    "k_1 was 0.5 and is 1.0": lambda: controller(cstr.plant()),
    "sample time changed": lambda: controller(sample_time=0.5),
    "is now a ExtendedKalmanFilter": lambda: controller(estimator=ExtendedKalmanFilter()),
    "modifiers was a Safeguarded": lambda: controller(modifiers=None),
}


@pytest.mark.parametrize("cause", MISFITS)
def test_another_model_or_controller_is_refused_and_nothing_changes(saved, cause, tmp_path):
    other, content = MISFITS[cause](), saved.read_bytes()
    save_checkpoint(before := tmp_path / "before.json", other)
    with pytest.raises(InputError, match=f"does not fit.*{cause}"):
        load_checkpoint(saved, other)
    save_checkpoint(after := tmp_path / "after.json", other)
    assert after.read_text() == before.read_text()
    assert saved.read_bytes() == content


def lag(rate):
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, 1)
    m.u, m.x = pyo.Var(m.k, bounds=(0, 1), initialize=0.5), pyo.Var(m.k, initialize=0.5)
    m.step = pyo.Constraint(expr=m.x[1] == rate(m.x[0], m.u[0]))
    return Process(m, inputs=[m.u], outputs=[m.x], time=m.k)


@dataclass(frozen=True)
class Note:
    size: float


class Collector(Controller):
    remembered = ("kept",)

    def __init__(self, rate=lambda x, u: x + 0.5 * (u - x)):
        super().__init__(SampledModel(lag(rate)))
        self.kept = None

    def decide(self, reading):
        return Decision(self.inputs[None])


def test_equations_are_compared_by_what_they_do(tmp_path):
    save_checkpoint(path := tmp_path / "c.json", Collector())
    load_checkpoint(path, Collector(lambda x, u: (u + x) / 2))
    with pytest.raises(InputError, match="equations"):
        load_checkpoint(path, Collector(lambda x, u: x + 0.51 * (u - x)))


def test_the_equations_behind_a_long_delay_are_compared_and_so_is_the_delay(tmp_path):
    def late(gain, delay):
        return OffsetFreeEMPC(heater(gain, {"duty": delay}), 0.5)

    save_checkpoint(path := tmp_path / "c.json", late(1.0, 2.2))
    load_checkpoint(path, late(1.0, 2.2))
    with pytest.raises(InputError, match="the equations or the initial values"):
        load_checkpoint(path, late(1.1, 2.2))
    with pytest.raises(InputError, match="among the delays, duty was 2.2 and is 2.3"):
        load_checkpoint(path, late(1.0, 2.3))


def test_a_users_controller_gets_every_kind_of_value_back(tmp_path):
    first, second = Collector(), Collector()
    first.kept = {
        "window": deque([(1, "a"), Note(float("inf"))], maxlen=3),
        "by pair": {(1, 2): {True}},
        "empty": np.zeros((0, 2), int),
        "random": np.random.default_rng(5),
    }
    save_checkpoint(tmp_path / "c.json", first)
    load_checkpoint(tmp_path / "c.json", second)
    assert second.kept.pop("random").random() == first.kept.pop("random").random()
    assert repr(second.kept) == repr(first.kept)


def test_what_cannot_be_stored_is_named_and_the_old_file_stays(tmp_path):
    save_checkpoint(path := tmp_path / "c.json", used := Collector())
    used.kept, content = {"filter": object()}, path.read_bytes()
    with pytest.raises(InputError, match=r"controller.kept\['filter'\].*remembered"):
        save_checkpoint(path, used)
    assert path.read_bytes() == content


def test_changes_to_a_layer_between_steps_are_kept(tmp_path):
    first, second = controller(), controller()
    first.target.input["q"].fix(0.7)
    first.target.input["q"].setub(1.5)
    first.fhocp.objective.deactivate()
    save_checkpoint(tmp_path / "c.json", first)
    load_checkpoint(tmp_path / "c.json", second)
    q = second.target.input["q"]
    assert (q.fixed, q.value, q.ub, second.fhocp.objective.active) == (True, 0.7, 1.5, False)


def edited(saved, folder, edit):
    edit(content := read_versioned(saved, "checkpoint", VERSION)[1])
    write_document(folder / "edited.json", "checkpoint", content, VERSION)
    return folder / "edited.json"


def fields(content):
    return content["parts"]["controller"]["keys"]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda content: content.pop("models"), "damaged"),
        (lambda content: fields(content)["inputs"].update(shape=[7]), "damaged"),
        (lambda content: fields(content)["inputs"].update(dtype="object"), "damaged"),
        (lambda content: fields(content)["estimate"].update(tag="Popen"), "not a record"),
    ],
)
def test_a_checkpoint_with_a_wrong_structure_is_refused(saved, tmp_path, edit, message):
    with pytest.raises(InputError, match=message):
        load_checkpoint(edited(saved, tmp_path, edit), controller())


def test_a_checkpoint_without_a_plant_says_so(saved):
    with pytest.raises(InputError, match="holds no plant"):
        load_checkpoint(saved, controller(), Simulator(cstr.plant(), 0.25))


def test_a_checkpoint_of_a_newer_format_is_refused(saved, tmp_path):
    text = saved.read_text().replace(f'"version": {VERSION}', f'"version": {VERSION + 1}', 1)
    (newer := tmp_path / "c.json").write_text(text)
    with pytest.raises(InputError, match="newer pymamodels"):
        load_checkpoint(newer, controller())
