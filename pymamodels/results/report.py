"""Self-contained HTML reports. Every text is escaped, so a name never becomes markup."""

import base64
import gzip
import io
import json
from collections.abc import Mapping, Sequence
from functools import cache
from html import escape
from typing import NamedTuple

from matplotlib.figure import Figure

from pymamodels.markup import html_table
from pymamodels.results.charts import Chart, plotly_source
from pymamodels.version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1100px; margin: 2em auto; padding: 0 1em; }
body > div { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3em .8em; text-align: right; border-bottom: 1px solid #d8dde4; }
th:first-child, td:first-child { text-align: left; }
img { max-width: 100%; }
footer { color: #5b6673; margin-top: 2em; }
"""

_SCRIPT = '<script data-plotly="{}">{}</script>\n'
# It unpacks Plotly, and puts each chart in the place of its picture. The buttons are named one by
# one, because Plotly's own choice has one that uploads the chart. Under the policy, the
# browser itself keeps the library from loading or sending anything.
_DRAW = """
(async () => {
  const policy = document.createElement("meta");
  policy.httpEquiv = "Content-Security-Policy";
  policy.content = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; " +
    "img-src data: blob:; form-action 'none'";
  document.head.append(policy);
  const packed = atob(document.currentScript.dataset.plotly);
  const bytes = Uint8Array.from(packed, (each) => each.charCodeAt(0));
  const unpacked = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const library = document.createElement("script");
  library.textContent = await new Response(unpacked).text();
  document.head.append(library);
  for (const place of document.querySelectorAll("[data-chart]")) {
    const { data, layout } = JSON.parse(place.dataset.chart);
    place.replaceChildren();
    Plotly.newPlot(place, data, layout, {
      responsive: true,
      displaylogo: false,
      showSendToCloud: false,
      modeBarButtons: [["toImage"], ["zoom2d", "pan2d"], ["autoScale2d", "resetScale2d"]],
    });
  }
})();
"""


class Interactive(NamedTuple):
    """A chart, and the same as a picture for a viewer that runs no scripts."""

    chart: Chart
    figure: Figure


Section = str | Figure | Interactive | Sequence[Sequence[str]]
"""A paragraph, a figure, a chart, or a table whose first row is its header."""


def html_report(title: str, introduction: str, sections: Mapping[str, Section]) -> str:
    """A page with a heading for each section."""
    body = "\n".join(
        f"<h2>{escape(heading)}</h2>\n{_html(heading, section)}"
        for heading, section in sections.items()
    )
    has_charts = any(isinstance(section, Interactive) for section in sections.values())
    ending = _SCRIPT.format(_packed_plotly(), _DRAW) if has_charts else ""
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>{escape(title)}</h1>\n<p>{escape(introduction)}</p>\n{body}\n"
        f"<footer>pymamodels {__version__}</footer>\n{ending}</body>\n</html>\n"
    )


@cache
def _packed_plotly() -> str:
    return base64.b64encode(gzip.compress(plotly_source(), 6, mtime=0)).decode()


def _html(heading: str, section: Section) -> str:
    if isinstance(section, str):
        return f"<p>{escape(section)}</p>"
    if isinstance(section, Interactive):
        chart = escape(json.dumps(section.chart, separators=(",", ":")))
        return f'<section data-chart="{chart}">{_html(heading, section.figure)}</section>'
    if not isinstance(section, Figure):
        return f"<div>{html_table(section)}</div>"
    picture = io.BytesIO()
    section.savefig(picture, format="png", dpi=110, metadata={"Software": None})
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{escape(heading)}" src="data:image/png;base64,{data}">'
