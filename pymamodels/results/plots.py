"""Runs against time, with their limits and the plant's optimum."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymamodels.checks import check_names
from pymamodels.errors import InputError
from pymamodels.moves import FALLBACKS
from pymamodels.results.charts import is_held, label_of, usual_columns
from pymamodels.results.run import Run, Signals


def draw_runs(figure: Figure, runs: Sequence[Run], columns: list[str] | None = None) -> Figure:
    """Fill `figure` with a panel for each column, and a line in it for each run."""
    runs = [run for run in runs if len(run.frame)]
    if not runs:
        raise InputError("run: it has no samples to plot. Simulate at least one step.")
    names = usual_columns(runs[0]) if columns is None else columns
    check_names("columns", names, {name: None for run in runs for name in run.frame})
    across = 1 if len(names) <= 3 else 2
    down = math.ceil(len(names) / across)
    figure.set_size_inches(7 if across == 1 else 11, 1.0 + 1.9 * down)
    figure.set_layout_engine("constrained")
    signals = runs[0].signals
    for place, name in enumerate(names):
        axes = figure.add_subplot(down, across, place + 1, sharex=next(iter(figure.axes), None))
        _draw_panel(axes, runs, name)
        if place + across >= len(names):
            axes.set_xlabel("iteration" if signals.is_steady else axis_label(signals, "time"))
    add_legend(figure)
    return figure


def axis_label(signals: Signals, name: str) -> str:
    """A column's name with its unit, safe from Matplotlib's math markup."""
    return literal(label_of(signals, name))


def add_legend(figure: Figure) -> None:
    """One legend above all panels, with each label once."""
    lines = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    shown = {str(label): line for label, line in lines.items() if str(label)[0] != "_"}
    columns = 3 if figure.get_figwidth() < 8 else 5
    figure.legend(shown.values(), shown, loc="outside upper center", ncols=columns, frameon=False)


def literal(text: str) -> str:
    """Text that Matplotlib will not take for math."""
    return text.replace("$", r"\$")


def _draw_panel(axes: Axes, runs: Sequence[Run], name: str) -> None:
    signals = runs[0].signals
    style = "steps-post" if is_held(signals, name) else "default"
    for number, run in enumerate(runs):
        if name in run.frame:
            frame, color = run.frame, f"C{number}"
            label = literal(run.name)
            axes.plot(frame["time"], frame[name], color, drawstyle=style, lw=1.2, label=label)
            failed = frame[frame["status"].isin(FALLBACKS)]
            if len(failed) and name in signals.inputs:
                axes.plot(failed["time"], failed[name], "kx", ms=4, label="failed solve")
    longest = max(runs, key=lambda run: len(run.frame)).frame
    if (optimal := f"{name.removeprefix('settled_')}_optimal") in longest:
        times, values = longest["time"], longest[optimal]
        axes.plot(times, values, "k--", drawstyle=style, lw=1, label="plant optimum")
    draw_limits(axes, signals.limits.get(name, []))
    axes.set_ylabel(axis_label(signals, name), fontsize="medium" if len(name) < 20 else "x-small")
    axes.grid(alpha=0.25)


def draw_limits(axes: Axes, limits: Sequence[float | None]) -> None:
    """A limit far from the data is left out, because it would flatten the lines."""
    low, high = axes.get_ylim()
    margin = 1.5 * (high - low)
    for limit in limits:
        if limit is not None and low - margin <= limit <= high + margin:
            axes.axhline(limit, color="firebrick", ls=":", lw=1.2, label="limit")
