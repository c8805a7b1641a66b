"""A controller's recent past, and its plan."""

import math

import pandas as pd
from matplotlib.figure import Figure

from pymamodels.results.plots import add_legend, axis_label, draw_limits
from pymamodels.results.run import Signals

_MOST_PANELS = 12


def draw_past_and_plan(
    figure: Figure, signals: Signals, past: pd.DataFrame, plan: pd.DataFrame
) -> Figure:
    """A panel for each input and output. Both tables have a column `time`."""
    names = [*signals.inputs, *signals.outputs][:_MOST_PANELS]
    across = 1 if len(names) <= 3 else 2
    down = math.ceil(len(names) / across)
    figure.set_size_inches(7 if across == 1 else 11, 1.0 + 1.9 * down)
    figure.set_layout_engine("constrained")
    fans = [rows for _, rows in plan.groupby("scenario")] if "scenario" in plan else [plan]
    for place, name in enumerate(names):
        axes = figure.add_subplot(down, across, place + 1, sharex=next(iter(figure.axes), None))
        style = "steps-post" if name in signals.inputs else "default"
        axes.plot(past["time"], past[name], "C0", drawstyle=style, lw=1.2, label="past")
        for fan in (each for each in fans if name in each):
            marker = "o" if len(fan) == 1 else ""
            axes.plot(
                fan["time"], fan[name], "C1--", marker=marker, drawstyle=style, lw=1.2, label="plan"
            )
        draw_limits(axes, signals.limits.get(name, []))
        axes.axvline(past["time"].iloc[-1], color="0.5", lw=0.8)
        axes.set_ylabel(axis_label(signals, name))
        axes.grid(alpha=0.25)
        if place + across >= len(names):
            axes.set_xlabel(axis_label(signals, "time"))
    add_legend(figure)
    return figure
