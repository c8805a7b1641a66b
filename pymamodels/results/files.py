"""A study's folder: a CSV and a saved run for each scheme, `summary.json` and `report.html`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pymamodels.results.charts import trend_chart
from pymamodels.results.folders import report_path, write_page
from pymamodels.results.plots import draw_runs
from pymamodels.results.report import Interactive, Section, html_report
from pymamodels.results.run import Run
from pymamodels.results.stored import SUFFIX, save_run
from pymamodels.results.summary import earnings_table, is_batch, summary_table
from pymamodels.storage.files import Writer, write_atomically, write_results
from pymamodels.storage.tables import write_csv
from pymamodels.version import __version__

SUMMARY_VERSION = 1
_SUMMARY = "summary.json"


def files_of(folder: Path, schemes: Sequence[str]) -> list[Path]:
    """All that a run of these schemes writes."""
    own = [folder / f"{name}{suffix}" for name in schemes for suffix in (".csv", SUFFIX)]
    return [*own, folder / _SUMMARY, report_path(folder, "run")]


def write_runs(
    folder: Path, runs: Sequence[Run], about: Mapping[str, Any], stored: Sequence[Run] = ()
) -> None:
    """Write the tables and the summary, and remove the report on the runs that they replace.

    Args:
        about: How the runs were made.
        stored: Runs whose tables are written already, and which the summary lists first.
    """
    files: dict[Path, Writer] = {}
    for run in runs:
        files[folder / f"{run.name}.csv"] = partial(write_csv, frame=run.frame)
        files[folder / f"{run.name}{SUFFIX}"] = partial(save_run, run=run)
    files[folder / _SUMMARY] = partial(write_atomically, text=_summary([*stored, *runs], about))
    write_results(files, outdated=[report_path(folder, "run")])


def _summary(runs: Sequence[Run], about: Mapping[str, Any]) -> str:
    summary = {
        "format": "pymamodels-summary",
        "format_version": SUMMARY_VERSION,
        "written_by": __version__,
        **about,
        "signals": asdict(runs[0].signals),
        "schemes": {run.name: run.summary() for run in runs},
    }
    return json.dumps(summary, indent=2) + "\n"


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
