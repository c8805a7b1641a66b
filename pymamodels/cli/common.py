"""What the commands share: options, tables, progress, and errors as one message."""

import io
import sys
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pymamodels.errors import InputError, PymamodelsError
from pymamodels.registration import SOLVER_NAME
from pymamodels.stopping import terminating_as_ctrl_c

if TYPE_CHECKING:
    from rich.progress import Progress


class BadInput(click.ClickException):
    exit_code = 2


class Commands(click.Group):
    """Exits with 2 for bad input and 1 for a failed run, and prints no traceback for either."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        # On Windows, redirected output is in a code page that lacks most characters.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        return super().main(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings(), terminating_as_ctrl_c():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except InputError as error:
            raise BadInput(str(error)) from error
        except PymamodelsError as error:
            raise click.ClickException(str(error)) from error
        except Exception as error:
            from pymamodels.studies.catalog import describe_error

            if (place := describe_error(error)) is None:
                raise
            raise BadInput(place) from error


class Folder(click.Path):
    """A folder for results. An unset shell variable must not stand for the working folder."""

    def __init__(self) -> None:
        super().__init__(file_okay=False, path_type=Path)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not str(value).strip():
            raise InputError("--out: it is empty. Name a folder, or . for the working folder.")
        return super().convert(Path(value).expanduser(), param, ctx)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def split_pairs(option: str, pairs: Iterable[str]) -> dict[str, str]:
    """NAME=VALUE arguments by name."""
    found = {}
    for pair in pairs:
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise InputError(f"{option}: {pair!r} has no name or no value. Write NAME=VALUE.")
        found[name] = value
    return found


def parse_value(text: str) -> int | float | str:
    """A number where `text` spells one."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _settings(_: click.Context, __: click.Parameter, pairs: Sequence[str]) -> dict[str, Any]:
    return {name: parse_value(text) for name, text in split_pairs("--set", pairs).items()}


schemes_option = click.option(
    "--scheme",
    "schemes",
    multiple=True,
    metavar="NAME|all",
    help="Repeat it for several. [default: the study's first]",
)
set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_settings,
    help="Change a setting: noise, plant.<parameter>, start.<input>, or one of the study's own.",
)
solver_option = click.option(
    "--solver",
    default=SOLVER_NAME,
    show_default=True,
    metavar="NAME[,OPTION=VALUE]...",
    help="A SolverFactory name, with any options for that solver.",
)
steps_option = click.option(
    "--steps", type=click.IntRange(min=1), help="Samples to run. [default: the study's]"
)
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Seeds the noise."
)


def print_table(rows: Sequence[Sequence[str]], *, numeric: bool = True) -> None:
    """Print rows of text below their header. Brackets in names stay as they are."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for place, heading in enumerate(rows[0]):
        right = numeric and place > 0
        table.add_column(Text(heading), justify="right" if right else "left", overflow="fold")
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    # A pipe has no width, and a folded number is of no use to the program that reads it.
    Console(width=None if Console().is_terminal else 240).print(table)


def progress_bars() -> "Progress":
    """Progress on standard error, which leaves standard output to the results."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TextColumn

    label = TextColumn("{task.description}", markup=False)
    _, bar, _, remaining = Progress.get_default_columns()
    return Progress(label, bar, MofNCompleteColumn(), remaining, console=Console(stderr=True))
