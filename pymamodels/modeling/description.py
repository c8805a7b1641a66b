"""What `Process.describe` shows, as text and in a notebook."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

from pymamodels.checks import listing
from pymamodels.modeling.limits import UNBOUNDED, Bounds

if TYPE_CHECKING:
    from pymamodels.modeling.process import Process

_KINDS = {"continuous": "Continuous-time", "discrete": "Discrete-time", "steady": "Steady-state"}
_HEADER = ("", "value", "lower", "upper", "unit")
Row = tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Description:
    """Sentences on a process, and a table for each role. Print it, or show it in a notebook."""

    summary: tuple[str, ...]
    tables: dict[str, list[Row]]

    def __repr__(self) -> str:
        rows: list[Row] = []
        for heading, table in self.tables.items():
            rows += [("",) * len(_HEADER), (heading, *_HEADER[1:])]
            rows += [(f"  {row[0]}", *row[1:]) for row in table]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            "  ".join(
                cell.rjust(width) if 0 < place < 4 else cell.ljust(width)
                for place, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        )
        return "\n".join([*self.summary, *(line.rstrip() for line in lines)])

    def _repr_html_(self) -> str:
        def line(tag: str, row: Row) -> str:
            name = f'<{tag} style="text-align:left">{escape(row[0])}</{tag}>'
            return f"<tr>{name}{''.join(f'<{tag}>{escape(c)}</{tag}>' for c in row[1:])}</tr>"

        body = "".join(
            line("th", (heading, *_HEADER[1:])) + "".join(line("td", row) for row in table)
            for heading, table in self.tables.items()
        )
        return f"<p>{'<br>'.join(map(escape, self.summary))}</p><table>{body}</table>"


def describe(process: "Process") -> Description:
    """Describe a process in the names of the user's model."""
    equations = process.equations
    bounds = dict(process.limits)
    bounds |= zip(
        process.input_names, zip(process.input_lower, process.input_upper, strict=True), strict=True
    )
    limited = {equations.outputs.get(name): pair for name, pair in process.limits.items()}
    symbols = equations.states | equations.algebraics
    bounds |= {name: limited[node] for name, node in symbols.items() if node in limited}

    def table(names: Iterable[str]) -> list[Row]:
        return [
            _row(name, process.first_values[name], bounds.get(name, UNBOUNDED), process)
            for name in names
        ]

    shown = {*process.state_names, *process.output_names, *process.dependent_state_names}
    tables = {
        "Inputs": table(process.input_names),
        "Outputs": table(process.output_names),
        "States": table(process.state_names),
        "Dependent states": table(process.dependent_state_names),
        "Other limits": table(name for name in process.limits if name not in shown),
        "Disturbances": table(process.disturbance_names),
        "Parameters": table(process.parameter_names),
    }
    return Description(_summary(process), {name: rows for name, rows in tables.items() if rows})


def _summary(process: "Process") -> tuple[str, ...]:
    equations = process.equations
    counts = (
        _count(len(process.input_names), "input"),
        _count(len(process.output_names), "output"),
        _count(len(process.state_names), "state"),
        _count(len(process.algebraic_names), "algebraic variable"),
        _count(len(equations.residuals), "equation"),
    )
    lines = [
        f"{_KINDS[process.kind]} process: {', '.join(counts)}.",
        f"Degrees of freedom: {len(process.input_names)}, and 0 with the inputs set.",
    ]
    if process.economics:
        aim = "maximized" if process.economics == "profit" else "minimized"
        lines.append(f"The {process.economics} is {aim}.")
        if hidden := equations.unmeasured_in(equations.cost):
            lines.append(f"No output corrects its dependence on {', '.join(hidden)}.")
    if process.starts_steady:
        lines.append("It starts at the steady state of its initial inputs.")
    if process.left_out:
        lines.append(f"Left out, as no role uses them: {listing(process.left_out)}.")
    return (*lines, *process.remarks)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _row(name: str, value: float, bounds: Bounds, process: "Process") -> Row:
    numbers = (f"{each:.6g}" if math.isfinite(each) else "" for each in (value, *bounds))
    return (name, *numbers, process.units.get(name, ""))
