"""The figures on Oliveira-Silva (2023) in docs/published-results.md.

With `--fit` it searches for TMA's starting coefficients instead, which takes some minutes.
"""

import sys
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from benchmarks import unseen_plants
from pymamodels import load_study
from pymamodels.cli.common import print_table
from pymamodels.controllers import TMA, SingleLayerEMPC
from pymamodels.estimation import MovingHorizonEstimator
from pymamodels.flowsheets import williams_otto, williams_otto_transient

WILLIAMS_OTTO = load_study("williams-otto-transient")
STARTS = [(250, 85), (320, 78), (292.24, 78.41)]
FACTORS = [(1.15, 1.15, 1.15), (0.85, 0.85, 0.85), (1.15, 0.85, 1.15), (0.85, 1.15, 0.85)]
OPTIMUM, TENTH_OF_RANGES = np.array([293.59, 89.99]), np.array([18.0, 2.5])
# The profit's two gradients, its three curvatures, and the time coefficient, from `--fit`.
FITTED = (7.306, 8.202, 42.256, -24.651, 242.313, -2.382)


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


def run_tma(modifiers, start=STARTS[0], steps=150):
    tuning = williams_otto_transient.TUNING

    def controller(setup):
        return SingleLayerEMPC(
            williams_otto.model(williams_otto_transient.MEASURED),
            setup.sample_time,
            tuning.horizon,
            modifiers=modifiers,
            modify=tuning.modify,
            move_penalty=tuning.move_penalty,
            estimator=MovingHorizonEstimator(),
        )

    study = replace(WILLIAMS_OTTO, schemes={"tma": controller})
    return study.run(steps=steps, settings=starting_at(start)).frame


def seeded(coefficients):
    pairs = [("F_B", "F_B"), ("F_B", "T"), ("T", "T")]
    return TMA(
        initial_gradients={"profit": {"F_B": coefficients[0], "T": coefficients[1]}},
        initial_curvatures={"profit": dict(zip(pairs, coefficients[2:5], strict=True))},
        initial_time_coefficient=coefficients[5],
    )


def vary_tma():
    plant = WILLIAMS_OTTO.build_plant()
    true_gradient = -plant.model.steady(plant.conditions()).derivative("cost", "inputs")[0]
    trials = [
        ("zero", TMA(initial_gradients="zero"), STARTS[0]),
        ("the model's gradient", TMA(), STARTS[0]),
        ("the model's gradient, delay 2", TMA(input_delay=2), STARTS[0]),
        ("the plant's gradient", seeded([*true_gradient, 0, 0, 0, 1]), STARTS[0]),
        *(("fitted to the plant's optimum", seeded(FITTED), start) for start in STARTS),
    ]
    rows = [["coefficients", "start", "% in 60 to 120", "% after 120", "99% from", "F_B", "T"]]
    for name, modifiers, start in trials:
        frame = run_tma(modifiers, start)
        last = (f"{frame[column].iloc[-1]:.1f}" for column in ("F_B", "T"))
        rows.append([name, str(start), *windows(frame), *last])
    print_table(rows)


def fit_tma():
    """The coefficients that keep the inputs nearest to the optimum over minutes 50 to 120."""

    def distances(coefficients):
        inputs = run_tma(seeded(coefficients), steps=60)[["F_B", "T"]].to_numpy()
        return ((inputs[25::5] - OPTIMUM) / TENTH_OF_RANGES).ravel()

    sizes = [3, 10, 3, 3, 10, 0.5]
    fit = least_squares(distances, FITTED, diff_step=0.02, x_scale=sizes, max_nfev=10)
    print(fit.x.round(3).tolist(), f"with a squared distance of {2 * fit.cost:.3g}")


def main():
    compare_schemes("williams-otto-transient", [])
    compare_schemes("williams-otto-transient-constrained", ["c_A", "c_G"])
    compare_schemes("van-de-vusse", ["T"])
    compare_schemes("van-de-vusse-constrained", ["T"])
    vary_williams_otto()
    add_noise()
    try_other_plants()
    vary_tma()


if __name__ == "__main__":
    fit_tma() if "--fit" in sys.argv else main()
