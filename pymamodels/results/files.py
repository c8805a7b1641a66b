"""A study's folder: a CSV and a saved run for each scheme, `summary.json` and `report.html`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pymamodels.results.charts import trend_chart
from pymamodels.results.folders import write_page
from pymamodels.results.plots import draw_runs
from pymamodels.results.report import Interactive, Section, html_report
from pymamodels.results.run import Run
from pymamodels.results.stored import SUFFIX, save_run
from pymamodels.results.summary import earnings_table, is_batch, summary_table
from pymamodels.storage.files import write_atomically, write_result
from pymamodels.storage.tables import write_csv
from pymamodels.version import __version__

SUMMARY_VERSION = 1


def write_runs(folder: Path, runs: Sequence[Run], about: Mapping[str, Any]) -> None:
    """Write the tables and the summary. `about` says how the runs were made."""
    for run in runs:
        write_run(folder, run)
    write_summary(folder, runs, about)


def write_run(folder: Path, run: Run) -> None:
    write_result(folder / f"{run.name}{SUFFIX}", lambda path: save_run(path, run))
    write_result(folder / f"{run.name}.csv", lambda path: write_csv(path, run.frame))


def write_summary(folder: Path, runs: Sequence[Run], about: Mapping[str, Any]) -> None:
    summary = {
        "format": "pymamodels-summary",
        "format_version": SUMMARY_VERSION,
        "written_by": __version__,
        **about,
        "signals": asdict(runs[0].signals),
        "schemes": {run.name: run.summary() for run in runs},
    }
    text = json.dumps(summary, indent=2) + "\n"
    write_result(folder / "summary.json", lambda path: write_atomically(path, text))


def write_report(
    folder: Path, runs: Sequence[Run], title: str, introduction: str, more: Mapping[str, Section]
) -> Path:
    """Write the page that compares the runs, with the sections in `more` at its end."""
    sections: dict[str, Section] = {
        **({"What each scheme earned": earnings_table(runs)} if runs[0].signals.economics else {}),
        "Each batch, on average"
        if is_batch(runs[0])
        else "Where each scheme settled": summary_table(runs),
        "The runs": Interactive(trend_chart(runs), draw_runs(Figure(), runs)),
        **more,
    }
    return write_page(folder, "run", html_report(title, introduction, sections))
