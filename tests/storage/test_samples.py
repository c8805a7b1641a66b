"""Files that each release has written must open in this one."""

import gzip
import json
import shutil

import numpy as np
import pandas as pd
import pytest

from pymamodels import Controller, controllers, fit, load_checkpoint, load_run
from pymamodels.flowsheets import cstr
from pymamodels.operation import operate
from pymamodels.operation.settings import read_settings
from pymamodels.results.files import write_runs
from pymamodels.sweeps.ledger import read_outcome
from tests.operation.serving import serving
from tests.storage.make_samples import (
    LEARNED,
    LEARNED_STEPS,
    SAMPLES,
    STEPS,
    advance,
    build,
    classes_in,
)

RELEASES = sorted(path for path in SAMPLES.iterdir() if path.is_dir())
CHECKPOINTS = sorted(SAMPLES.glob("*/checkpoints/*.json.gz"))
# The scheme now roams less and plans to rest, so the same state gives a slightly different move.
RETUNED = {("0.2.0", "williams-otto-transient.transient-regression")}
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("sample", CHECKPOINTS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_stored_checkpoint_gives_its_next_move(sample, tmp_path):
    name = sample.name.removesuffix(".json.gz")
    (tmp_path / "checkpoint.json").write_bytes(gzip.decompress(sample.read_bytes()))
    plant, controller = build(*name.split("."))
    load_checkpoint(tmp_path / "checkpoint.json", controller, plant)
    assert controller.steps_taken == (LEARNED_STEPS if tuple(name.split(".")) in LEARNED else STEPS)
    assert advance(plant, controller, 1).summary()["failed_solves"] == 0
    expected = json.loads(sample.with_name("next_moves.json").read_text())[name]
    errors = np.subtract(list(plant.inputs.values()), list(expected.values()))
    is_retuned = (sample.parts[-3], name) in RETUNED
    assert np.abs(errors / plant.process.input_ranges).max() < (5e-3 if is_retuned else 1e-3)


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
