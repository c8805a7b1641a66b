"""How the polymerization tree's costs grow with ten times the scenarios or the horizon."""

import argparse

from benchmarks.workers import Worker

ITERATIONS, REPEATS = 6, 3
MANY = {"dH_R": [665 + 570 * n / 9 for n in range(10)], "k_0": [4.9 + 0.525 * n for n in range(9)]}
SIZES = {
    "9 scenarios, 20 samples": {},
    "90 scenarios": {"scenarios": MANY},
    "200 samples": {"horizon": 200},
}


def load(held):
    from pymamodels.flowsheets import polymerization

    held["make"] = polymerization.controller
    polymerization.controller({"horizon": 1, "scenarios": None})


def build(held, changes):
    """Build the block, initialize it and translate it."""
    from pymamodels.solver import BlockSolver

    tree = held["make"](changes).tree
    tree.initialize()
    held["solver"] = BlockSolver(tree)
    iterate(held, 0)


def iterate(held, count):
    held["solver"].options = {"max_iter": count}
    if (done := held["solver"].solve(warm=False).iterations) != count:
        raise RuntimeError(f"The solve took {done} iterations, not {count}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    clock = parser.parse_args().clock
    workers, found = {name: Worker() for name in SIZES}, {}
    for name, worker in workers.items():
        worker.call(load)
        before = worker.megabytes
        worker.call(build, SIZES[name])
        for count in (0, ITERATIONS) * REPEATS:
            worker.call(iterate, count)
        _, built, *solves = getattr(worker, clock)
        each = (min(solves[1::2]) - min(solves[::2])) / ITERATIONS
        found[name] = built, 1e3 * each, worker.megabytes - before
    from pymamodels.cli.common import print_table

    base = next(iter(found.values()))
    rows = [["tree", "build, s", "ms per iteration", "added MB"]]
    for name, numbers in found.items():
        pairs = zip(numbers, base, strict=True)
        rows.append([name, *(f"{each:.3g} ({each / first:.1f} times)" for each, first in pairs)])
    print_table(rows)
    print("Target: at most 15 times.")


if __name__ == "__main__":
    main()
