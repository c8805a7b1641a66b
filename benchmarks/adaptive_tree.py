"""The polymerization batch on nine plants, with a tree that narrows and with prepared steps.

python -m benchmarks.adaptive_tree {narrowing,prepared,prepared-clean}
"""

import argparse
from itertools import product

import numpy as np

from benchmarks.closed_loop import ScoredPlant
from benchmarks.gallery import PROBLEMS
from benchmarks.published.scenario_tree import PLANTS, STUDY, excess, hours
from pymamodels import Simulator, simulate
from pymamodels.cli.common import print_table
from pymamodels.flowsheets import polymerization
from pymamodels.flowsheets.polymerization_reactor import SAMPLE_TIME, STATES

NOISE = {name: 0.05 for name, row in STATES.items() if row[2] != "kg"}
SEEDS, FALL_AT = 10, 0.75


def batch(controller, heat, rate, **settings):
    plant = Simulator(
        polymerization.plant(), SAMPLE_TIME, parameters={"dH_R": heat, "k_0": rate}, **settings
    )
    return simulate(plant, controller, STUDY.steps, until=STUDY.until, reference=None)


def adaptive(*plant, **settings):
    return batch(STUDY.build("adaptive")[1], *plant, **settings)


def narrowing():
    """Each seed of the noise goes to the next plant in turn."""
    rows = [["dH_R, k_0", "knows the plant, h", "adaptive", "with noise", "k_0 falls by 20%"]]
    for place, (heat, rate) in enumerate(PLANTS):
        knowing = polymerization.controller({"scenarios": [{"dH_R": heat, "k_0": rate}]})
        best = hours(batch(knowing, heat, rate))
        seeds = range(place, SEEDS, len(PLANTS))
        noisy = [adaptive(heat, rate, noise=NOISE, seed=seed) for seed in seeds]
        cells = [
            f"{max(map(hours, runs)) / best - 1:+.1%}, {max(map(excess, runs)):.3f} K"
            for runs in ([adaptive(heat, rate)], noisy)
        ]
        falling = adaptive(heat, {0: rate, FALL_AT: 0.8 * rate})
        rows.append([f"{heat}, {rate}", f"{best:.3f}", *cells, f"{excess(falling):.3f} K"])
    print_table(rows)


def prepared(noise=NOISE):
    """`ScenarioNMPC` at its defaults, with `noise` on the temperatures."""
    problem = PROBLEMS["polymerization"]
    rows = [["dH_R, k_0", "prepared", "batch, h", "beyond a limit, K", "full solves"]]
    for (heat, rate), prepares in product(PLANTS, (False, True)):
        plant, controller = ScoredPlant(problem, {"dH_R": heat, "k_0": rate}), problem.controller()
        generator, corrected = np.random.default_rng(0), []
        while not plant.is_done:
            read = {n: x + generator.normal(0, noise.get(n, 0)) for n, x in plant.states.items()}
            plant.step(controller.step(read).inputs)
            corrected.append(controller.was_corrected)
            if prepares:
                controller.prepare()
        beyond = max(plant.excess[name] for name in NOISE)
        figures = f"{plant.cost:.3f}", f"{beyond:.3f}", f"{1 - np.mean(corrected):.0%}"
        rows.append([f"{heat}, {rate}", str(prepares), *figures])
    print_table(rows)


if __name__ == "__main__":
    parts = {"narrowing": narrowing, "prepared": prepared, "prepared-clean": lambda: prepared({})}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
