"""`pymamodels list` and `pymamodels run`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from pymamodels.cli import common
from pymamodels.results.run import Run
from pymamodels.results.summary import summary_table
from pymamodels.solver.foreign import find_solver
from pymamodels.storage.files import writing
from pymamodels.studies.catalog import installed_studies, load_study
from pymamodels.studies.study import Study


@click.command("list")
def list_studies() -> None:
    """Show the installed studies, with their schemes and settings."""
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
    study = load_study(study_name)
    asked: Sequence[str | None] = schemes or [None]
    names = list(dict.fromkeys(name for each in asked for name in study.scheme_names(each)))
    # Bad settings and a folder that cannot be written must show before any long run.
    find_solver(options["solver"])
    study.build_plant(settings=options["settings"], solver=options["solver"])
    folder = out or Path("results", re.sub(r"[^\w.-]+", "-", Path(study_name).name))
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    runs: list[Run] = []
    try:
        _run_schemes(study, names, options, runs)
    finally:
        if runs := [each for each in runs if len(each.frame)]:
            common.print_table(summary_table(runs))
            _write(folder, study_name, study, runs, options)
    _check_success(runs)


def _run_schemes(study: Study, names: list[str], options: dict[str, Any], runs: list[Run]) -> None:
    with common.progress_bars() as progress:
        for name in names:
            task = progress.add_task(name, total=options["steps"] or study.steps)
            try:
                runs.append(
                    study.run(name, on_step=lambda _, task=task: progress.advance(task), **options)  # type: ignore[misc]
                )
            except Exception as error:
                if isinstance(partial := getattr(error, "run", None), Run):
                    partial.name = name
                    runs.append(partial)
                raise
            if runs[-1].ending == "interrupted":
                raise click.Abort
            progress.update(task, total=len(runs[-1].frame))


def _write(folder: Path, name: str, study: Study, runs: list[Run], options: dict[str, Any]) -> None:
    # Matplotlib takes a while to import, and `list` and `--help` have no need of it.
    from pymamodels.results.files import write_report, write_runs

    write_runs(folder, runs, {"study": name, **options})
    changes = "".join(f", {setting} = {value}" for setting, value in options["settings"].items())
    introduction = f"{study.description or name}. Seed {options['seed']}{changes}."
    write_report(folder, runs, name, introduction, study.figures(runs) if study.figures else {})
    click.echo(f"\nReport: {folder / 'report.html'}")


def _check_success(runs: list[Run]) -> None:
    for each in runs:
        if each.summary()["failed_solves"] == len(each.frame):
            raise click.ClickException(
                f"{each.name}: no step could be solved. {each.frame['message'].iloc[0]}"
            )
