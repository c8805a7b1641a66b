"""Time one iteration of robust dual modifier adaptation, in process and through NL files.

Both routes solve the same blocks on the same random quadratic plants. The target is a ratio of at
most 1/3. The row at the limit of 16 inputs shows what the 2^n - 1 pairs of subspaces cost.
"""

import os
import time

import click
import numpy as np

from benchmarks.quadratic_plants import QuadraticCase
from pymamodels import simulate
from pymamodels.controllers import ModifierAdaptation


def measure(inputs, solver, iterations):
    """The mean wall and CPU milliseconds of an iteration after the first, and the last cost."""
    case = QuadraticCase(inputs, seed=0)
    plant = case.plant()
    optimizer = ModifierAdaptation(case.model(), bounds=case.bounds(), solver=solver)
    simulate(plant, optimizer, inputs + 1, reference=None)
    seconds = np.zeros(2)
    for _ in range(iterations):
        measured, before = plant.measure(), _clocks()
        move = optimizer.step(measured)
        seconds += _clocks() - before
        if move.status == "held":
            raise click.ClickException(f"{solver} failed with {inputs} inputs: {move.message}")
        plant.step(move.inputs)
    return *(1000 * seconds / iterations), plant.observe().cost


def _clocks():
    spent = os.times()
    children = spent.children_user + spent.children_system
    return np.array([time.perf_counter(), time.process_time() + children])


@click.command(help=__doc__)
@click.option("--iterations", default=20, show_default=True)
@click.option("--solver", default="pounce", show_default=True, help="A solver that reads NL files.")
@click.option("--inputs", "sizes", multiple=True, type=int, default=(2, 4, 8, 16))
def main(iterations, solver, sizes):
    print("inputs  pairs  in process [ms]  NL file [ms]  ratio  CPU ratio  last cost of each")
    for inputs in sizes:
        ours, theirs = (measure(inputs, each, iterations) for each in ("ipopt_casadi", solver))
        print(
            f"{inputs:6}{2**inputs - 1:7}{ours[0]:17.1f}{theirs[0]:14.1f}"
            f"{ours[0] / theirs[0]:7.2f}{ours[1] / theirs[1]:11.2f}{ours[2]:10.4f}{theirs[2]:9.4f}"
        )


if __name__ == "__main__":
    main()
