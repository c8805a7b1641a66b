"""How the time of a periodic controller's step grows with the period."""

import time

import numpy as np

from pymamodels import Simulator
from pymamodels.cli.common import print_table
from pymamodels.controllers import PeriodicMA
from pymamodels.flowsheets import four_tanks
from pymamodels.periodic import EstimatedPhaseGradients, ExactPhaseGradients

SHORT, LONG, STEPS, TARGET = 10, 100, 200, 15


def loop(gradients, period, horizon):
    """The four tanks, with the valves' cycle stretched over `period` samples."""
    valves = {
        name: lambda time, at=at: at(time * four_tanks.PERIOD // (5 * period) * 5)
        for name, at in four_tanks.valves().items()
    }
    plant = Simulator(four_tanks.plant(), 5.0, parameters=valves)
    modifiers = ExactPhaseGradients(plant) if gradients == "exact" else EstimatedPhaseGradients()
    model = four_tanks.model()
    return plant, PeriodicMA(model, 5.0, period=period, horizon=horizon, modifiers=modifiers)


def milliseconds(loops):
    """The mean step of each loop, without the first, which translates the blocks."""
    seconds = np.zeros((STEPS + 1, len(loops)))
    # The loops take turns, so that all meet the same load on the machine.
    for row in seconds:
        for place, (plant, controller) in enumerate(loops):
            started = time.process_time()
            move = controller.step(plant.measure())
            row[place] = time.process_time() - started
            if move.status != "ok":
                raise RuntimeError(move.message)
            plant.step(move.inputs)
    return 1e3 * seconds[1:].mean(axis=0)


def main():
    rows = [["gradients", "horizon", f"ms at period {SHORT}", f"ms at period {LONG}", "ratio"]]
    for gradients in ("exact", "estimated"):
        loops = [loop(gradients, *each) for each in ((SHORT, SHORT), (LONG, SHORT), (LONG, LONG))]
        short, *longs = milliseconds(loops)
        for horizon, long in zip((str(SHORT), "the period"), longs, strict=True):
            rows.append([gradients, horizon, *(f"{x:.1f}" for x in (short, long, long / short))])
    print_table(rows)
    print(f"Target: a ratio of at most {TARGET}.")


if __name__ == "__main__":
    main()
