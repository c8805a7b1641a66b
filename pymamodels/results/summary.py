"""The few figures by which a run is judged."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymamodels.moves import FALLBACKS

if TYPE_CHECKING:
    from pymamodels.results.run import Run

# A limit counts as broken beyond this share of its quantity's size, which solver tolerances
# and rounding stay below.
_LIMIT_TOLERANCE = 1e-5
_OFF_SPEC = "_off_spec"


def summarize(run: "Run") -> dict[str, Any]:
    """Figures that JSON can hold; one that the run cannot give is None."""
    frame, signals = run.frame, run.signals
    tail = frame if is_batch(run) else frame.tail(max(1, len(frame) // 10))
    economics = signals.economics
    judged = f"settled_{economics}" if f"settled_{economics}" in frame else economics
    reached, optimum = _mean(tail, judged), _mean(tail, f"{economics}_optimal")
    gap = None
    if reached is not None and optimum:
        gap = 100 * (optimum - reached) / abs(optimum) * (1 if "profit" in str(economics) else -1)
    excess = _excess(run)
    return {
        "samples": len(frame),
        "duration": len(frame) * signals.sample_time,
        "ending": run.ending,
        "settled_inputs": {name: _mean(tail, name) for name in signals.inputs},
        "optimal_inputs": {name: _mean(tail, f"{name}_optimal") for name in signals.inputs},
        "economics": economics,
        "settled_value": reached,
        "optimal_value": optimum,
        "gap_percent": gap,
        "mean_value": _mean(frame, economics),
        "mean_optimal_value": _mean(frame, f"{economics}_optimal"),
        "violations": int((excess > 0).any(axis=1).sum()),
        "largest_violations": {name: float(size) for name, size in excess.max().items() if size},
        "failed_solves": int(frame["status"].isin(FALLBACKS).sum()) if len(frame) else 0,
        "mean_step_seconds": _mean(frame, "step_seconds"),
    }


def off_spec_column(name: str) -> str:
    """The column that says how far a batch has ended outside a signal's terminal limits."""
    return f"{name}{_OFF_SPEC}"


def is_batch(run: "Run") -> bool:
    """A run that ended by its stop condition, and that has no steady state to be judged by."""
    of_other_runs = {f"settled_{run.signals.economics}", "written"}  # The latter is a history's.
    return run.ending == "stopped" and of_other_runs.isdisjoint(run.frame)


def earnings_table(runs: Sequence["Run"]) -> list[list[str]]:
    """What each run earned or cost from start to end, learning included."""
    economics = runs[0].signals.economics
    rows = [
        [
            "scheme",
            "duration",
            f"mean {economics}",
            f"total {economics}",
            "short of the optimum",
            "violations",
        ]
    ]
    for run in runs:
        each = run.summary()
        mean, best, short = each["mean_value"], each["mean_optimal_value"], ""
        if mean is not None and best:
            short = f"{(best - mean) / abs(best) * (1 if economics == 'profit' else -1):.2%}"
        total = None if mean is None else mean * each["duration"]
        rows.append(
            [run.name, *map(_text, (each["duration"], mean, total)), short, str(each["violations"])]
        )
    return [[cell for at, cell in enumerate(row) if any(r[at] for r in rows[1:])] for row in rows]


def summary_table(runs: Sequence["Run"]) -> list[list[str]]:
    """The runs' summaries as rows of text, below a header, with the optimum last."""
    summaries = [run.summary() for run in runs]
    signals, first = runs[0].signals, summaries[0]
    rows = [["scheme", *signals.inputs, signals.economics or "cost", "gap"]]
    rows[0] += ["duration", "violations", "failed solves", "ms per step"]
    for run, each in zip(runs, summaries, strict=True):
        name = run.name if run.ending in ("finished", "stopped") else f"{run.name} ({run.ending})"
        settled = map(_text, [*each["settled_inputs"].values(), each["settled_value"]])
        gap = "" if each["gap_percent"] is None else f"{round(each['gap_percent'], 2) + 0:.2f}%"
        counts = [str(each["violations"]), str(each["failed_solves"])]
        speed = f"{1000 * (each['mean_step_seconds'] or 0):.1f}"
        rows.append([name, *settled, gap, _text(each["duration"]), *counts, speed])
    if first["optimal_value"] is not None:
        optimum = map(_text, [*first["optimal_inputs"].values(), first["optimal_value"]])
        rows.append(["plant optimum", *optimum, *[""] * 5])
    # Durations differ only between batch runs, and some plants have no optimum to measure from.
    unused = {len(signals.inputs) + 3} if all(run.ending != "stopped" for run in runs) else set()
    unused |= {at for at in range(len(rows[0])) if not any(row[at] for row in rows[1:])}
    return [[cell for at, cell in enumerate(row) if at not in unused] for row in rows]


def _text(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.1f}" if 1e4 <= abs(value) < 1e7 else f"{value:.5g}"


def _mean(frame: pd.DataFrame, column: str | None) -> float | None:
    mean = float(frame[column].mean()) if column in frame else math.nan
    return mean if math.isfinite(mean) else None


def _excess(run: "Run") -> pd.DataFrame:
    """How far each quantity is outside its limits in each row, or at the end of a batch."""
    frame, signals = run.frame, run.signals
    excess = {}
    for name, (lower, upper) in signals.limits.items():
        if name in frame:
            values = frame[name].astype(float)
            excess[name] = (values - values.clip(lower, upper)).abs().to_numpy()
    own = {*signals.inputs, *signals.outputs, *signals.states, *signals.disturbances}
    for column in (each for each in frame if str(each).endswith(_OFF_SPEC) and each not in own):
        name = str(column).removesuffix(_OFF_SPEC)
        excess[name] = np.fmax(excess.get(name, 0.0), frame[column].to_numpy(float))
    for name, sizes in excess.items():
        least = _LIMIT_TOLERANCE * frame[name].astype(float).abs().max() if name in frame else 0.0
        excess[name] = np.where(sizes > np.nan_to_num(least), sizes, 0.0)
    return pd.DataFrame(excess)
