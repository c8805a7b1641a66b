"""Medians and bands over groups of a sweep's runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from pymamodels.errors import InputError
from pymamodels.results.run import Signals
from pymamodels.sweeps.outcome import Outcome

QUANTILES = {"median": 0.5, "low": 0.1, "high": 0.9}
_TEXT_COLUMNS = ("scheme", "seed", "status", "ending", "warnings", "reason")


@dataclass(frozen=True)
class Groups:
    """A sweep's tables and outcomes, row for row, and the names of its grid's settings."""

    frame: pd.DataFrame
    timings: pd.DataFrame
    settings: list[str]
    outcomes: list[Outcome]

    @property
    def signals(self) -> Signals | None:
        return next((each.signals for each in self.outcomes if each.signals), None)

    def require_a_success(self) -> None:
        if self.signals is None:
            raise InputError("sweep: no run has succeeded. See the column `reason` of its frame.")

    def judged_by(self) -> list[str]:
        """Batches are judged by their duration, and other runs by their economics."""
        if self.signals is None:
            return []
        economics = self.signals.economics
        names = [f"settled_{economics}", "gap_percent", f"mean_{economics}"]
        if economics is None:
            names = [f"settled_{name}" for name in self.signals.inputs]
        if (self.frame["ending"] == "stopped").any():
            names = ["duration"]
        return [name for name in [*names, "violations"] if self.frame[name].notna().any()]

    def statistics(self, by: Sequence[str]) -> pd.DataFrame:
        frame = self.frame
        numbers = frame.drop(columns=[*_TEXT_COLUMNS, *self.settings], errors="ignore")
        numbers = numbers.assign(mean_step_seconds=self.timings["mean_step_seconds"]).astype(float)
        keys = [frame[name] for name in by]
        failed = (frame["status"] == "failed").groupby(keys, sort=False)
        columns = {("runs", ""): failed.size(), ("failed", ""): failed.sum()}
        for name in numbers.dropna(axis="columns", how="all"):
            grouped = numbers[name].groupby(keys, sort=False)
            columns |= {(name, label): grouped.quantile(at) for label, at in QUANTILES.items()}
        return pd.DataFrame(columns)


def median_table(groups: Groups, by: Sequence[str] = ("scheme",)) -> list[list[str]]:
    """Rows of text below a header. A figure reads "median (low to high)"."""
    statistics = groups.statistics(by)
    names = [*groups.judged_by(), "failed_solves"] if groups.signals else []
    rows = [[*by, "runs", "failed", *map(heading_of, names), "ms per step"]]
    for key, row in statistics.iterrows():
        keys = key if isinstance(key, tuple) else (key,)
        counts = (f"{row[name, '']:.0f}" for name in ("runs", "failed"))
        speed = 1000 * row.get(("mean_step_seconds", "median"), float("nan"))
        figures = [_band(name, row[name]) for name in names]
        rows.append([*map(str, keys), *counts, *figures, "" if pd.isna(speed) else f"{speed:.1f}"])
    return rows


def heading_of(name: str) -> str:
    if name.startswith(("settled_", "mean_", "failed_")):
        return name.replace("_", " ", 1)
    return "gap [%]" if name == "gap_percent" else name


def _band(name: str, quantiles: pd.Series) -> str:
    if quantiles.isna().any():
        return ""
    median, low, high = (_number(name, quantiles[label]) for label in QUANTILES)
    return median if low == high else f"{median} ({low} to {high})"


def _number(name: str, value: float) -> str:
    if name == "gap_percent":
        return f"{round(value, 2) + 0:.2f}"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
