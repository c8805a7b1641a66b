"""One step of MHE and the single-layer controller on Van de Vusse, here and in do-mpc."""

import time

import numpy as np

from benchmarks.do_mpc_van_de_vusse import DoMpcPair
from pymamodels.cli.common import print_table
from pymamodels.controllers import SingleLayerEMPC
from pymamodels.estimation import MovingHorizonEstimator
from pymamodels.flowsheets import van_de_vusse

STEPS = 200
STUDY = van_de_vusse.STUDY


def closed_loop(step):
    """The CPU seconds of each step but the first, which also compiles, and the last inputs."""
    plant, seconds = STUDY.build_plant(), []
    for _ in range(STEPS + 1):
        measurements = plant.measure()
        started = time.process_time()
        inputs = step(measurements)
        seconds.append(time.process_time() - started)
        plant.step(inputs)
    return np.array(seconds[1:]), inputs


def main():
    plain = STUDY.build("no-modifiers")[1]
    ours = {
        "pymamodels": plain,
        "pymamodels, a stage per sample": SingleLayerEMPC(
            van_de_vusse.model(),
            0.5,
            60,
            modifiers=None,
            move_penalty=0.5,
            stride_growth=1,
            estimator=MovingHorizonEstimator(),
        ),
        "pymamodels, with transient-regression": STUDY.build("transient-regression")[1],
    }
    results = {
        name: closed_loop(lambda measurements, each=each: each.step(measurements).inputs)
        for name, each in ours.items()
    }
    results["do-mpc"] = closed_loop(DoMpcPair(plain, STUDY.build_plant().measure()).step)
    reference = results["do-mpc"][0].mean()
    rows = [["", "mean ms", "slowest ms", "share of do-mpc", "last q", "last F_R"]]
    for name, (seconds, inputs) in results.items():
        times = f"{1e3 * seconds.mean():.1f}", f"{1e3 * seconds.max():.1f}"
        last = (f"{value:.3f}" for value in inputs.values())
        rows.append([name, *times, f"{seconds.mean() / reference:.3f}", *last])
    print_table(rows)


if __name__ == "__main__":
    main()
