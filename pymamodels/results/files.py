"""A study's folder: a CSV and a saved run for each scheme, `summary.json` and `report.html`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pymamodels.results.plots import draw_runs
from pymamodels.results.report import Section, html_report
from pymamodels.results.run import Run
from pymamodels.results.summary import summary_table
from pymamodels.storage.files import write_atomically
from pymamodels.storage.runs import SUFFIX, save_run
from pymamodels.storage.tables import write_csv
from pymamodels.version import __version__

SUMMARY_VERSION = 1


def write_runs(folder: Path, runs: Sequence[Run], about: Mapping[str, Any]) -> None:
    """Write the tables and the summary. `about` says how the runs were made."""
    for run in runs:
        write_csv(folder / f"{run.name}.csv", run.frame)
        save_run(folder / f"{run.name}{SUFFIX}", run)
    summary = {
        "format": "pymamodels-summary",
        "format_version": SUMMARY_VERSION,
        "written_by": __version__,
        **about,
        "signals": asdict(runs[0].signals),
        "schemes": {run.name: run.summary() for run in runs},
    }
    write_atomically(folder / "summary.json", json.dumps(summary, indent=2) + "\n")


def write_report(
    folder: Path, runs: Sequence[Run], title: str, introduction: str, more: Mapping[str, Section]
) -> None:
    """Write the page that compares the runs, with the sections in `more` at its end."""
    sections: dict[str, Section] = {
        "Where each scheme settled": summary_table(runs),
        "The runs": draw_runs(Figure(), runs),
        **more,
    }
    write_atomically(folder / "report.html", html_report(title, introduction, sections))
