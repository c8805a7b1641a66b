"""The fan of trajectories that a scenario tree predicts."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from pymamodels.checks import check_names
from pymamodels.errors import InputError
from pymamodels.results.plots import add_legend, axis_label
from pymamodels.results.run import Run, Signals

if TYPE_CHECKING:
    from pymamodels.controllers.robust.tree import ScenarioTree

_MOST_PANELS = 12
_MOST_LABELS = 10


def draw_fan(figure: Figure, tree: "ScenarioTree", columns: Sequence[str] | None = None) -> Figure:
    """Fill `figure` with a panel for each column, and a line in it for each scenario."""
    frame, signals = tree.prediction(), Signals.of(tree.process, tree.sampled.sample_time)
    names = [*signals.inputs, *signals.outputs][:_MOST_PANELS] if columns is None else columns
    check_names("columns", names, frame.columns.drop(["scenario", "time"]))
    across = 1 if len(names) <= 3 else 2
    down = math.ceil(len(names) / across)
    figure.set_size_inches(7 if across == 1 else 12.5, 1.2 + 1.9 * down)
    figure.set_layout_engine("constrained")
    for place, name in enumerate(names):
        axes = figure.add_subplot(down, across, place + 1)
        style = "steps-post" if name in signals.inputs else "default"
        for scenario, rows in frame.groupby("scenario"):
            color, label = _look(tree, scenario)
            axes.plot(rows["time"], rows[name], color, drawstyle=style, lw=1.1, label=label)
        low, high = axes.get_ylim()
        for limit in signals.limits.get(name, []):
            # A limit far from the fan would flatten it.
            if limit is not None and 2 * low - high <= limit <= 2 * high - low:
                axes.axhline(limit, color="firebrick", ls=":", lw=1.2, label="limit")
        axes.set_ylabel(axis_label(signals, name))
        axes.grid(alpha=0.25)
        if place + across >= len(names):
            axes.set_xlabel(f"{axis_label(signals, 'time')} from now")
    add_legend(figure)
    return figure


def _look(tree: "ScenarioTree", scenario: int) -> tuple[str, str]:
    """A scenario's color and label, which are those of its first branch."""
    branch = tree.scenarios.path(tree.leaves[scenario])[0][1]
    if len(tree.scenarios.branches) > _MOST_LABELS:
        return "C0", "scenarios"
    return f"C{branch}", tree.describe_branch(branch) or "prediction"


def draw_ranges(figure: Figure, run: Run) -> Figure:
    """Each uncertain parameter's estimate and range over time, in a run of a tree that narrows."""
    frame = run.frame
    names = [name.removesuffix("_lowest") for name in frame if name.endswith("_lowest")]
    if not names:
        raise InputError("run: it has no ranges. Pass one of ScenarioNMPC(..., narrowing=True).")
    figure.set_size_inches(7, 1.0 + 1.9 * len(names))
    figure.set_layout_engine("constrained")
    for axes, name in zip(
        figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], names, strict=True
    ):
        sides = frame[f"{name}_lowest"], frame[f"{name}_highest"]
        axes.fill_between(frame["time"], *sides, step="post", alpha=0.3, lw=0)
        axes.plot(
            frame["time"],
            frame[f"{name}_estimate"],
            drawstyle="steps-post",
            label="estimate, in the scenarios' range",
        )
        axes.set_ylabel(axis_label(run.signals, name))
        axes.grid(alpha=0.25)
    axes.set_xlabel(axis_label(run.signals, "time"))
    add_legend(figure)
    return figure
