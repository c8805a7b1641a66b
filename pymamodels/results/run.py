"""`Run`: the record of a closed loop."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from pymamodels.errors import InputError
from pymamodels.markup import html_card
from pymamodels.modeling.process import Process
from pymamodels.results.summary import summarize, summary_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_OWN_COLUMNS = ("time", "status", "step_seconds", "message")


def column_of(name: str) -> str:
    """The column of a signal, which may be named as one of the run's own columns is."""
    return f"{name}_value" if name in _OWN_COLUMNS else name


def require_own_columns(process: Process, purpose: str) -> None:
    """Refuse a signal that a table of the plant's data could not have under its own name."""
    signals = process.input_names + process.output_names + process.disturbance_names
    for name in (name for name in signals if name in _OWN_COLUMNS):
        raise InputError(
            f"process: {purpose} needs the column {name!r} for itself. Give that signal another "
            f'name by passing its role as a dict, such as {{"{name}_value": model.{name}}}.'
        )


@dataclass(frozen=True)
class Signals:
    """What a run's columns mean. It holds only what JSON can.

    Attributes:
        economics: "profit", "cost" or None; with "_rate" added if a signal has that name.
        limits: [lower, upper] for each input and limited quantity; None is an open side.
    """

    inputs: list[str]
    outputs: list[str]
    states: list[str]
    disturbances: list[str]
    economics: str | None
    limits: dict[str, list[float | None]]
    units: dict[str, str]
    sample_time: float
    is_steady: bool

    @classmethod
    def of(cls, process: Process, sample_time: float) -> Self:
        pairs = zip(process.input_lower, process.input_upper, strict=True)
        bounds = dict(zip(process.input_names, pairs, strict=True)) | process.limits
        return cls(
            inputs=list(map(column_of, process.input_names)),
            outputs=list(map(column_of, process.output_names)),
            states=list(map(column_of, process.state_names)),
            disturbances=list(map(column_of, process.disturbance_names)),
            economics=process.economics_column,
            limits={
                column_of(name): [float(side) if math.isfinite(side) else None for side in pair]
                for name, pair in bounds.items()
            },
            units=dict(process.units),
            sample_time=sample_time,
            is_steady=process.kind == "steady",
        )


@dataclass(eq=False, repr=False)
class Run:
    """The record of a closed loop.

    Attributes:
        frame: A row a sample: `time`, the inputs applied from then on, the plant's true states,
            `profit` or `cost`, `status`, `step_seconds`, and then everything else.
        signals: The roles, limits and units of the columns.
        name: The label in plots and tables.
        ending: "finished", "stopped" by its stop condition, "interrupted" or "failed".
    """

    frame: pd.DataFrame
    signals: Signals
    name: str = "run"
    ending: str = "finished"

    def __repr__(self) -> str:
        return f"<Run {self.name!r}: {len(self.frame)} samples, {self.ending}>"

    def _repr_html_(self) -> str:
        heading = f"Run of {len(self.frame)} samples, {self.ending}"
        if self.frame.empty:
            return html_card(heading, [])
        counts = self.frame["status"].value_counts(sort=False)
        moves = ", ".join(f"{number} {status}" for status, number in counts.items())
        return html_card(heading, summary_table([self]), f"Moves: {moves}.")

    def summary(self) -> dict[str, Any]:
        """Where the plant settled, the gap to its optimum, violations, failures and speed.

        "Settled" is the mean over the last tenth of the run. A batch never settles, and has the
        means of all its samples there. `mean_value` always covers the whole run. `violations`
        counts the samples with a broken limit, among them the end of a batch that is off its
        terminal limits.
        """
        return summarize(self)

    def plot(self, *others: "Run", columns: list[str] | None = None) -> "Figure":
        """Plot the economics, inputs and outputs, with their limits and the plant's optimum.

        Args:
            others: Runs of the same plant to compare with.
            columns: The columns of `frame` to plot instead.
        """
        # Importing pyplot is slow, and most runs are never plotted.
        from pymamodels.results.figures import new_figure
        from pymamodels.results.plots import draw_runs

        return draw_runs(new_figure(), [self, *others], columns)
