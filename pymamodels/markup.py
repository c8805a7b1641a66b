"""Tables as text and HTML. Every text is escaped, so a name never becomes markup."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

# A notebook would typeset whatever stands between two dollar signs.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def html_card(heading: str, rows: Sequence[Sequence[str]], note: str = "") -> str:
    """A heading, a table whose first row is its header, and a remark below it."""
    remark = f"<p>{escape(note)}</p>" if note else ""
    table = html_table(rows) if rows else ""
    return f'<div class="{_NO_MATH}"><p><b>{escape(heading)}</b></p>{table}{remark}</div>'


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first row is its header."""
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * (len(rows) - 1)], rows, strict=True)
    )
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def rows_of(frame: Any) -> list[list[str]]:
    """A `DataFrame` and its index as rows of text, below a header."""
    table = frame.reset_index(names=[name or "" for name in frame.index.names])
    return [list(map(str, table.columns)), *(list(map(_cell, row)) for row in table.to_numpy())]


def as_text(tables: Mapping[str, Any], remarks: str = "") -> str:
    """Each `DataFrame` in aligned columns below its heading, and then the remarks."""
    parts = []
    for heading, frame in tables.items():
        rows = rows_of(frame)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        parts.append("\n  ".join([f"{heading}:", *lines]))
    return "\n\n".join(filter(None, [*parts, remarks]))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value + 0:.5g}"
    return str(value)
