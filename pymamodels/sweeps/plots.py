"""Each scheme's median and band, against time or against a setting."""

import math
from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymamodels.results.plots import add_legend, axis_label, draw_limits, literal
from pymamodels.results.run import Signals
from pymamodels.sweeps.outcome import limit_margins
from pymamodels.sweeps.statistics import QUANTILES, Groups, heading_of

_MOST_PANELS = 12


def draw_trajectories(figure: Figure, groups: Groups) -> Figure:
    """A batch that has ended no longer counts in the median of those that go on."""
    signals = groups.signals
    assert signals is not None
    schemes = zip(groups.frame["scheme"], groups.outcomes, strict=True)
    traces = pd.concat(
        {(name, at): each.traces for at, (name, each) in enumerate(schemes) if not each.reason}
    )
    names = _worth_a_panel(traces, signals)[:_MOST_PANELS]
    time = "iteration" if signals.is_steady else axis_label(signals, "time")
    for axes, name in zip(_panels(figure, len(names), time), names, strict=True):
        for color, scheme in _colors(groups):
            # A median of only the runs that kept this quantity would be one of the worst runs.
            if scheme in traces.index and traces.loc[scheme, name].groupby(level=0).count().all():
                runs = traces.loc[scheme]
                _draw_band(axes, runs[name].groupby(runs["time"]), color, literal(scheme))
        if (column := f"{name.removeprefix('settled_')}_optimal") in traces:
            median = traces[column].groupby(traces["time"]).median()
            axes.plot(median, "k--", lw=1, label="plant optimum")
        draw_limits(axes, signals.limits.get(name, []))
        axes.set_ylabel(axis_label(signals, name), fontsize=10 if len(name) < 20 else 7)
    add_legend(figure)
    return figure


def _worth_a_panel(traces: pd.DataFrame, signals: Signals) -> list[str]:
    """The economics, the inputs, and the quantities that come nearer to a limit than they move."""
    hidden = {"time", *(f"{name.removeprefix('settled_')}_optimal" for name in traces)}
    hidden |= {name for name, margin in limit_margins(traces, signals).items() if margin >= 1}
    return [name for name in traces if name in signals.inputs or name not in hidden]


def draw_figures(figure: Figure, groups: Groups, against: str) -> Figure:
    """The figures that the runs are judged by, with a slot for each value of `against`."""
    frame, signals, schemes = groups.frame, groups.signals, _colors(groups)
    assert signals is not None
    names = [name for name in groups.judged_by() if name != "violations" or frame[name].any()]
    values = frame[against].unique().tolist()
    if frame[against].dtype.kind in "if":
        values.sort()
    slots = frame[against].map(values.index)
    unit = signals.units.get(against.partition(".")[2] or against)
    label = literal(f"{against} [{unit}]" if unit else against)
    for axes, name in zip(_panels(figure, len(names), label), names, strict=True):
        for number, (color, scheme) in enumerate(schemes):
            own = frame["scheme"] == scheme
            # Side by side, so that one scheme's bar does not hide another's.
            shift = (
                0
                if against == "scheme"
                else min(0.1, 0.7 / len(schemes)) * (number - (len(schemes) - 1) / 2)
            )
            grouped = frame.loc[own, name].astype(float).groupby(slots[own] + shift)
            median, low, high = (grouped.quantile(at) for at in QUANTILES.values())
            axes.vlines(median.index, low, high, color, lw=6, alpha=0.3)
            axes.plot(median, "o", color=color, ms=5, label=literal(scheme))
        if name == f"settled_{signals.economics}" and "gap_percent" in names:
            best = frame[f"{signals.economics}_optimal"].astype(float).groupby(slots).median()
            for slot, value in best.items():
                axes.plot([slot - 0.4, slot + 0.4], [value] * 2, "k--", lw=1, label="plant optimum")
        _name_slots(axes, [literal(str(value)) for value in values])
        axes.set_ylabel(_figure_label(name, signals.units))
    add_legend(figure)
    return figure


def _name_slots(axes: Axes, names: list[str]) -> None:
    axes.set_xlim(-0.5, len(names) - 0.5)
    if sum(map(len, names)) > 40:
        axes.set_xticks(range(len(names)), names, rotation=30, ha="right")
    else:
        axes.set_xticks(range(len(names)), names)


def _figure_label(name: str, units: dict[str, str]) -> str:
    signal = "time" if name == "duration" else name.removeprefix("settled_").removeprefix("mean_")
    unit = "samples" if name == "violations" else units.get(signal)
    return literal(f"{heading_of(name)} [{unit}]" if unit else heading_of(name))


def _panels(figure: Figure, number: int, x_label: str) -> Sequence[Axes]:
    across = 1 if number <= 3 else 2
    down = math.ceil(number / across)
    figure.set_size_inches(7 if across == 1 else 11, 1.2 + 2.0 * down)
    figure.set_layout_engine("constrained")
    for place in range(number):
        axes = figure.add_subplot(down, across, place + 1, sharex=next(iter(figure.axes), None))
        axes.grid(alpha=0.25)
        if place + across >= number:
            axes.set_xlabel(x_label)
        else:
            axes.tick_params(labelbottom=False)
    return figure.axes


def _draw_band(axes: Axes, grouped: "pd.api.typing.SeriesGroupBy", color: str, label: str) -> None:
    median, low, high = (grouped.quantile(at) for at in QUANTILES.values())
    axes.fill_between(median.index, low, high, color=color, alpha=0.2, lw=0)
    axes.plot(median, color=color, lw=1.2, label=label)


def _colors(groups: Groups) -> list[tuple[str, str]]:
    return [(f"C{number}", name) for number, name in enumerate(groups.frame["scheme"].unique())]
