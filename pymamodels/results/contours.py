"""The iterates over the plant's profit and limits: Marchetti (2017), figures 1 and 2."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymamodels.checks import Array, check_names, instance
from pymamodels.errors import InputError, SolveError
from pymamodels.modeling.process import Process, check_process
from pymamodels.results.run import Run
from pymamodels.stages.sampled import SampledModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GRID = 41
_MOST_PERIODS = 3
_LIMIT_COLORS = ("C0", "C4", "C9", "C5")


def plot_iterates(plant: Process, runs: Sequence[Run]) -> "Figure":
    """Draw each run's inputs over the plant's economics at rest, its limits and the back-offs.

    There is a row of panels for each run, and a column for each set of prices if they are few.

    Args:
        plant: The plant's equations, with two inputs.
        runs: Runs of that plant.
    """
    # Importing Matplotlib is slow, and most runs are never plotted.
    from pymamodels.results.figures import new_figure
    from pymamodels.results.plots import add_legend, axis_label

    _check(plant, runs)
    model = SampledModel(plant, 1.0)
    periods = _periods(plant, max((run.frame for run in runs), key=len))
    size = max(4.6 * len(periods), 7), 0.9 + 3.4 * len(runs)
    figure = new_figure()
    figure.set_size_inches(size)
    figure.set_layout_engine("constrained")
    panels = figure.subplots(len(runs), len(periods), sharex=True, sharey=True, squeeze=False)
    for column, (rows, disturbances) in zip(panels.T, periods, strict=True):
        surfaces = _surfaces(model, disturbances)
        for axes, run in zip(column, runs, strict=True):
            frame = run.frame.iloc[rows]
            _draw_plant(axes, plant, surfaces, run.frame)
            _draw_iterates(axes, plant, frame)
            note = "" if _fits(model, frame) else "\n(contours of a plant with other parameters)"
            axes.set_title(f"{run.name}, iterations {rows.start} to {rows.stop - 1}{note}", size=10)
            axes.set_xlabel(axis_label(run.signals, plant.input_names[0]))
            axes.set_ylabel(axis_label(run.signals, plant.input_names[1]))
            axes.label_outer()
    figure.supxlabel(
        f"contours: {axis_label(runs[0].signals, str(plant.economics_column))}", size=10
    )
    add_legend(figure)
    return figure


def _check(plant: Process, runs: Sequence[Run]) -> None:
    check_process(plant).require_economics("a plot of contours")
    plant.require_input_ranges("a plot of contours")
    if len(plant.input_names) != 2:
        raise InputError("plant: contours need exactly two inputs. Use run.plot() instead.")
    instance("runs", runs, Sequence, "a list of runs")
    if not runs:
        raise InputError("runs: there are none. Pass at least one.")
    for run in runs:
        instance("runs", run, Run, "a list of runs")
        check_names("runs", (*plant.input_names, *plant.disturbance_names), run.frame)


def _periods(plant: Process, frame: pd.DataFrame) -> list[tuple[slice, Array]]:
    """The stretches of equal disturbances, or the whole run with the last ones."""
    values = frame[list(plant.disturbance_names)].to_numpy(float)
    changes = (np.flatnonzero((values[1:] != values[:-1]).any(axis=1)) + 1).tolist()
    ends = [*(changes if len(changes) < _MOST_PERIODS else []), len(frame)]
    return [(slice(a, b), values[b - 1]) for a, b in zip([0, *ends], ends, strict=False)]


def _axes_values(plant: Process) -> Array:
    return np.linspace(plant.input_lower, plant.input_upper, _GRID).T


def _surfaces(model: SampledModel, disturbances: Array) -> Array:
    """The economics and then each limited quantity on the grid; NaN without a steady state."""
    plant = model.process
    across, up = _axes_values(plant)
    values = np.full((1 + len(plant.limits), _GRID, _GRID), np.nan)
    for row in range(_GRID):
        # Going to and fro keeps each point next to the one that was solved before it.
        for column in range(_GRID)[:: -1 if row % 2 else 1]:
            inputs = np.array([across[column], up[row]])
            with suppress(SolveError):
                steady = model.steady(model.conditions(inputs=inputs, disturbances=disturbances))
                values[:, row, column] = [plant.economic_value(steady.cost), *steady.limited]
    return values


def _fits(model: SampledModel, frame: pd.DataFrame) -> bool:
    """Whether these equations give the run's last settled value."""
    plant, column = model.process, f"settled_{model.process.economics_column}"
    if column not in frame or frame.empty:
        return True
    inputs, disturbances = (
        frame[list(names)].to_numpy(float)[-1]
        for names in (plant.input_names, plant.disturbance_names)
    )
    steady = model.steady(model.conditions(inputs=inputs, disturbances=disturbances))
    return bool(np.isclose(plant.economic_value(steady.cost), frame[column].iloc[-1], rtol=1e-4))


def _draw_plant(axes: "Axes", plant: Process, surfaces: Array, frame: pd.DataFrame) -> None:
    grid = _axes_values(plant)
    lines = axes.contour(*grid, surfaces[0], 14, colors="0.6", linewidths=0.6, linestyles="solid")
    axes.clabel(lines, fontsize=7)
    for number, (name, sides) in enumerate(plant.limits.items()):
        surface, color = surfaces[1 + number], _LIMIT_COLORS[number % len(_LIMIT_COLORS)]
        back_off = frame[f"{name}_back_off"].iloc[-1] if f"{name}_back_off" in frame else 0.0
        for limit, sign, relation in zip(sides, (-1, 1), "≥≤", strict=True):
            if not np.nanmin(surface) < limit < np.nanmax(surface):
                continue
            axes.contourf(*grid, sign * (surface - limit), [0, 1e300], colors=color, alpha=0.08)
            axes.contour(*grid, surface, [limit], colors=color, linestyles="solid")
            axes.plot([], [], color, label=f"{name} {relation} {limit:g}")
            if back_off > 0:
                level = [limit - sign * back_off]
                axes.contour(*grid, surface, level, colors=color, linestyles="dotted")
                axes.plot([], [], color, linestyle=":", label=f"back-off on {name}")


def _draw_iterates(axes: "Axes", plant: Process, frame: pd.DataFrame) -> None:
    across, up = plant.input_names
    axes.plot(frame[across], frame[up], "C2.-", lw=0.4, ms=4, label="iterates")
    broken = np.zeros(len(frame), dtype=bool)
    for name, (lower, upper) in plant.limits.items():
        if name in frame:
            broken |= ~frame[name].between(lower - 1e-6 * abs(lower), upper + 1e-6 * abs(upper))
    if broken.any():
        axes.plot(frame[across][broken], frame[up][broken], "C3x", label="breaks a limit")
    if f"{across}_optimal" in frame:
        optimum = frame[[f"{across}_optimal", f"{up}_optimal"]].to_numpy()[-1:].T
        axes.plot(*optimum, "k*", ms=10, label="plant optimum")
