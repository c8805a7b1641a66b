"""The options of the commands that read a log."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

from pymamodels.errors import InputError
from pymamodels.logs.format import DATE_ORDERS

Command = TypeVar("Command", bound=Callable[..., Any])


def _by_name(_: click.Context, option: click.Parameter, pairs: Sequence[str]) -> dict[str, str]:
    texts: dict[str, str] = {}
    for pair in pairs:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not name or not equals:
            raise InputError(f"{option.opts[0]}: got {pair!r}. Write {option.metavar}.")
        if texts.setdefault(name, text) != text:
            raise InputError(f"{option.opts[0]}: {name} is given twice. Keep one.")
    return texts


def _fill_values(_: click.Context, __: click.Parameter, given: Sequence[str]) -> list[str] | None:
    return [each for each in given if each != "none"] if given else None


_OPTIONS = [
    click.option(
        "--map",
        "columns",
        multiple=True,
        metavar="NAME=COLUMN",
        callback=_by_name,
        help="The column of a signal or of time: a title, #3 for the third, or empty for none.",
    ),
    click.option(
        "--unit",
        "units",
        multiple=True,
        metavar="NAME=UNIT",
        callback=_by_name,
        help="The log's unit of a signal, such as kg/h, or empty for the model's own.",
    ),
    click.option(
        "--time-unit", metavar="UNIT", help="Of the log's times: ns, us, ms, s, min, h or d."
    ),
    click.option("--date-order", type=click.Choice(DATE_ORDERS), help="Of day, month and year."),
    click.option("--time-zone", metavar="NAME", help="Of local timestamps, such as Europe/Madrid."),
    click.option("--decimal", metavar=".|,", help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Of a text file, such as cp1252."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option(
        "--interval", metavar="TIME", help="Between rows that have no times, such as 30s."
    ),
    click.option("--tag-column", metavar="COLUMN", help="Of a log with a row for each reading."),
    click.option("--value-column", metavar="COLUMN", help="Of such a log."),
    click.option("--good-quality", multiple=True, metavar="CODE", help="Marks a usable reading."),
    click.option(
        "--fill-value",
        "fill_values",
        multiple=True,
        metavar="NUMBER|none",
        callback=_fill_values,
        help="Stands for a missing reading.",
    ),
    click.option(
        "--on-change",
        multiple=True,
        metavar="NAME|all",
        help="A signal that is stored only when it changes.",
    ),
]


def log_options(command: Command) -> Command:
    """Add `columns`, and an option for each field of `LogFormat`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
