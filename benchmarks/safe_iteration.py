"""Time `ModifierAdaptation` at its defaults, with 10 inputs and 5 limits, as the points pile up.

python -m benchmarks.safe_iteration [POINTS]
"""

import sys
import time

import numpy as np
import pyomo.environ as pyo

from pymamodels import Process, Simulator
from pymamodels.controllers import ModifierAdaptation

INPUTS, LIMITS, WINDOW = 10, 5, 100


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

    limits = {f"y[{row}]": (None, 3.0) for row in range(1, 1 + LIMITS)}
    return Process(m, [m.u], [m.y], profit=m.y[0], limits=limits)


def main(points=5000):
    plant, optimizer = Simulator(process(0.0), noise=0.005), ModifierAdaptation(process(0.3))
    seconds, beyond = [], 0
    for point in range(1, points + 1):
        readings, started = plant.measure(), time.process_time()
        move = optimizer.step(readings)
        seconds.append(time.process_time() - started)
        plant.step(move.inputs)
        beyond += max(plant.observe().limited) > 3.0
        if point in (500, points):
            late = seconds[-WINDOW:]
            print(f"{point} points: mean {np.mean(late):.3f} s, slowest {max(late):.3f} s")
    print(f"{beyond} points were beyond a limit.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
