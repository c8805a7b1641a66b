"""The nine-plant polymerization sweep on two processes, against a plain loop in this one."""

import argparse
import itertools
import tempfile
import time

from pymamodels import load_study, sweep
from pymamodels.cli.common import print_table

GRID = {"plant.dH_R": [1235, 950, 665], "plant.k_0": [9.1, 7.0, 4.9]}


def serial(steps):
    study = load_study("polymerization")
    points = (dict(zip(GRID, each, strict=True)) for each in itertools.product(*GRID.values()))
    return [study.run(steps=steps, settings=point).summary()["duration"] for point in points]


def parallel(steps, jobs):
    """The time includes starting the processes and writing the files and the report."""
    with tempfile.TemporaryDirectory() as out:
        result = sweep("polymerization", grid=GRID, steps=steps, jobs=jobs, out=out, progress=False)
    return result.frame["duration"].tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--steps", type=int, help="cut the batches short, to try the script")
    options = parser.parse_args()
    started = time.perf_counter()
    expected = serial(options.steps)
    between = time.perf_counter()
    found = parallel(options.steps, options.jobs)
    loop, swept = between - started, time.perf_counter() - between
    if found != expected:
        raise RuntimeError(f"The batch times differ: {found} against {expected}.")
    print_table(
        [
            ["way", "seconds"],
            ["plain loop", f"{loop:.1f}"],
            [f"jobs={options.jobs}", f"{swept:.1f}"],
        ]
    )
    print(f"The sweep is {loop / swept:.2f} times as fast (target on two cores: 1.6).")


if __name__ == "__main__":
    main()
