"""Fit the CSTR's two rate constants to logs of 1,000 and of 10,000 samples. In CPU time."""

import time

import numpy as np
import pandas as pd

from pymamodels import Simulator, fit
from pymamodels.flowsheets import cstr


def log_of(samples):
    plant, rows = Simulator(cstr.plant(), 0.25, noise=0.005, tolerance=1e-6), []
    for flow in np.repeat(np.random.default_rng(0).uniform(0.2, 1.8, samples // 10), 10):
        rows.append({"time": plant.time, "q": flow, **plant.measure()})
        plant.step({"q": flow})
    return pd.DataFrame(rows)


def main():
    log, seconds = log_of(10_000), {}
    for samples in (100, 1000, 10_000):  # The first one only warms up.
        started = time.process_time()
        values = fit(cstr.model(), log[:samples], ["k_1", "k_2"], 0.25).values
        seconds[samples] = time.process_time() - started
        print(f"{samples} samples: {seconds[samples]:.1f} s, {values}")
    print(f"Ten times the samples take {seconds[10_000] / seconds[1000]:.1f} times as long.")


if __name__ == "__main__":
    main()
