"""Files that each release has written must open in this one."""

import gzip
import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

from pymamodels import Controller, InputError, controllers, fit, load_checkpoint, load_run
from pymamodels.flowsheets import cstr
from pymamodels.mismatch import defaults
from pymamodels.operation import operate
from pymamodels.operation.settings import read_settings
from pymamodels.results.files import write_runs
from pymamodels.storage.saved import decode
from pymamodels.sweeps.ledger import read_outcome
from tests.operation.serving import serving
from tests.storage import heater, vessel
from tests.storage.make_samples import (
    LEARNED,
    LEARNED_STEPS,
    SAMPLES,
    STEPS,
    advance,
    build,
    classes_in,
)

RELEASES = sorted(path.parent for path in SAMPLES.glob("*/run"))
CHECKPOINTS = sorted(SAMPLES.glob("*/checkpoints/*.json.gz"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
OWN_SCHEMES = "safeguarded", "transient-regression", "periodic-ma-estimated", "two-layer"
# Release 0.2.0 balanced these totals and left these meters uncorrected, so the stored move is
# wrong. The values are the plants' optima, those of the models without a learner, or a setpoint's.
RIGHT_MOVES = {
    "heater.meter-offset-free": 1.0,
    "heater.meter-single-layer": 1.0,
    "heater.total-offset-free": 1.0,
    "heater.total-tracker": 1 / 1.2,
    "vessel.total-kalman": 0.9 / 1.2,
    "vessel.total-offset-free": 1.2,
    "vessel.total-periodic": 1.2,
}
# Without what these have learned, a controller leaves the place where the plant is.
TELLING = """
    heater.late-kalman heater.late-offset-free heater.late-periodic heater.late-single-layer
    heater.late-window learned.cstr learned.williams-otto learned.williams-otto-rto
    learned.williams-otto-transient vessel.discrete-kalman vessel.discrete-offset-free
    vessel.discrete-periodic vessel.late-fitting-kalman vessel.level-window vessel.reactor-periodic
    vessel.level-offset-free vessel.level-single-layer vessel.steady-adaptation
    vessel.unstable-tracker
""".split()  # noqa: SIM905


def name_of(sample):
    return sample.name.removesuffix(".json.gz")


def each_checkpoint(is_wanted):
    samples = [path for path in CHECKPOINTS if is_wanted(name_of(path))]
    return pytest.mark.parametrize("sample", samples, ids=lambda p: f"{p.parts[-3]}-{name_of(p)}")


def is_published(name):
    study, scheme = name.split(".")
    return study not in ("heater", "vessel", "learned") and scheme not in OWN_SCHEMES


def unpacked(sample, folder):
    (path := folder / "checkpoint.json").write_bytes(gzip.decompress(sample.read_bytes()))
    return path


def resumed(sample, folder):
    study, scheme = name_of(sample).split(".")
    plant, controller = build(study, scheme)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        load_checkpoint(unpacked(sample, folder), controller, plant)
    steps = LEARNED_STEPS if (study, scheme) in LEARNED else STEPS
    assert controller.steps_taken == (vessel.STEPS[scheme] if study == "vessel" else steps)
    return plant, controller


def distances(sample, plant, controller, steps, aim=None):
    """Of each coming move from the stored one, in shares of the inputs' ranges."""
    process = plant.process
    stored = json.loads(sample.with_name("next_moves.json").read_text())[name_of(sample)]
    aim, found = np.array(list(stored.values())) if aim is None else aim, []
    for _ in range(steps):
        assert advance(plant, controller, 1).summary()["failed_solves"] == 0
        inputs = np.array(list(plant.inputs.values()))
        assert ((process.input_lower <= inputs) & (inputs <= process.input_upper)).all()
        found.append(np.abs((inputs - aim) / process.input_ranges).max())
    return np.array(found)


@pytest.mark.slow
@each_checkpoint(is_published)
def test_a_published_scheme_gives_its_stored_move(sample, tmp_path):
    assert distances(sample, *resumed(sample, tmp_path), 1)[0] < 1e-3


@pytest.mark.slow
@each_checkpoint(lambda name: not is_published(name) and name not in RIGHT_MOVES)
def test_a_stored_checkpoint_goes_on_near_its_move_and_within_the_limits(sample, tmp_path):
    plant, controller = resumed(sample, tmp_path)
    before = np.array(list(plant.inputs.values()))
    off = distances(sample, plant, controller, 1)[0]
    step = np.abs((controller.inputs - before) / plant.process.input_ranges).max()
    # A run that was on its way may go there in shorter steps.
    assert off < 0.05 or step < 1.1 * defaults.FIRST_STEP * defaults.STEP_LIMIT
    if name_of(sample).startswith(("heater", "vessel")):
        frame = advance(plant, controller, 10).frame
        for name, (lower, upper) in plant.process.limits.items():
            assert frame[name].between(lower - 0.01, upper + 0.01).all()


@pytest.mark.slow
@each_checkpoint(TELLING.__contains__)
def test_what_was_learned_keeps_the_plant_where_a_fresh_controller_would_not(sample, tmp_path):
    kept = distances(sample, *resumed(sample, tmp_path), 10)
    plant, fresh = resumed(sample, tmp_path)[0], build(*name_of(sample).split("."))[1]
    fresh.inputs = np.array(list(plant.inputs.values()))
    lost = distances(sample, plant, fresh, 10)
    # The learner may probe for a while, since the old records do not pin the slopes down.
    assert kept.mean() < 0.1
    assert kept.mean() < lost.mean() / 2


@pytest.mark.slow
@each_checkpoint(RIGHT_MOVES.__contains__)
def test_a_run_that_was_at_a_wrong_place_goes_to_the_right_one(sample, tmp_path):
    found = distances(sample, *resumed(sample, tmp_path), 40, RIGHT_MOVES[name_of(sample)])
    assert found[-8:].mean() < 0.03


OTHER_MODELS = {
    "another gain": ("heater.late-tree", lambda: heater.heater(1.01, heater.LATE)),
    "a later input": ("heater.late-tree", lambda: heater.heater(1.0, {"duty": 1.1, "T": 0.75})),
    "a later reading": ("heater.late-tree", lambda: heater.heater(1.0, {"duty": 1.0, "T": 0.8})),
    "no delay": ("heater.late-tree", lambda: heater.heater(1.0)),
    "another gain at rest": ("heater.late-two-layer", lambda: heater.heater(1.01, heater.LATE)),
    "another loss": ("vessel.late-two-step", lambda: vessel.vessel(1.0, loss=0.99)),
    "another bound": (
        "vessel.flow-adaptation",
        lambda: vessel.vessel(1.0, meter="flow", limits={"flow": (None, 0.8)}),
    ),
}


@pytest.mark.parametrize("change", OTHER_MODELS)
def test_a_stored_checkpoint_of_another_model_is_refused(change, tmp_path):
    name, model = OTHER_MODELS[change]
    study, scheme = name.split(".")
    sample = next(SAMPLES.glob(f"0.2.0-*/checkpoints/{name}.json.gz"))
    make = (heater if study == "heater" else vessel).SCHEMES[scheme][0]
    controller = make(model(), build(study, scheme)[1].sample_time)
    with pytest.raises(InputError, match="has a different model"):
        load_checkpoint(unpacked(sample, tmp_path), controller)


def test_the_line_of_a_delay_holds_the_last_moves_of_a_run_in_motion(tmp_path):
    sample = SAMPLES / "0.2.0-vessel" / "checkpoints" / "vessel.late-moving.json.gz"
    _, controller = resumed(sample, tmp_path)
    plant = json.loads((tmp_path / "checkpoint.json").read_text())["content"]["parts"]["plant"]
    latest, before = (each[0] for each in decode(plant)["transport"]["drivers"])
    states = dict(zip(controller.process.state_names, controller.estimate.states, strict=True))
    assert abs(before - 0.5) > 0.2  # The input started at 0.5.
    assert states["feed.delayed[1]"] == pytest.approx(before, abs=0.02)
    assert controller.inputs[0] == latest


@pytest.mark.slow
def test_the_latest_release_has_a_checkpoint_of_every_controller():
    samples = [path for path in CHECKPOINTS if path.parts[-3] == RELEASES[-1].name]
    stored = classes_in("".join(gzip.decompress(path.read_bytes()).decode() for path in samples))
    public = [getattr(controllers, name) for name in controllers.__all__]
    kinds = [each for each in public if isinstance(each, type) and issubclass(each, Controller)]
    assert {kind.__name__ for kind in kinds} - stored == set()


@each_release
def test_a_stored_run_loads_and_its_summary_keeps_every_key(release, tmp_path):
    stored = json.loads((release / "run" / "summary.json").read_text())
    write_runs(tmp_path, [load_run(release / "run")], {"study": "cstr"})
    now = json.loads((tmp_path / "summary.json").read_text())
    assert stored.keys() <= now.keys()
    assert stored["schemes"]["safeguarded"].items() <= now["schemes"]["safeguarded"].items()
    table = "safeguarded.csv"
    assert (tmp_path / table).read_bytes() == (release / "run" / table).read_bytes()


@pytest.mark.slow
@each_release
def test_a_stored_live_run_and_its_plant_go_on(release, tmp_path):
    assert read_settings(release / "serve" / "plant.toml").timing.period == 15
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    plant, controller = cstr.STUDY.build()
    with serving(plant, tmp_path / "serve", lockstep=True) as connection:
        operate(controller, connection, tmp_path / "operate", write=True, steps=5)
    frame = load_run(tmp_path / "operate").frame
    assert frame["q"][:3].tolist() == load_run(release / "operate").frame["q"].tolist()
    assert frame["written"].tolist() == ["yes"] * 5
    assert controller.steps_taken == 5


@pytest.mark.parametrize(
    "sample", sorted(SAMPLES.glob("*/sweep/runs/*.json")), ids=lambda p: p.stem
)
def test_a_stored_run_of_a_sweep_has_the_figures_of_its_table(sample):
    row = pd.read_csv(sample.parents[1] / "sweep.csv").iloc[0]
    assert read_outcome(sample).figures["settled_profit"] == pytest.approx(row["settled_profit"])


@pytest.mark.parametrize(
    "sample", sorted(SAMPLES.glob("*/fit/fit.json")), ids=lambda p: p.parts[-3]
)
def test_a_fit_keeps_every_key_of_a_stored_one(sample, tmp_path):
    log = cstr.STUDY.run("disturbance-only", steps=20).frame
    fit(cstr.model(), log, ["k_1", "k_2"], 0.25).save(tmp_path)
    stored, now = (json.loads(path.read_text()) for path in (sample, tmp_path / "fit.json"))
    assert stored.keys() <= now.keys()
    assert stored["format_version"] <= now["format_version"]
