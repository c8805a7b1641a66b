"""Time `ModifierAdaptation` at its defaults, with 10 inputs and 5 limits, as the points pile up.

python -m benchmarks.safe_iteration [POINTS]
"""

import sys
import time
from itertools import islice

import numpy as np
import pyomo.environ as pyo

from pymamodels import Process, Simulator
from pymamodels.controllers import ModifierAdaptation

INPUTS, LIMITS, LIMIT, NOISE = 10, 5, 3.0, 0.005
SHORT, WINDOW = 500, 100


def process(error):
    """Quadratic outputs, whose coefficients are off by about the share `error`."""
    generator = np.random.default_rng(0)
    slopes, bends = generator.uniform(0.2, 1, (2, 1 + LIMITS, INPUTS))
    slopes *= 1 + error * generator.standard_normal(slopes.shape)
    bends[0] *= -1
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(range(INPUTS), bounds=(0, 1), initialize=0.1), pyo.Var(range(1 + LIMITS))

    @m.Constraint(range(1 + LIMITS))
    def law(m, row):
        return m.y[row] == sum((slopes[row, i] + bends[row, i] * u) * u for i, u in m.u.items())

    limits = {f"y[{row}]": (None, LIMIT) for row in range(1, 1 + LIMITS)}
    return Process(m, [m.u], [m.y], profit=m.y[0], limits=limits)


def loop():
    """Each point's CPU time, and how far it is beyond the nearest limit."""
    plant, optimizer = Simulator(process(0.0), noise=NOISE), ModifierAdaptation(process(0.3))
    while True:
        readings, started = plant.measure(), time.process_time()
        move = optimizer.step(readings)
        seconds = time.process_time() - started
        plant.step(move.inputs)
        yield seconds, max(plant.observe().limited) - LIMIT


def main(points=5000):
    """A short and a long run take their last points in turn, so both meet the same machine."""
    loops = {points: loop(), SHORT: loop()}
    rows = {count: list(islice(each, count - WINDOW)) for count, each in loops.items()}
    for _ in range(WINDOW):
        for count, each in loops.items():
            rows[count].append(next(each))
    for count in sorted(rows):
        seconds, excesses = np.transpose(rows[count])
        late = seconds[-WINDOW:]
        print(
            f"{count} points: median {np.median(late):.3f} s, mean {late.mean():.3f} s, "
            f"slowest {late.max():.3f} s; {(excesses > 0).sum()} beyond a limit, "
            f"by at most {max(excesses.max(), 0) / NOISE:.2f} of the noise"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
