"""`Fit`: what `fit` has found."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.stats import t as student

from pymamodels.checks import by_name, listing
from pymamodels.fitting.problem import FitProblem
from pymamodels.fitting.uncertainty import Uncertainty
from pymamodels.layers.scenarios import Scenarios
from pymamodels.layers.values import values_of
from pymamodels.markup import as_text, html_card, rows_of
from pymamodels.modeling.process import Process
from pymamodels.results.folders import write_with_page
from pymamodels.results.report import Section, html_report
from pymamodels.storage.files import FilePath, Writer, write_atomically
from pymamodels.storage.tables import write_csv
from pymamodels.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CONFIDENCE = 0.95
_AT_A_BOUND = 1e-5  # As a share of the parameter's size.
_NEGLIGIBLE = 1e-3  # As a share of its standard deviation.


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The fitted parameters, how well they are known, and how well the model predicts.

    Attributes:
        intervals: (low, high) at 95%. They allow for residuals that are correlated in time.
        undetermined: Each parameter that the data do not show, and each group that they cannot
            tell apart.
        frame: A row for each sample: the readings, `<output>_model` from the fit to the rows that
            are marked `fitted`, and `<output>_unfitted` from the first guess.
        notes: What was assumed or left out.
        doubts: Why some values should not be trusted.
    """

    values: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlations: pd.DataFrame
    undetermined: list[tuple[str, ...]]
    frame: pd.DataFrame
    notes: list[str]
    doubts: list[str]
    source: Process

    @classmethod
    def of(
        cls, problem: FitProblem, uncertainty: Uncertainty, frame: pd.DataFrame, notes: list[str]
    ) -> Self:
        """The result of a solved `problem`."""
        names, lower, upper = list(problem.parameter), problem.lower, problem.upper
        values = values_of(problem.parameter).clip(lower, upper)  # A solver relaxes its bounds.
        deviations = np.sqrt(np.diag(uncertainty.covariance))
        reach = student.ppf((1 + _CONFIDENCE) / 2, uncertainty.freedom) * deviations
        sides = np.fmax(values - reach, lower).tolist(), np.fmin(values + reach, upper).tolist()
        shares = uncertainty.covariance / np.outer(deviations, deviations)
        groups = [tuple(names[place] for place in group) for group in uncertainty.undetermined]
        doubts = [
            f"The data cannot tell {listing(group)} apart. Fit one fewer, or log other conditions."
            if len(group) > 1
            else f"The data say next to nothing about {group[0]}. Leave it out, or measure more."
            for group in groups
        ]
        # An interior-point solver stops short of a bound, the more so the less the data pull.
        near = np.maximum(_AT_A_BOUND * problem.sizes[: len(names)], _NEGLIGIBLE * deviations)
        for side, bounds in (("lower", lower), ("upper", upper)):
            doubts += [
                f"{names[at]} has ended at its {side} bound of {bounds[at]:g}. Check the bound, "
                "the log's units and the model's structure."
                for at in np.flatnonzero(np.abs(values - bounds) < near)
                if (names[at],) not in groups
            ]
        intervals = dict(zip(names, zip(*sides, strict=True), strict=True))
        tables = by_name(names, values), intervals, pd.DataFrame(shares, names, names)
        return cls(*tables, groups, frame, notes, doubts, problem.sampled.process)

    @property
    def errors(self) -> pd.DataFrame:
        """The root mean square of each output's open-loop error: on the rows that were `fitted`,
        on those `held out`, and on the latter with the `unfitted` model.
        """
        frame, names, seen = self.frame, list(self.source.output_names), self.frame["fitted"]

        def error(suffix: str, rows: pd.Series) -> pd.Series:
            modeled = frame.loc[rows, [name + suffix for name in names]].to_numpy()
            return ((frame.loc[rows, names] - modeled) ** 2).mean() ** 0.5

        unfitted = error("_unfitted", seen if seen.all() else ~seen)
        columns = {"fitted": error("_model", seen), "held out": error("_model", ~seen)}
        return pd.DataFrame(columns | {"unfitted": unfitted}).rename_axis("output")

    def process(self) -> Process:
        """The model with the fitted values."""
        return self.source.with_parameters(self.values)

    def scenarios(self, robust_horizon: int = 1) -> Scenarios:
        """Every combination of the values and the ends of their intervals."""
        values = {name: [value, *self.intervals[name]] for name, value in self.values.items()}
        return Scenarios(values, robust_horizon=robust_horizon)

    def table(self) -> pd.DataFrame:
        """Each parameter's first guess, value and interval."""
        guesses = self.source.first_values
        rows = {n: [guesses[n], value, *self.intervals[n]] for n, value in self.values.items()}
        columns = ["first guess", "value", "low", "high"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")

    def plot(self) -> "Figure":
        """The readings, the fitted model and the first guess. The part held out is shaded."""
        # Importing pyplot is slow, and most fits are never plotted.
        from pymamodels.fitting.plots import draw_fit
        from pymamodels.results.figures import new_figure

        return draw_fit(new_figure(), self.frame, self.source)

    def save(self, folder: FilePath, title: str = "Fit") -> Path:
        """Write `fit.json`, `fit.csv` and a report. Returns the report's path."""
        from matplotlib.figure import Figure

        from pymamodels.fitting.plots import draw_fit

        stored: dict[str, Any] = {
            "format": "pymamodels-fit",
            "format_version": 1,
            "written_by": __version__,
        }
        stored |= {"values": self.values, "intervals": self.intervals, "doubts": self.doubts}
        stored |= {"correlations": self.correlations.to_dict()}
        text, folder = json.dumps(stored, indent=2) + "\n", Path(folder)
        files: dict[str, Writer] = {
            "fit.json": lambda path: write_atomically(path, text),
            "fit.csv": lambda path: write_csv(path, self.frame),
        }
        sections: dict[str, Section] = {
            name: rows_of(each) for name, each in self._tables().items()
        }
        sections["The model and the readings"] = draw_fit(Figure(), self.frame, self.source)
        return write_with_page(folder, "fit", files, html_report(title, self._remarks(), sections))

    def __repr__(self) -> str:
        return as_text(self._tables(), self._remarks())

    def _repr_html_(self) -> str:
        cards = (html_card(name, rows_of(each)) for name, each in self._tables().items())
        return "".join(cards) + html_card("", [], self._remarks())

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Parameters, with 95% intervals": self.table(), "Open-loop errors": self.errors}
        return tables | (
            {"Correlations": self.correlations.round(3)} if len(self.values) > 1 else {}
        )

    def _remarks(self) -> str:
        return " ".join([*self.doubts, *self.notes])
