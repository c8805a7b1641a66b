"""A replay against time: readings with their predictions, and inputs with the advice."""

import math

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymamodels.results.plots import add_legend, axis_label, draw_limits
from pymamodels.results.run import Signals

_MOST_PANELS = 16


def draw_replay(figure: Figure, frame: pd.DataFrame, signals: Signals) -> Figure:
    """Fill `figure` with a panel for each input and output, and for each changing disturbance."""
    changing = [name for name in signals.disturbances if frame[name].nunique() > 1]
    names = [*signals.inputs, *signals.outputs, *changing][:_MOST_PANELS]
    across = 1 if len(names) <= 3 else 2
    down = math.ceil(len(names) / across)
    figure.set_size_inches(7 if across == 1 else 11, 1.0 + 1.9 * down)
    figure.set_layout_engine("constrained")
    for place, name in enumerate(names):
        axes = figure.add_subplot(down, across, place + 1, sharex=next(iter(figure.axes), None))
        _draw_panel(axes, frame, signals, name)
        if place + across >= len(names):
            axes.set_xlabel("iteration" if signals.is_steady else axis_label(signals, "time"))
    add_legend(figure)
    return figure


def _draw_panel(axes: Axes, frame: pd.DataFrame, signals: Signals, name: str) -> None:
    time = frame["time"]
    if name in signals.outputs:
        # Dots, because a line would hide a reading whose neighbours are missing.
        axes.plot(time, frame[name], ".", color="0.3", ms=3, label="reading")
        axes.plot(time, frame[f"{name}_predicted"], "C0", lw=1, label="one step ahead")
        axes.plot(time, frame[f"{name}_open_loop"], "C1--", lw=1, label="model, open loop")
    else:
        axes.step(time, frame[name], color="0.3", where="post", lw=1.2, label="logged")
    if name in signals.inputs:
        axes.step(time, frame[f"{name}_advised"], "C2", where="post", lw=1.2, label="advised")
    draw_limits(axes, signals.limits.get(name, []))
    axes.set_ylabel(axis_label(signals, name), fontsize="medium" if len(name) < 20 else "x-small")
    axes.grid(alpha=0.25)
