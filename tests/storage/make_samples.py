"""Write this release's stored samples: `python -m tests.storage.make_samples`.

The folders of released versions are never changed. They prove that old files still open.
"""

import gzip
import json
import re
import shutil
import tempfile
from pathlib import Path

from pymamodels import __version__, save_checkpoint, simulate
from pymamodels.controllers import ModifierAdaptation, TrackingMPC, TwoLayerRTO
from pymamodels.estimation.kalman import ExtendedKalmanFilter
from pymamodels.flowsheets import STUDIES, cstr
from pymamodels.operation import operate
from pymamodels.results.files import write_runs
from tests.operation.serving import serving

SAMPLES = Path(__file__).parent / "samples"
STEPS = 12


def tracker():
    return TrackingMPC(cstr.model(), 0.25, 4, estimator=ExtendedKalmanFilter())


# Controllers and estimators that no study uses.
OTHERS = {"two-layer": lambda: TwoLayerRTO(ModifierAdaptation(cstr.model()), tracker())}


SCHEMES = [(name, scheme) for name, study in STUDIES.items() for scheme in study.schemes]
SCHEMES += [("other", name) for name in OTHERS]


def build(study, scheme, settings=None):
    if study == "other":
        return cstr.STUDY.build_plant(settings=settings), OTHERS[scheme]()
    return STUDIES[study].build(scheme, settings=settings)


def classes_in(text):
    return set(re.findall(r'"(?:class|tag)":"([^"]+)"', text))


def advance(plant, controller, steps):
    return simulate(plant, controller, steps, reference=None)


def write_checkpoints(folder, scratch):
    """One for each scheme that brings a class which no earlier one has."""
    covered, next_moves = set(), {}
    for study, scheme in SCHEMES:
        plant, controller = build(study, scheme)
        advance(plant, controller, 1)
        save_checkpoint(scratch, controller, plant)
        if classes_in(scratch.read_text()) <= covered:
            continue
        advance(plant, controller, STEPS - 1)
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
    for lock in folder.glob("*/.lock"):
        lock.unlink()


def main():
    shutil.rmtree(folder := SAMPLES / __version__, ignore_errors=True)
    (folder / "checkpoints").mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        write_checkpoints(folder / "checkpoints", Path(scratch, "checkpoint.json"))
    write_folders(folder)


if __name__ == "__main__":
    main()
