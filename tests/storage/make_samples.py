"""Write this release's stored samples: `python -m tests.storage.make_samples FOLDER`.

A folder that exists is never changed. The folders prove that old files still open.
"""

import gzip
import json
import re
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from pymamodels import fit, save_checkpoint, simulate, sweep
from pymamodels.controllers import ModifierAdaptation, TrackingMPC, TwoLayerRTO
from pymamodels.estimation.kalman import ExtendedKalmanFilter
from pymamodels.flowsheets import STUDIES, cstr
from pymamodels.operation import operate
from pymamodels.results.files import write_runs
from tests.operation.serving import serving
from tests.storage import heater, vessel

SAMPLES = Path(__file__).parent / "samples"
STEPS = 12


def tracker():
    return TrackingMPC(cstr.model(), 0.25, 4, estimator=ExtendedKalmanFilter())


# Controllers and estimators that no study uses.
OTHERS = {"two-layer": lambda: TwoLayerRTO(ModifierAdaptation(cstr.model()), tracker())}


SCHEMES = [(name, scheme) for name, study in STUDIES.items() for scheme in study.schemes]
SCHEMES += [("other", name) for name in OTHERS]
# These run for longer, so that their learners have something to keep.
LEARNED = [("heater", name) for name in heater.SCHEMES]
LEARNED += [("learned", "cstr"), ("learned", "williams-otto"), ("learned", "williams-otto-rto")]
LEARNED += [("learned", "williams-otto-transient"), ("learned", "van-de-vusse-constrained")]
LEARNED_STEPS = 60


def build(study, scheme, settings=None):
    if study == "heater":
        return heater.build(scheme)
    if study == "vessel":
        return vessel.build(scheme)
    if study == "learned":
        return STUDIES[scheme].build()
    if study == "other":
        return cstr.STUDY.build_plant(settings=settings), OTHERS[scheme]()
    return STUDIES[study].build(scheme, settings=settings)


def classes_in(text):
    return set(re.findall(r'"(?:class|tag)":"([^"]+)"', text))


def advance(plant, controller, steps):
    return simulate(plant, controller, steps, reference=None)


def write_checkpoints(folder, scratch):
    """One for each of `LEARNED`, and for each scheme that brings a class which no other has."""
    covered, next_moves = set(), {}
    for study, scheme in SCHEMES + LEARNED:
        is_learned = (study, scheme) in LEARNED
        plant, controller = build(study, scheme)
        advance(plant, controller, 1)
        save_checkpoint(scratch, controller, plant)
        if classes_in(scratch.read_text()) <= covered and not is_learned:
            continue
        advance(plant, controller, (LEARNED_STEPS if is_learned else STEPS) - 1)
        save_checkpoint(scratch, controller, plant)
        covered |= classes_in(scratch.read_text())
        name = f"{study}.{scheme}"
        (folder / f"{name}.json.gz").write_bytes(gzip.compress(scratch.read_bytes(), mtime=0))
        advance(plant, controller, 1)
        next_moves[name] = plant.inputs
    (folder / "next_moves.json").write_text(json.dumps(next_moves, indent=1) + "\n")


def write_folders(folder):
    write_runs(folder / "run", [cstr.STUDY.run(steps=3)], {"study": "cstr"})
    plant, controller = cstr.STUDY.build()
    with serving(plant, folder / "serve", lockstep=True) as connection:
        operate(controller, connection, folder / "operate", write=True, steps=3)
    log = cstr.STUDY.run(steps=20).frame
    fit(cstr.model(), log, ["k_1", "k_2"], 0.25).save(folder / "fit")
    with chdir(folder.anchor):  # A sweep records its working folder.
        sweep("cstr", steps=3, jobs=1, out=folder / "sweep", progress=False)
    for page in folder.glob("*/report.html"):
        page.unlink()
    for lock in folder.glob("*/.lock"):
        lock.unlink()


def main(name):
    folder = SAMPLES / name
    (folder / "checkpoints").mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        write_checkpoints(folder / "checkpoints", Path(scratch, "checkpoint.json"))
    write_folders(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
