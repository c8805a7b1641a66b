"""A step of the bundled studies, against the same step in release 0.1.0. In CPU time.

python -m benchmarks.release_step [STUDY:SCHEME...]
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory

from pymamodels.cli.common import print_table

RELEASE, ALLOWED = "a141ff6", 1.1
ROOT = Path(__file__).parents[1]
STEPS = {
    "williams-otto:broyden-modifier": 100,
    "williams-otto:safeguarded": 100,
    "van-de-vusse:tma": 100,
    "van-de-vusse:transient-regression": 100,
    "williams-otto-rto:dual-robust": 30,
    "four-tanks:periodic-ma-estimated": 100,
    "polymerization:multi-stage": 60,
}
# Each version runs this in a process of its own. A line of input asks for one step's seconds.
LOOP = """
import sys, time
from pymamodels import load_study
study, scheme = sys.argv[1].split(":")
plant, controller = load_study(study).build(scheme)
for _ in sys.stdin:
    measurements, started = plant.measure(), time.process_time()
    move = controller.step(measurements)
    seconds = time.process_time() - started
    plant.step(move.inputs)
    print(seconds, flush=True)
"""


def export_release(folder):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def start(folder, case):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, "-c", LOOP, case], cwd=folder, env=environment, **pipes
    )


def step(loop):
    print(file=loop.stdin, flush=True)
    return float(loop.stdout.readline())


def compare(release, case):
    with start(release, case) as then, start(ROOT, case) as now:
        # The two loops take turns, so that both meet the same load on the machine.
        seconds = [(step(then), step(now)) for _ in range(STEPS.get(case, 100))]
    # The first step translates the layers.
    sides = list(zip(*seconds[1:], strict=True))
    row = [case]
    for then, now in (map(mean, sides), map(median, sides)):
        row += [f"{1e3 * then:.1f}", f"{1e3 * now:.1f}", f"{now / then:.2f}"]
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(STEPS), metavar="STUDY:SCHEME")
    cases = parser.parse_args().cases
    with TemporaryDirectory() as release:
        export_release(release)
        rows = [compare(release, case) for case in cases]
    header = ["", "mean then, ms", "now", "ratio", "median then, ms", "now", "ratio"]
    print_table([header, *rows])
    print(f"Target: no ratio above {ALLOWED}.")


if __name__ == "__main__":
    main()
