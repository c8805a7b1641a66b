"""The figures on Mirasierra (2020) in docs/published-results.md."""

import numpy as np

from benchmarks.priced_plants import PLANTS
from pymamodels import Collocation, Simulator
from pymamodels.cli.common import print_table
from pymamodels.controllers import OptimalOrbit, PeriodicMA
from pymamodels.flowsheets import four_tanks
from pymamodels.periodic import EstimatedPhaseGradients, ExactPhaseGradients

FLOWS, PERIODS, JUDGED, MISSING, SEEDS = ["q_a", "q_b"], 40, 10, 0.1, 14
TANK_RUNS = [
    ("periodic-ma", 600, 0.0),
    ("no-modifiers", 600, 0.0),
    ("periodic-ma-estimated", 600, 0.0),
    ("periodic-ma-estimated", 3000, 0.0),
    ("periodic-ma-estimated", 3000, 0.001),
]


def compare_on_the_tanks():
    rows = [["scheme", "samples", "noise", "largest error", "by phase", "mean cost"]]
    for scheme, steps, noise in TANK_RUNS:
        run = four_tanks.STUDY.run(scheme, steps=steps, settings={"noise": noise})
        tail = run.frame.tail(JUDGED * four_tanks.PERIOD)
        errors = tail[FLOWS].to_numpy() - tail[[f"{name}_optimal" for name in FLOWS]].to_numpy()
        by_phase = errors.reshape(JUDGED, -1).mean(axis=0)
        sizes = (f"{np.abs(each).max():.2g}" for each in (errors, by_phase))
        rows.append([scheme, str(steps), f"{noise:g}", *sizes, f"{tail['cost'].mean():.5f}"])
    rows.append(["plant optimum", "", "", "", "", f"{tail['cost_optimal'].mean():.5f}"])
    print_table(rows)


def priced_loop(case, gradients, noisy, seed=0):
    def sensor(generator, outputs):
        return {
            name: np.nan if generator.random() < MISSING else generator.normal(value, case.noise)
            for name, value in outputs.items()
        }

    plant = Simulator(
        case.process(True),
        case.sample_time,
        disturbances={"price": case.price},
        noise=sensor if noisy else 0.0,
        collocation=Collocation(degree=4),
        seed=seed,
    )
    choices = {"exact": ExactPhaseGradients(plant), "estimated": EstimatedPhaseGradients()}
    model, modifiers = case.process(False), choices.get(gradients)
    return plant, PeriodicMA(model, case.sample_time, period=case.period, modifiers=modifiers)


def judge(plant, controller):
    """The loss in the integrated economics, the inputs' error, and the worst broken limit."""
    process, optimum, rows = plant.process, OptimalOrbit(controller.period), []

    def sample(values):
        states = np.array([values[name] for name in process.state_names])
        inputs = {name: values[name] for name in process.input_names}
        return plant.model.advance(states, plant.conditions(inputs))

    for _ in range(PERIODS * controller.period):
        inputs, best = controller.step(plant.measure()).inputs, optimum(plant)
        now, ideal = sample(plant.states | inputs), sample(best)
        errors = np.array([inputs[name] - best[name] for name in inputs]) / process.input_ranges
        pairs = zip(now.limited, process.limits.values(), strict=True)
        beyond = max([0.0, *(abs(value - np.clip(value, *pair)) for value, pair in pairs)])
        rows.append([now.cost, ideal.cost, np.mean(errors**2), beyond])
        plant.step(inputs)
    tail = np.array(rows[-JUDGED * controller.period :])
    cost, least, square, _ = tail.mean(axis=0)
    loss = 100 * (cost - least) / abs(least)
    return [f"{round(loss, 2) + 0:.2f}", f"{100 * square**0.5:.2f}", f"{tail[:, 3].max():.3f}"]


def compare_under_prices():
    rows = [["plant", "gradients", "readings", "loss %", "input error %", "beyond a limit"]]
    runs = [("none", False), ("exact", False), ("estimated", False), ("estimated", True)]
    for name, case in PLANTS.items():
        for gradients, noisy in runs:
            figures = judge(*priced_loop(case, gradients, noisy))
            rows.append([name, gradients, "noisy" if noisy else "clean", *figures])
    print_table(rows)


def compare_over_seeds():
    rows = [["plant, with noisy estimated gradients", "mean loss %", "largest"]]
    for name, case in PLANTS.items():
        loops = (priced_loop(case, "estimated", True, seed) for seed in range(SEEDS))
        losses = [float(judge(*loop)[0]) for loop in loops]
        rows.append([name, f"{np.mean(losses):.2f}", f"{max(losses):.2f}"])
    print_table(rows)


if __name__ == "__main__":
    compare_on_the_tanks()
    compare_under_prices()
    compare_over_seeds()
