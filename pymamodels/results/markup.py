"""HTML for a notebook's output cells. Every text is escaped, so a name never becomes markup."""

from collections.abc import Sequence
from html import escape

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
