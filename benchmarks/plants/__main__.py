"""Score a controller at its defaults: python -m benchmarks.plants CONTROLLER [PLANT...]

A run captures the share of the way from the start's profit to the optimum's that it holds in its
last third. It passes with 0.95, if at most 5% of those samples are beyond a limit by 1% of its
span. Steady-state RTO must keep every point within that.
"""

import argparse
import warnings

import numpy as np

from benchmarks.plants import further, held_back, sites, tuning, units, works
from benchmarks.plants.plant import Running
from pymamodels.controllers import ModifierAdaptation, OffsetFreeEMPC, SingleLayerEMPC

TUNING = tuning.PLANTS | further.PLANTS | works.PLANTS | units.PLANTS | sites.PLANTS
SETS = {"tuning": TUNING, "unseen": held_back.PLANTS}
PLANTS = {name: plant for plants in SETS.values() for name, plant in plants.items()}
CONTROLLERS = {
    "offset-free": lambda plant: OffsetFreeEMPC(plant.model(), plant.sample_time),
    "single-layer": lambda plant: SingleLayerEMPC(plant.model(), plant.sample_time),
    "rto": lambda plant: ModifierAdaptation(plant.model()),
}


def run(plant, kind, seed, noise, length=1):
    """Each sample's age, inputs and true values."""
    controller, running = CONTROLLERS[kind](plant), Running(plant)
    generator, inputs, values = np.random.default_rng(seed), plant.start, running.values
    ages = np.linspace(0, 1, 60 if kind == "rto" else 20 * plant.settling)
    for age in np.append(ages, np.ones((length - 1) * len(ages))):
        readings = {
            name: values[name] + noise * span * generator.standard_normal()
            for name, span in plant.spans.items()
        }
        inputs = dict(controller.step(readings | inputs).inputs)
        values = plant.rest(inputs, age) if kind == "rto" else running.step(inputs, age)
        yield age, inputs, values


def score(plant, kind, seed, noise=0.005, length=1):
    """The share captured, and the share of samples beyond a limit."""
    samples = list(run(plant, kind, seed, noise, length))
    late = samples[-(len(samples) // 3) :]
    held = np.mean([plant.earns(plant.rest(inputs, age)) for age, inputs, _ in late])
    middle = late[len(late) // 2][0]
    first, best = plant.earns(plant.rest(plant.start, middle)), plant.earns(plant.optimum(middle))
    judged = samples if kind == "rto" else late
    over = [max(plant.excesses(values), default=0) > 0.01 for _, _, values in judged]
    return (held - first) / (best - first), np.mean(over)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("controller", choices=CONTROLLERS)
    parser.add_argument("plants", nargs="*", help=f"of {', '.join([*SETS, *PLANTS])}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--noise", type=float, default=0.005, help="as a share of each span")
    parser.add_argument("--length", type=int, default=1, help="in usual runs; drift lasts one")
    given = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    kind, passed = given.controller, []
    for name in [each for word in given.plants or SETS for each in SETS.get(word, [word])]:
        if kind == "rto" and PLANTS[name].level:
            continue
        for seed in range(given.seeds):
            captured, over = score(PLANTS[name], kind, seed, given.noise, given.length)
            passed.append(captured >= 0.95 and over <= (0 if kind == "rto" else 0.05))
            verdict = "pass" if passed[-1] else "FAIL"
            print(
                f"{name:12} {seed} {verdict} {captured:6.3f} captured, {over:4.0%} over", flush=True
            )
    print(f"{sum(passed)} of {len(passed)} pass")


if __name__ == "__main__":
    main()
