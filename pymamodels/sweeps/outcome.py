"""What a sweep keeps of one run."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import pandas as pd

from pymamodels.results.run import Run, Signals
from pymamodels.sweeps.reads import Reads

_LONGEST_TRACE, _MOST_TRACES = 1000, 12


@dataclass(frozen=True)
class Outcome:
    """A run's figures and its main trajectories.

    Attributes:
        reason: Why the run failed, or empty if it did not.
        figures: The run's columns of `sweep.csv`.
        timings: The run's columns of `timings.csv`.
        signals: The roles, limits and units of the run's columns, if it began.
        traces: `time`, the economics, inputs and limited quantities, and their optimal values.
        reads: The files that the run has used, on their way from the worker to the ledger.
    """

    reason: str = ""
    figures: dict[str, Any] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)
    signals: Signals | None = None
    traces: pd.DataFrame = field(default_factory=pd.DataFrame)
    reads: Reads | None = None

    @classmethod
    def of(cls, run: Run, steps: int, seconds: float, warnings: list[str]) -> Self:
        summary = run.summary()
        if summary["failed_solves"] == len(run.frame):
            return cls(f"No step could be solved. {run.frame['message'].iloc[0]}")
        figures = _figures(run, summary) | {"warnings": " ".join(dict.fromkeys(warnings))}
        timings = {"mean_step_seconds": summary["mean_step_seconds"], "run_seconds": seconds}
        return cls("", figures, timings, run.signals, _traces(run, steps))

    def to_json(self) -> dict[str, Any]:
        traces = self.traces.astype(object).where(self.traces.notna(), None)
        return {
            "figures": self.figures,
            "timings": self.timings,
            "signals": self.signals and asdict(self.signals),
            "traces": traces.to_dict("list"),
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        signals, traces = (
            Signals(**content["signals"]),
            pd.DataFrame(content["traces"], dtype=float),
        )
        return cls("", dict(content["figures"]), dict(content["timings"]), signals, traces)


def _figures(run: Run, summary: dict[str, Any]) -> dict[str, Any]:
    figures = {name: summary[name] for name in ("ending", "samples", "duration")}
    figures |= {f"settled_{name}": value for name, value in summary["settled_inputs"].items()}
    if economics := summary["economics"]:
        mean = float(run.frame[economics].mean())
        figures |= {
            f"settled_{economics}": summary["settled_value"],
            f"{economics}_optimal": summary["optimal_value"],
            "gap_percent": summary["gap_percent"],
            f"mean_{economics}": mean if math.isfinite(mean) else None,
        }
    figures |= {name: summary[name] for name in ("violations", "failed_solves")}
    limited = (name for name in run.signals.limits if name not in run.signals.inputs)
    largest = summary["largest_violations"]
    return figures | {f"{name}_violation": largest.get(name, 0.0) for name in limited}


def _traces(run: Run, steps: int) -> pd.DataFrame:
    frame, signals = run.frame, run.signals
    settled = f"settled_{signals.economics}"
    economics = settled if settled in frame else signals.economics
    # Also those far from their limits, since another run may come near and need a median.
    margins = limit_margins(frame, signals)
    wanted = dict.fromkeys([economics, *signals.inputs, *sorted(margins, key=margins.__getitem__)])
    names = [str(name) for name in wanted if name in frame][:_MOST_TRACES]
    optimal = [f"{name.removeprefix('settled_')}_optimal" for name in names]
    # The stride comes from the planned length, so that all runs are kept at the same times.
    kept = frame.iloc[:: math.ceil(steps / _LONGEST_TRACE)].reset_index(drop=True)
    traces = kept[["time", *names, *(name for name in optimal if name in frame)]].astype(float)
    return traces.where(traces.abs() < math.inf).map(lambda value: float(f"{value:.8g}"))


def limit_margins(frame: pd.DataFrame, signals: Signals) -> dict[str, float]:
    """How near each limited quantity comes to a limit, in multiples of how far it moves."""
    margins = {}
    for name, (lower, upper) in signals.limits.items():
        if name in frame:
            low, high = frame[name].min(), frame[name].max()
            below = math.inf if lower is None else low - lower
            above = math.inf if upper is None else upper - high
            margins[name] = min(below, above) / max(high - low, 1e-12)
    return margins
