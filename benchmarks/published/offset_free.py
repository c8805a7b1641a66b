"""The figures on Vaccari (2021) in docs/published-results.md."""

import numpy as np

from benchmarks import unseen_plants
from pymamodels import load_study
from pymamodels.cli.common import print_table

NOISE, SEEDS = 0.001, 10


def shares(run):
    return 100 * run.frame["settled_profit"] / run.frame["profit_optimal"]


def last_third(run):
    return shares(run).tail(len(run.frame) // 3).mean()


def compare(study):
    runs = [study.run(scheme) for scheme in study.schemes]
    inputs = runs[0].signals.inputs
    rows = [["scheme", *inputs, "% at the end", "% in the last third", "99% from time"]]
    for run in runs:
        frame, share = run.frame, shares(run)
        good = frame["time"][frame.index > share.index[share < 99].max()]
        last = [f"{frame[name].iloc[-1]:.5g}" for name in inputs]
        since = f"{good.iloc[0]:g}" if len(good) else "never"
        rows.append([run.name, *last, f"{share.iloc[-1]:.2f}", f"{last_third(run):.2f}", since])
    print_table(rows)


def compare_under_noise(study):
    rows = [["scheme", "median %", "lowest %", "seeds at 99% or more"]]
    for scheme in ("safeguarded", "broyden-modifier", "regression-modifier"):
        runs = (study.run(scheme, seed=seed, settings={"noise": NOISE}) for seed in range(SEEDS))
        held = np.array([last_third(run) for run in runs])
        rows.append([scheme, f"{np.median(held):.2f}", f"{held.min():.2f}", str(sum(held >= 99))])
    print_table(rows)


def main():
    studies = {name: load_study(name) for name in ("cstr", "williams-otto")}
    studies |= {"jacketed reactor": unseen_plants.reactor, "gas lift": unseen_plants.wells}
    for name, study in studies.items():
        print(f"\n{name}")
        compare(study)
    print(f"\nwilliams-otto with noise={NOISE}, last third of the run")
    compare_under_noise(studies["williams-otto"])


if __name__ == "__main__":
    main()
