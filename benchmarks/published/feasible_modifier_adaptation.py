"""The figures on Marchetti (2017) in docs/published-results.md."""

import numpy as np

from pymamodels import load_study
from pymamodels.cli.common import print_table
from pymamodels.flowsheets import williams_otto_rto as reactor
from pymamodels.modifiers.settled.simplex import radius, simplex_gradient, worst_radius
from pymamodels.rto import curvature_bounds

WINDOWS = [(15, 24), (50, 99), (130, 159), (250, 299)]
SEEDS = dict.fromkeys(("dual-robust", "dual-bounded", "dual", "safe", "two-step"), range(6))
SEEDS |= {"dual-robust": range(20), "safe": range(100, 120)}


def figures(frame):
    return (
        ((frame["X_A"] > 0.12) | (frame["X_G"] > 0.08)).sum(),
        (frame["status"] == "feasibility first").sum(),
        *(frame["profit"][first : last + 1].mean() for first, last in WINDOWS),
    )


def compare_schemes():
    study = load_study("williams-otto-rto")
    rows = [
        ["scheme", "seeds", "violations", "feasibility first", *(f"{a}-{b}" for a, b in WINDOWS)]
    ]
    for scheme, seeds in SEEDS.items():
        found = np.array([figures(study.run(scheme, seed=seed).frame) for seed in seeds]).T
        counts = [f"{each.min():g} to {each.max():g}" for each in found[:2]]
        profits = [f"{each.mean():.1f} (least {each.min():.1f})" for each in found[2:]]
        rows.append([scheme, str(len(seeds)), *counts, *profits])
    print_table(rows)


def find_constants():
    found = curvature_bounds(reactor.model(), plant=reactor.plant())
    rows = [["constant", "X_A", "X_G"]]
    for name, values in (("d", found.curvature), ("beta", found.mismatch_curvature)):
        rows.append([name, *(f"{value:.4g}" for value in values.values())])
    print_table(rows)


def check_equation_13(trials=5000):
    """Random points on quadratics without noise, whose Hessians have eigenvalues of 1 and -1."""
    rows = [["inputs", "cases above d r", "largest error / d r", "with the worst signs"]]
    generator = np.random.default_rng(0)
    for inputs in (2, 3, 4):
        shares = []
        for _ in range(trials):
            points = np.vstack([np.zeros(inputs), generator.normal(size=(inputs, inputs))])
            axes = np.linalg.qr(generator.normal(size=(inputs, inputs))).Q
            hessian = axes * (-1.0) ** np.arange(inputs) @ axes.T
            values = (points @ hessian * points).sum(axis=1) / 2
            error = np.linalg.norm(simplex_gradient(points, values))
            shares.append((error / radius(points), error / worst_radius(points)))
        printed, corrected = np.array(shares).T
        worst = f"{printed.max():.1f}", f"{corrected.max():.4f}"
        rows.append([str(inputs), f"{(printed > 1).mean():.0%}", *worst])
    print_table(rows)


def main():
    for table in (find_constants, check_equation_13, compare_schemes):
        table()
        print(flush=True)


if __name__ == "__main__":
    main()
