"""Self-contained HTML reports. Every text is escaped, so a name never becomes markup."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape

from matplotlib.figure import Figure

from pymamodels.results.markup import html_table
from pymamodels.version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1100px; margin: 2em auto; padding: 0 1em; }
div { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3em .8em; text-align: right; border-bottom: 1px solid #d8dde4; }
th:first-child, td:first-child { text-align: left; }
img { max-width: 100%; }
footer { color: #5b6673; margin-top: 2em; }
"""

Section = str | Figure | Sequence[Sequence[str]]
"""A paragraph, a figure, or a table whose first row is its header."""


def html_report(title: str, introduction: str, sections: Mapping[str, Section]) -> str:
    """A page with a heading for each section."""
    body = "\n".join(
        f"<h2>{escape(heading)}</h2>\n{_html(heading, section)}"
        for heading, section in sections.items()
    )
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>{escape(title)}</h1>\n<p>{escape(introduction)}</p>\n{body}\n"
        f"<footer>pymamodels {__version__}</footer>\n</body>\n</html>\n"
    )


def _html(heading: str, section: Section) -> str:
    if isinstance(section, str):
        return f"<p>{escape(section)}</p>"
    if not isinstance(section, Figure):
        return f"<div>{html_table(section)}</div>"
    picture = io.BytesIO()
    section.savefig(picture, format="png", dpi=110, metadata={"Software": None})
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{escape(heading)}" src="data:image/png;base64,{data}">'
