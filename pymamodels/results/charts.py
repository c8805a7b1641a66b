"""Runs as a Plotly chart, in which one can zoom and hide a scheme. Reports and `watch` share it."""

import math
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from itertools import cycle
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymamodels.checks import Array
from pymamodels.results.run import Run, Signals

Chart: TypeAlias = dict[str, Any]
"""Plotly's `data` and `layout`, in types that JSON has."""

_MOST_PANELS = 12
_MOST_POINTS = 2000  # In a line. The latest quarter are single samples.
_COLORS = (
    "#1f77b4",
    "#ff7f0e",
    "#2ca02c",
    "#9467bd",
    "#8c564b",
    "#e377c2",
    "#17becf",
    "#7f7f7f",
    "#bcbd22",
    "#d62728",
    "#393b79",
)


def plotly_source() -> bytes:
    """The library itself, so that a page needs no network."""
    return files("plotly").joinpath("package_data", "plotly.min.js").read_bytes()


def usual_columns(run: Run) -> list[str]:
    """The economics, inputs, outputs, disturbances that change, and limited quantities."""
    signals, frame = run.signals, run.frame
    settled = None if signals.is_steady else f"settled_{signals.economics}"
    changing = [n for n in signals.disturbances if n in frame and frame[n].nunique() > 1]
    wanted = [signals.economics, settled, *signals.inputs, *signals.outputs, *changing]
    names = dict.fromkeys(name for name in [*wanted, *signals.limits] if name and name in frame)
    return list(names)[:_MOST_PANELS]


def is_held(signals: Signals, name: str) -> bool:
    """Whether a column keeps its value through a sample."""
    return name in signals.inputs or name in signals.disturbances or name.startswith("settled_")


def label_of(signals: Signals, name: str) -> str:
    """A column's name with its unit."""
    unit, text = (
        signals.units.get(name.removeprefix("settled_")),
        name.replace("settled_", "settled "),
    )
    return f"{text} [{unit}]" if unit else text


def trend_chart(runs: Sequence[Run], plan: pd.DataFrame | None = None) -> Chart:
    """A panel for each column, with the runs, the limits, the plant's optimum and any plan."""
    signals, names = runs[0].signals, usual_columns(runs[0])
    across = 1 if len(names) <= 3 else 2
    down, lines = math.ceil(len(names) / across), list[dict[str, Any]]()
    layout: dict[str, Any] = {
        "grid": {"rows": down, "columns": across, "pattern": "independent", "ygap": 0.2},
        "height": 110 + 190 * down,
        "margin": {"t": 50, "r": 10, "b": 50, "l": 70},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "hoverlabel": {"namelength": -1},
        "showlegend": True,
        "uirevision": "kept",  # A zoom outlasts new samples.
    }
    for place, name in enumerate(names):
        axis = str(place + 1) if place else ""
        lines += [
            line | {"xaxis": f"x{axis}", "yaxis": f"y{axis}"} for line in _lines(runs, name, plan)
        ]
        time = "iteration" if signals.is_steady else label_of(signals, "time")
        layout[f"xaxis{axis}"] = {
            "title": {"text": _text(time) * (place + across >= len(names))},
            "zeroline": False,
        }
        layout[f"xaxis{axis}"] |= {"matches": "x"} if place else {}
        layout[f"yaxis{axis}"] = {
            "title": {"text": _text(label_of(signals, name))},
            "zeroline": False,
        }
    listed: set[str] = set()
    for line in lines:
        line["showlegend"] = line["name"] not in listed
        listed.add(line["name"])
    return {"data": lines, "layout": layout}


def _lines(runs: Sequence[Run], name: str, plan: pd.DataFrame | None) -> list[dict[str, Any]]:
    signals, longest = runs[0].signals, max(runs, key=lambda run: len(run.frame)).frame
    shape = "hv" if is_held(signals, name) else "linear"
    lines = [
        _line(run.name, run.frame["time"], run.frame[name], color=color, shape=shape)
        for run, color in zip(runs, cycle(_COLORS), strict=False)
        if name in run.frame
    ]
    others = {
        f"{name.removeprefix('settled_')}_optimal": "plant optimum",
        f"{name}_advised": "advised",
        f"{name}_predicted": "predicted",
        f"{name}_open_loop": "open loop",
    }
    for column, label in others.items():
        if column in longest:
            style = {"color": "#222", "dash": "dash"} if label != "open loop" else {"color": "#999"}
            lines.append(_line(label, longest["time"], longest[column], shape=shape, **style))
    if plan is not None and name in plan:
        fans = [rows for _, rows in plan.groupby("scenario")] if "scenario" in plan else [plan]
        lines += [
            _line("plan", fan["time"], fan[name], color="#d62728", dash="dot", shape=shape)
            for fan in fans
        ]
    values = [y for line in lines for y in line["y"] if y is not None] or [math.nan]
    span = [
        min(x for line in lines for x in line["x"][:1]),
        max(x for line in lines for x in line["x"][-1:]),
    ]
    # A limit far from the data is left out, because it would flatten the lines.
    reach = max(1.5 * (max(values) - min(values)), 0.02 * abs(values[-1]))
    for limit in signals.limits.get(name, []):
        if limit is not None and min(values) - reach <= limit <= max(values) + reach:
            lines.append(_line("limit", span, [limit] * 2, color="firebrick", dash="dot"))
    return lines


def _line(name: str, times: Any, values: Any, **style: str) -> dict[str, Any]:
    x, y = np.asarray(times, float), np.asarray(values, float)
    kept = _outline(y)
    points = {
        "x": x[kept].tolist(),
        "y": [v if math.isfinite(v) else None for v in y[kept].tolist()],
    }
    named = {"name": _text(name), "legendgroup": _text(name)}
    is_sparse = len(y) == 1 or np.isfinite(y).mean() < 0.5
    return (
        points
        | named
        | {"mode": "lines+markers" if is_sparse else "lines", "line": {"width": 1.5, **style}}
    )


def _outline(values: Array) -> Any:
    """The places of the latest samples, and of the extremes of earlier stretches."""
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values))
    stretches = 3 * _MOST_POINTS // 8
    length = math.ceil((len(values) - _MOST_POINTS // 4) / stretches)
    count = (len(values) - _MOST_POINTS // 4) // length
    rows = values[: count * length].reshape(count, length)
    ends = (
        np.nan_to_num(rows, nan=np.inf).argmin(axis=1),
        np.nan_to_num(rows, nan=-np.inf).argmax(axis=1),
    )
    extremes = np.array(ends) + length * np.arange(count)
    return np.append(np.unique(extremes), np.arange(count * length, len(values)))


def _text(name: str) -> str:
    """Plotly would read tags in a name as markup."""
    return escape(name, quote=False)
