"""`Replay`: how well a model predicted a log, and what its controller advised."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pymamodels.moves import FALLBACKS
from pymamodels.results.folders import write_with_page
from pymamodels.results.run import Run, Signals
from pymamodels.results.stored import SUFFIX, save_run
from pymamodels.storage.files import FilePath, Writer
from pymamodels.storage.tables import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_WARM_UP = 20
_EXPLANATION = (
    "Root-mean-square errors, without the first {warm_up} samples. One step: the estimator's "
    "prediction from the sample before. Bias: the mean of reading minus that prediction. "
    "No change: the previous reading as the prediction. Open loop: the model without corrections."
)


@dataclass(eq=False, repr=False)
class Replay:
    """A log as the controller saw it.

    Attributes:
        frame: A row a sample: `time`, the logged signals, `<output>_predicted` (as predicted one
            sample earlier), `<output>_open_loop`, `<input>_advised`, `status`, and then the rest.
        signals: The roles, limits and units of the columns.
        notes: What the reader assumed, left out or merged.
    """

    frame: pd.DataFrame
    signals: Signals
    notes: list[str]

    def __repr__(self) -> str:
        return f"<Replay: {len(self.frame)} samples>"

    def errors(self, warm_up: int | None = None) -> pd.DataFrame:
        """A row an output: the RMS of `one_step`, `no_change` and `open_loop`, and the `bias`.

        Args:
            warm_up: The samples to leave out while the estimator settles. By default 20, or a
                fifth of a shorter log.
        """
        first = _warm_up(self) if warm_up is None else warm_up
        rows = {}
        for name in self.signals.outputs:
            read = self.frame[name]
            errors = (read - self.frame[f"{name}_predicted"]).iloc[first:]
            rows[name] = {
                "one_step": _rms(errors),
                "bias": errors.mean(),
                "no_change": _rms(read.diff().iloc[first:]),
                "open_loop": _rms((read - self.frame[f"{name}_open_loop"]).iloc[first:]),
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    def plot(self) -> "Figure":
        """Plot each output with its predictions, and each input with the advice."""
        from pymamodels.logs.plots import draw_replay
        from pymamodels.results.figures import new_figure

        return draw_replay(new_figure(), self.frame, self.signals)

    def save(self, folder: FilePath, title: str = "Replay") -> None:
        """Write `replay.csv`, `report.html`, and `replay.run.json` for `load_run`."""
        # Matplotlib takes a while to import.
        from matplotlib.figure import Figure

        from pymamodels.logs.plots import draw_replay
        from pymamodels.results.charts import trend_chart
        from pymamodels.results.report import Interactive, Section, html_report

        run = Run(self.frame, self.signals, "replay")
        files: dict[str, Writer] = {
            "replay.csv": lambda path: write_csv(path, self.frame),
            f"replay{SUFFIX}": lambda path: save_run(path, run),
        }
        sections: dict[str, Section] = {
            "Prediction errors": error_table(self),
            "Advice": advice_table(self),
            "Log, predictions and advice": Interactive(
                trend_chart([run]), draw_replay(Figure(), self.frame, self.signals)
            ),
        }
        if self.notes:
            sections["How the log was read"] = " ".join(self.notes)
        introduction = f"{describe(self)} {_EXPLANATION.format(warm_up=_warm_up(self))}"
        write_with_page(Path(folder), "replay", files, html_report(title, introduction, sections))


def describe(replay: Replay) -> str:
    """One sentence on the length of a replay and its failed solves."""
    signals, failed = replay.signals, replay.frame["status"].isin(FALLBACKS).sum()
    length = f"{signals.sample_time:g} {signals.units.get('time', '')}".strip()
    return f"{len(replay.frame)} samples of {length}, and {failed} failed solves."


def error_table(replay: Replay) -> list[list[str]]:
    """The prediction errors as rows of text below a header."""
    rows = replay.errors().iterrows()
    return [
        ["output", "one step (RMS)", "bias", "no change (RMS)", "open loop (RMS)"],
        *([_label(replay, name), *(_text(x, 3) for x in row)] for name, row in rows),
    ]


def advice_table(replay: Replay) -> list[list[str]]:
    """The logged and the advised inputs as rows of text below a header."""
    frame = replay.frame.iloc[_warm_up(replay) :]
    table = [["input", "logged (mean)", "advised (mean)", "logged (last)", "advised (last)"]]
    for name in replay.signals.inputs:
        pair = frame[[name, f"{name}_advised"]]
        table.append([_label(replay, name), *(_text(x, 5) for x in [*pair.mean(), *pair.iloc[-1]])])
    return table


def _warm_up(replay: Replay) -> int:
    return min(_MOST_WARM_UP, len(replay.frame) // 5)


def _label(replay: Replay, name: str) -> str:
    unit = replay.signals.units.get(name)
    return f"{name} [{unit}]" if unit else name


def _rms(errors: pd.Series) -> float:
    return math.sqrt((errors**2).mean())


def _text(value: float, digits: int) -> str:
    return "" if math.isnan(value) else f"{value:.{digits}g}"
