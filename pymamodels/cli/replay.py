"""`pymamodels replay`."""

from pathlib import Path
from typing import Any

import click

from pymamodels.cli import common
from pymamodels.cli.log_options import log_options
from pymamodels.errors import InputError
from pymamodels.logs.format import LogFormat


@click.command()
@click.argument("study_name", metavar="STUDY")
@click.argument("log", type=click.Path(path_type=Path))
@click.option(
    "--out",
    required=True,
    type=common.Folder(),
    help="The folder for replay.csv and report.html.",
)
@click.option("--scheme", metavar="NAME", help="[default: the study's first]")
@common.set_option
@common.solver_option
@log_options
def replay(
    study_name: str,
    log: Path,
    columns: dict[str, str],
    out: Path,
    scheme: str | None,
    settings: dict[str, Any],
    solver: str,
    **log_format: Any,
) -> None:
    """Run a controller over a plant's log: how well does it predict, and what would it advise?

    LOG is a CSV, TSV or xlsx file of at most 100 MB, or a stored run. Its layout is worked out
    from its content; where that is ambiguous, the message names the option that settles it.
    """
    from pymamodels.logs import replaying
    from pymamodels.logs.result import advice_table, describe, error_table
    from pymamodels.moves import FALLBACKS
    from pymamodels.results.folders import check_folder, report_path
    from pymamodels.results.stored import SUFFIX
    from pymamodels.storage.held import newest
    from pymamodels.studies.catalog import load_study

    if log.resolve() in [(out / name).resolve() for name in ("replay.csv", f"replay{SUFFIX}")]:
        raise InputError(f"--out: the results would overwrite {log}. Choose another folder.")
    form = LogFormat(**log_format)
    _, controller = load_study(study_name).build(scheme, settings=settings, solver=solver)
    check_folder(out, ["replay.csv"])
    progress = common.progress_bars()
    task = progress.add_task("replay")

    def on_step(done: int, total: int) -> None:
        if done == 1:  # The log has proved readable, and the long part is still to come.
            progress.start()
        progress.update(task, completed=done, total=total)

    try:
        result = replaying.replay(
            controller, log, columns=columns, log_format=form, on_step=on_step
        )
    finally:
        if progress.live.is_started:
            progress.stop()
    result.save(out, f"Replay of {log.name} with {study_name}")
    click.echo("\n".join([*result.notes, describe(result), ""]))
    for table in (error_table(result), advice_table(result)):
        common.print_table(table)
        click.echo()
    click.echo(f"Report: {newest(report_path(out, 'replay'))}")
    if not progress.finished:
        raise click.Abort
    if result.frame["status"].isin(FALLBACKS).all():
        raise click.ClickException(f"No step could be solved. {result.frame['message'].iloc[0]}")
