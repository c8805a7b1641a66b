"""The figures on Oliveira-Silva (2023) in docs/published-results.md."""

from dataclasses import replace

import numpy as np

from benchmarks import unseen_plants
from pymamodels import load_study
from pymamodels.cli.common import print_table
from pymamodels.controllers import SingleLayerEMPC

WILLIAMS_OTTO = load_study("williams-otto-transient")
STARTS = [(250, 85), (320, 78), (292.24, 78.41)]
FACTORS = [(1.15, 1.15, 1.15), (0.85, 0.85, 0.85), (1.15, 0.85, 1.15), (0.85, 1.15, 0.85)]


def shares(frame, start=0, end=np.inf):
    rows = frame[(frame["time"] >= start) & (frame["time"] < end)]
    return 100 * rows["settled_profit"] / rows["profit_optimal"]


def settling(frame):
    """The time from which the settled profit stays at 99% of the optimum or more."""
    below = frame.index[shares(frame) < 99]
    good = frame["time"][frame.index > max(below, default=-1)]
    return f"{good.iloc[0]:g}" if len(good) else "never"


def windows(frame):
    early, late = shares(frame, 60, 120).mean(), shares(frame, 120).mean()
    return [f"{early:.2f}", f"{late:.2f}", settling(frame)]


def starting_at(start):
    return {"start.F_B": start[0], "start.T": start[1]}


def compare_schemes(name, limited):
    study = load_study(name)
    runs = [study.run(scheme) for scheme in study.schemes]
    columns = [*runs[0].signals.inputs, *limited, "settled_profit"]
    rows = [[name, *columns, "% of the optimum"]]
    for run in runs:
        last = run.frame.tail(study.steps // 5)
        means = (f"{last[column].mean():.5g}" for column in columns)
        rows.append([run.name, *means, f"{shares(last).mean():.2f}"])
    print_table(rows)


def vary_williams_otto():
    plant = WILLIAMS_OTTO.plant()
    nominal = dict(zip(plant.parameter_names, plant.parameter_values, strict=True))
    rows = [["start", "rate constants", "% in 60 to 120", "% after 120", "99% from"]]
    for start in STARTS:
        for factors in [(1, 1, 1), *FACTORS]:
            rates = {f"plant.k_{n}0": nominal[f"k_{n}0"] * by for n, by in enumerate(factors, 1)}
            frame = WILLIAMS_OTTO.run(settings=starting_at(start) | rates).frame
            rows.append([str(start), str(factors), *windows(frame)])
    print_table(rows)


def add_noise():
    frames = [WILLIAMS_OTTO.run(seed=seed, settings={"noise": 0.005}).frame for seed in range(10)]
    held = [shares(frame, 120).mean() for frame in frames]
    print(f"noise=0.005, % after 120: median {np.median(held):.2f}, lowest {min(held):.2f}\n")


def try_other_plants():
    rows = [["plant", "% in the last third"]]
    for name, study, process in (
        ("jacketed reactor", unseen_plants.reactor, unseen_plants.jacketed_reactor),
        ("gas lift", unseen_plants.wells, unseen_plants.gas_lift),
    ):
        schemes = {"defaults": lambda s, make=process: SingleLayerEMPC(make(False), s.sample_time)}
        frame = replace(study, schemes=schemes).run(steps=300).frame
        rows.append([name, f"{shares(frame).tail(100).mean():.2f}"])
    print_table(rows)


def vary_tma_at_rest():
    trials = [starting_at(start) for start in STARTS] + [{"noise": 0.002}]
    rows = [["tma-at-rest with", "% in the last fifth"]]
    for settings in trials:
        frame = WILLIAMS_OTTO.run("tma-at-rest", settings=settings).frame
        rows.append([str(settings), f"{shares(frame.tail(len(frame) // 5)).mean():.2f}"])
    print_table(rows)


def main():
    compare_schemes("williams-otto-transient", [])
    compare_schemes("williams-otto-transient-constrained", ["c_A", "c_G"])
    compare_schemes("van-de-vusse", ["T"])
    compare_schemes("van-de-vusse-constrained", ["T"])
    vary_williams_otto()
    add_noise()
    try_other_plants()
    vary_tma_at_rest()


if __name__ == "__main__":
    main()
