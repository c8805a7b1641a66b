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


def median_table(
    groups: Groups, by: Sequence[str] = ("scheme",), *, is_brief: bool = False
) -> list[list[str]]:
    """Rows of text below a header. A figure reads "median (low to high)".

    Violations and failed solves are counted, because a band would hide the one run that had them.
    """
    names = [name for name in groups.judged_by() if name != "violations"]
    if is_brief:
        names = ["gap_percent"] if "gap_percent" in names else names[:1]
    rows = [[*by, "runs", "failed", *map(heading_of, names)]]
    rows[0] += ["runs beyond a limit", "failed solves", "ms per step"]
    counted = groups.frame.reindex(columns=["violations", "failed_solves"]).fillna(0)
    counted["violations"] = counted["violations"] > 0
    totals = counted.groupby([groups.frame[name] for name in by], sort=False).sum().to_numpy()
    for (key, row), total in zip(groups.statistics(by).iterrows(), totals, strict=True):
        keys = key if isinstance(key, tuple) else (key,)
        cells = [*map(str, keys), *(f"{row[name, '']:.0f}" for name in ("runs", "failed"))]
        if row["failed", ""] < row["runs", ""]:
            cells += [_band(name, row[name]) for name in names]
            cells += [f"{number:.0f}" for number in total]
            cells += [f"{1000 * row['mean_step_seconds', 'median']:.1f}"]
        rows.append(cells + [""] * (len(rows[0]) - len(cells)))
    return rows


def heading_of(name: str) -> str:
    if name.startswith(("settled_", "mean_")):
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
