"""`pymamodels operate` and `pymamodels serve`."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from threading import Event
from types import ModuleType
from typing import Any

import click

import pymamodels
from pymamodels.cli import common
from pymamodels.errors import InputError
from pymamodels.stopping import stop_on_signals

_FOLDER = common.Folder()
_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("study_name", metavar="STUDY")
@click.argument("connection", type=_FILE)
@click.option(
    "--out",
    required=True,
    type=_FOLDER,
    help="The folder for history.csv and the checkpoint. A run that is there is resumed.",
)
@click.option("--write", is_flag=True, help="Write the moves. Without it, nothing is written.")
@click.option(
    "--steps",
    type=click.IntRange(min=1),
    help="End when the history has this many samples. [default: run until Ctrl-C]",
)
@click.option("--scheme", metavar="NAME", help="[default: the study's first]")
@common.seed_option
@common.set_option
@common.solver_option
def operate(
    study_name: str,
    connection: Path,
    out: Path,
    write: bool,
    steps: int | None,
    scheme: str | None,
    **options: Any,
) -> None:
    """Run a controller against an OPC UA server. It only advises, unless --write is given.

    CONNECTION is a TOML file with the server and the tags. `pymamodels serve` writes an example.
    """
    operation = _operation()
    _, controller = pymamodels.load_study(study_name).build(scheme, **options)
    click.echo(
        "Writing to the plant, unless another controller does."
        if write
        else "Advisory mode: nothing is written.",
        err=True,
    )
    with _service() as stop:
        operation.operate(
            controller,
            connection,
            out,
            write=write,
            steps=steps,
            on_step=lambda row: click.echo(_line(row, controller.process)),
            stop=stop,
        )
    click.echo(f"History: {out / 'history.csv'}")


@click.command()
@click.argument("study_name", metavar="STUDY")
@click.option(
    "--out",
    required=True,
    type=_FOLDER,
    help="The folder for plant.toml and the plant's history. A plant that is there goes on.",
)
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", default=4840, show_default=True, help="0 takes any free port.")
@click.option("--speed", default=1.0, show_default=True, help="Times faster than real time.")
@click.option("--lockstep", is_flag=True, help="Advance at each heartbeat, not by the clock.")
@click.option("--secure", is_flag=True, help="Make certificates, and accept only secure clients.")
@click.option("--user", metavar="NAME", help="Ask for this user's password as well.")
@click.option("--password-variable", metavar="NAME", help="The environment variable that holds it.")
@common.seed_option
@common.set_option
@common.solver_option
def serve(
    study_name: str, out: Path, seed: int, settings: dict[str, Any], solver: str, **options: Any
) -> None:
    """Serve a study's simulated plant over OPC UA, until Ctrl-C."""
    operation, study = _operation(), pymamodels.load_study(study_name)
    plant = study.build_plant(seed=seed, settings=settings, solver=solver)

    def announce(path: Path) -> None:
        # A plant in lockstep stands still for a controller that only advises.
        rest = "--write --out FOLDER" if options["lockstep"] else "--out FOLDER"
        click.echo(f"Serving. Connect with: pymamodels operate {study_name} {path} {rest}")

    with _service() as stop:
        operation.serve(
            plant, out, reference=study.reference, on_ready=announce, stop=stop, **options
        )


def _operation() -> ModuleType:
    try:
        return import_module("pymamodels.operation")
    except ModuleNotFoundError as error:
        raise InputError(str(error)) from error


@contextmanager
def _service() -> Iterator[Event]:
    """Show our messages. A first signal ends the run in order, and a second at once."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logger = logging.getLogger("pymamodels")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    # The library prints a traceback for each failure that we explain in a sentence.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    try:
        with stop_on_signals() as stop:
            yield stop
    finally:
        logger.removeHandler(handler)


def _line(row: dict[str, Any], process: "pymamodels.Process") -> str:
    def show(name: str, column: str) -> str:
        return f"{name}={row[column]:.5g}" if math.isfinite(row[column]) else f"{name}=?"

    read = " ".join(show(name, name) for name in process.output_names)
    is_written = row["written"] == "yes" and process.kind != "steady"
    moves = (show(name, name if is_written else f"{name}_advised") for name in process.input_names)
    verb = "wrote" if row["written"] == "yes" else "advise"
    line = f"{row['time']:8g}  {read}  {verb} {' '.join(moves)}  {row['status']}  {row['message']}"
    return line.rstrip()
