"""`pymamodels list` and `pymamodels run`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from pymamodels.cli import common


@click.command("list")
def list_studies() -> None:
    """Show the installed studies, with their schemes and settings."""
    from pymamodels.studies.catalog import installed_studies

    for name, study in installed_studies().items():
        click.secho(name, bold=True)
        settings = ", ".join(f"{setting}={value}" for setting, value in study.settings.items())
        lines = [study.description, f"schemes: {', '.join(study.schemes)}"]
        for line in filter(None, [*lines, settings and f"settings: {settings}"]):
            click.echo(f"    {line}")


@click.command()
@click.argument("study_name", metavar="STUDY")
@common.schemes_option
@common.steps_option
@common.seed_option
@common.set_option
@common.solver_option
@click.option(
    "--out",
    type=common.Folder(),
    help="The folder for the CSV files, summary.json and report.html. [default: results/STUDY]",
)
def run(study_name: str, schemes: Sequence[str], out: Path | None, **options: Any) -> None:
    """Simulate a study, and compare where its plant settles with the true optimum."""
    from pymamodels.cli.comparison import Comparison

    Comparison(study_name, schemes, out, options).run()
