"""The end of periodic runs, folded onto one period."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pymamodels.results.plots import add_legend, axis_label
from pymamodels.results.run import Run

_PERIODS = 10


def orbit_figure(runs: Sequence[Run], period: int) -> Figure:
    """The economics and the inputs by phase, over the last ten periods, with the optimal orbit."""
    signals = runs[0].signals
    names = [str(signals.economics), *signals.inputs]
    figure = Figure(figsize=(7, 1.0 + 1.9 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True)
    orbits = [settled_orbit(run, period) for run in runs]
    for axes, name in zip(panels, names, strict=True):
        for run, orbit, marker in zip(runs, orbits, cycle("os^v"), strict=False):
            axes.plot(orbit[name], marker=marker, ms=8, mfc="none", lw=1.2, label=run.name)
        if (optimal := f"{name}_optimal") in orbits[0]:
            axes.plot(orbits[0][optimal], "k.--", ms=5, lw=1, label="plant optimum")
        axes.set_ylabel(axis_label(signals, name))
        axes.grid(alpha=0.25)
    panels[-1].set_xlabel(f"phase [samples], mean of the last {_PERIODS} periods")
    add_legend(figure)
    return figure


def settled_orbit(run: Run, period: int) -> pd.DataFrame:
    """The mean of every numeric column at each phase, over the last ten periods."""
    tail = run.frame.tail(_PERIODS * period)
    phases = np.rint(tail["time"] / run.signals.sample_time).astype(int) % period
    return tail.groupby(phases.to_numpy()).mean(numeric_only=True)
