"""A Williams-Otto step in process, against the same step through an NL file and `pounce`."""

import time

import numpy as np

from pymamodels import load_study
from pymamodels.cli.common import print_table

STEPS = 100


def main():
    study = load_study("williams-otto")
    loops = {solver: study.build(solver=solver) for solver in ("ipopt_casadi", "pounce")}
    seconds = {solver: [] for solver in loops}
    # The two loops take turns, so that both meet the same load on the machine.
    for _ in range(STEPS):
        for solver, (plant, controller) in loops.items():
            started = time.perf_counter()
            move = controller.step(plant.measure())
            seconds[solver].append(time.perf_counter() - started)
            if move.status not in ("ok", "probing", "violating"):
                raise RuntimeError(f"{solver}: {move.message}")
            plant.step(move.inputs)
    rows = [["solver", "mean ms", "median ms", "first step ms", "last F_B", "last T"]]
    for solver, times in seconds.items():
        figures = 1e3 * np.array([np.mean(times), np.median(times), times[0]])
        inputs = loops[solver][0].inputs.values()
        rows.append([solver, *(f"{each:.1f}" for each in [*figures, *inputs])])
    print_table(rows)
    ratio = np.mean(seconds["pounce"]) / np.mean(seconds["ipopt_casadi"])
    print(f"A step in process takes 1/{ratio:.1f} of the time (target: 1/10).")


if __name__ == "__main__":
    main()
