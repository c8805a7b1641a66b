"""The figure that a `plot` method returns."""

from typing import Any

import matplotlib
from matplotlib import pyplot
from matplotlib.figure import Figure


class _ShownOnce(Figure):
    """A notebook shows a cell's value and then every open figure, which would be this one twice."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        if "inline" in matplotlib.get_backend():
            pyplot.close(self)


def new_figure() -> Figure:
    """An empty figure that pyplot knows, so that `pyplot.show()` and notebooks show it."""
    return pyplot.figure(FigureClass=_ShownOnce)
