"""`pymamodels sweep`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from pymamodels.cli import common
from pymamodels.errors import InputError


def _grid(_: click.Context, __: click.Parameter, pairs: Sequence[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for pair in pairs:
        [(name, text)] = common.split_pairs("--grid", [pair]).items()
        values = [value.strip() for value in text.split(",")]
        if not all(values):
            raise InputError(f"--grid: {pair!r} has an empty value. Write NAME=A,B,C.")
        grid.setdefault(name, []).extend(map(common.parse_value, values))
    return grid


@click.command()
@click.argument("study", metavar="STUDY")
@common.schemes_option
@click.option(
    "--grid",
    multiple=True,
    metavar="NAME=A,B,C",
    callback=_grid,
    help="Values to try for a setting. Repeat it to try every combination.",
)
@click.option(
    "--seeds",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    help="How many seeds to try, counted from 0.",
)
@common.steps_option
@common.set_option
@common.solver_option
@click.option("--jobs", type=click.IntRange(min=1), help="Local processes. [default: one a core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's cluster.")
@click.option(
    "--max-runs",
    type=click.IntRange(min=1),
    default=100_000,
    show_default=True,
    help="A larger sweep is refused.",
)
@click.option(
    "--out",
    required=True,
    type=common.Folder(),
    help="The folder for sweep.csv, report.html and the finished runs.",
)
def sweep(study: str, schemes: Sequence[str], out: Path, **options: Any) -> None:
    """Run each scheme, setting and seed. The same command continues an interrupted sweep."""
    from pymamodels.results.folders import report_path
    from pymamodels.storage.held import newest
    from pymamodels.sweeps import runner
    from pymamodels.sweeps.result import describe_counts, groups_of
    from pymamodels.sweeps.statistics import median_table

    result = runner.sweep(study, schemes or None, out=out, **options)
    if len(result.frame):
        common.print_table(median_table(groups_of(result), is_brief=True))
        click.echo(f"\n{describe_counts(result)}. Medians, with the 10th to the 90th percentile.")
        click.echo(f"Table: {newest(out / 'sweep.csv')}")
        click.echo(f"Report: {newest(report_path(out, 'sweep'))}")
    if result.missing:
        raise click.Abort
    if (result.frame["status"] == "failed").all():
        raise click.ClickException(f"Every run failed. {result.frame['reason'].iloc[0]}")
