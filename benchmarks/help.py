"""How long `pymamodels --help` takes, beside an interpreter that does nothing."""

import statistics
import subprocess
import sys
import time

import psutil

REPEATS = 9


def seconds(*arguments):
    """The median wall time and the mean CPU time of a process."""
    walls, before = [], sum(psutil.Process().cpu_times()[2:4])
    for _ in range(REPEATS):
        started = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
        walls.append(time.perf_counter() - started)
    return statistics.median(walls), (sum(psutil.Process().cpu_times()[2:4]) - before) / REPEATS


def main():
    print("Python alone: {:.2f} s, {:.2f} s of CPU".format(*seconds("-c", "pass")))
    found = seconds("-m", "pymamodels", "--help")
    print("pymamodels --help: {:.2f} s, {:.2f} s of CPU (target: 0.5 s)".format(*found))


if __name__ == "__main__":
    main()
