"""`pymamodels fit`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from pymamodels.cli import common
from pymamodels.cli.log_options import log_options
from pymamodels.errors import InputError
from pymamodels.logs.format import LogFormat


def _parameters(
    _: click.Context, __: click.Parameter, given: Sequence[str]
) -> dict[str, tuple[float | None, float | None]]:
    bounds = {}
    for each in given:
        name, equals, sides = each.partition("=")
        try:
            lower, upper = (
                float(x) if x.strip() else None for x in (sides if equals else ":").split(":")
            )
        except ValueError:
            raise InputError(f"--parameter: got {each!r}. Write NAME or NAME=LOW:HIGH.") from None
        bounds[name.strip()] = lower, upper
    return bounds


@click.command()
@click.argument("study_name", metavar="STUDY")
@click.argument(
    "logs",
    metavar="LOG...",
    nargs=-1,
    required=True,
    type=click.Path(path_type=Path),
)
@click.option(
    "--parameter",
    "-p",
    "bounds",
    multiple=True,
    metavar="NAME[=LOW:HIGH]",
    callback=_parameters,
    help="A parameter to fit, with optional bounds. Repeat it for several.",
)
@click.option(
    "--holdout",
    type=click.FloatRange(0, 1, max_open=True),
    default=1 / 3,
    help="The share at the end of the data on which a first fit is tested. [default: a third]",
)
@click.option(
    "--out",
    type=common.Folder(),
    help="For fit.json, fit.csv and the report. [default: results/STUDY]",
)
@click.option("--scheme", metavar="NAME", help="Whose model to fit. [default: the study's first]")
@common.set_option
@common.solver_option
@log_options
def fit(
    study_name: str,
    logs: Sequence[Path],
    bounds: dict[str, Any],
    holdout: float,
    columns: dict[str, str],
    out: Path | None,
    scheme: str | None,
    settings: dict[str, Any],
    solver: str,
    **log_format: Any,
) -> None:
    """Fit parameters of a study's model to logs, and test it on data that it did not see."""
    from pymamodels.checks import listing
    from pymamodels.fitting import fitter
    from pymamodels.results.folders import check_folder, usual_folder
    from pymamodels.studies.catalog import load_study

    folder = out or usual_folder(study_name)
    if (folder / "fit.csv").resolve() in [log.resolve() for log in logs]:
        raise InputError(
            f"--out: the results would overwrite {folder / 'fit.csv'}. Choose another."
        )
    model = load_study(study_name).build(scheme, settings=settings, solver=solver)[1].model
    if not bounds:
        known = listing(model.process.parameter_names)
        raise InputError(f"--parameter: none was given. Name some of these: {known}.")
    check_folder(folder, ["fit.csv"])
    result = fitter.fit(
        model.process,
        list(logs),
        list(bounds),
        model.sample_time,
        bounds=bounds,
        holdout=holdout,
        columns=columns,
        log_format=LogFormat(**log_format),
        solver=solver,
    )
    report = result.save(folder, f"Fit of {study_name} to {listing(log.name for log in logs)}")
    click.echo(f"{result!r}\n\nReport: {report}")
