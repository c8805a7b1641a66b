"""Tables 4, 6 and 8 and figure 10 of Lucia (2014), beside the paper's values."""

import argparse
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from pymamodels import load_run, load_study, save_run, simulate
from pymamodels.cli.common import print_table
from pymamodels.flowsheets.polymerization import controller
from pymamodels.flowsheets.polymerization_reactor import MOVE_PENALTY
from pymamodels.results.variability import variability

STUDY = load_study("polymerization")
PLANTS = list(product((1235, 950, 665), (9.1, 7.0, 4.9)))
THREE_PLANTS = PLANTS[::4]
BREAKS = float("nan")
PAPER = {
    "multi-stage": [2.03, 2.24, 2.69, 1.60, 1.84, 2.50, 1.43, 1.86, 2.68],
    "tracking": [BREAKS] * 3 + [1.60, 1.81, 2.69, 1.50, 1.99, 2.88],
    "tracking-bias": [BREAKS] * 3 + [1.64, 1.81, 2.67, 1.50, 1.97, 2.80],
    "worst-case-bias": [2.15, 2.72, 4.05, 2.22, 3.00, 4.57, 2.72, 3.57, 5.11],
    "open-loop": [2.22, 2.58, 3.38, 1.97, 2.42, 3.38, 1.93, 2.43, 3.39],
    "affine": [2.14, 2.38, 2.93, 1.85, 2.13, 2.83, 1.78, 2.18, 2.92],
    "affine-varying": [2.09, 2.31, 2.81, 1.74, 2.01, 2.74, 1.74, 2.18, 3.00],
}
PAPER_FREEDOM = {"open-loop": 60, "affine": 90, "affine-varying": 660, "multi-stage": 540}
TOLERANCE = 0.05  # K


def batch(folder, scheme, plant, k_var=1.0):
    """Run one batch, unless `folder` has it already."""
    path = folder / f"{scheme}-{plant[0]}-{plant[1]}-{k_var}.json"
    if not path.exists():
        settings = {"plant.dH_R": plant[0], "plant.k_0": plant[1]}
        if scheme == "low-variability":
            settings["k_var"] = k_var
        run = STUDY.run(scheme, settings=settings)
        if run.ending == "interrupted":
            raise KeyboardInterrupt
        save_run(path, run)
    return load_run(path)


def hours(run):
    return run.summary()["duration"] if run.ending == "stopped" else np.inf


def excess(run):
    """How far T_R or T_adiab went outside its limits, in K."""
    return max(run.summary()["largest_violations"].get(name, 0.0) for name in ("T_R", "T_adiab"))


def cell(run, published):
    ours = f"{hours(run):.3f}" + (f" +{excess(run):.2f} K" if excess(run) > TOLERANCE else "")
    return f"{ours} ({'breaks' if np.isnan(published) else f'{published:.2f}'})"


def batch_times(folder, schemes, affine_plants):
    columns = [["dH_R, k_0", *(f"{heat}, {rate}" for heat, rate in PLANTS)]]
    columns[0] += ["mean", "largest excess, K", "failed solves"]
    for scheme in schemes:
        plants = affine_plants if scheme.startswith("affine") else PLANTS
        runs = {plant: batch(folder, scheme, plant) for plant in plants}
        published = dict(zip(PLANTS, PAPER[scheme], strict=True))
        means = np.mean([[hours(runs[plant]), published[plant]] for plant in plants], axis=0)
        columns.append(
            [
                scheme,
                *(cell(runs[each], published[each]) if each in runs else "" for each in PLANTS),
                f"{means[0]:.2f} ({means[1]:.2f})".replace(" (nan)", ""),
                f"{max(map(excess, runs.values())):.3f}",
                str(sum(run.summary()["failed_solves"] for run in runs.values())),
            ]
        )
    print("Batch times in hours, with the paper's in brackets")
    print_table([list(row) for row in zip(*columns, strict=True)])


def freedom():
    rows = [["scheme", "degrees of freedom", "paper"]]
    for scheme, published in PAPER_FREEDOM.items():
        tree = STUDY.build(scheme)[1].tree
        rows.append([scheme, str(tree.degrees_of_freedom()), str(published)])
    print_table(rows)


def trade_off(folder):
    rows = [["k_var", "variability", "mean batch time, h"]]
    for weight in (0.0, 0.1, 1.0, 10.0):
        choice = ("low-variability", weight) if weight else ("multi-stage", 1.0)
        runs = [batch(folder, choice[0], plant, choice[1]) for plant in THREE_PLANTS]
        spread, mean = sum(variability(runs).values()), np.mean([hours(run) for run in runs])
        rows.append([f"{weight:g}", f"{spread:.3f}", f"{mean:.3f}"])
    print_table(rows)


def nominal_plant(folder):
    rows = [["scheme, on the nominal plant", "batch time, h", "largest excess, K"]]
    for scheme in ("nominal", "tracking", "multi-stage", "min-max"):
        run = batch(folder, scheme, PLANTS[4])
        rows.append([scheme, f"{hours(run):.3f}", f"{excess(run):.3f}"])
    print_table(rows)


def heavier_feed_penalty():
    penalty = MOVE_PENALTY | {"feed": 30 * MOVE_PENALTY["feed"]}
    rows = [["30 times the penalty on feed moves", "batch time, h"]]
    for policy in ("multi-stage", "open-loop"):
        tree = controller({"policy": policy, "move_penalty": penalty})
        run = simulate(STUDY.build_plant(), tree, STUDY.steps, until=STUDY.until, reference=None)
        rows.append([policy, f"{hours(run):.3f}"])
    print_table(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder in which runs are kept and reused")
    parser.add_argument("--all", action="store_true", help="run the affine schemes on nine plants")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        plants = PLANTS if arguments.all else THREE_PLANTS
        batch_times(folder, ["tracking", "tracking-bias", "worst-case-bias", "multi-stage"], plants)
        nominal_plant(folder)
        heavier_feed_penalty()
        freedom()
        trade_off(folder)
        batch_times(folder, ["open-loop", "affine", "affine-varying"], plants)


if __name__ == "__main__":
    main()
