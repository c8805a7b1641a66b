"""Curves through given points, from a table or from Pyomo's piecewise-linear components."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.piecewise import Bound, PiecewiseData

from pymamodels.checks import finite
from pymamodels.errors import InputError
from pymamodels.internals import curve_of, side_of
from pymamodels.modeling.timeline import Timeline

Point = tuple[float, float]
_SIDES = {Bound.Equal: (0, 0), Bound.Lower: (0, None), Bound.Upper: (None, 0)}


def lookup(x: Any, points: Iterable[float], values: Iterable[float]) -> Any:
    """A lookup table as a Pyomo expression of `x`: straight lines through the points.

    The first and the last line go on beyond the table. Controllers round the corners.

    Args:
        x: A variable or an expression.
        points: Where the table has values, in rising order. One that is repeated makes a step.
        values: The value at each point.
    """
    places = [finite("points", each) for each in points]
    heights = [finite("values", each) for each in values]
    if len(places) != len(heights):
        raise InputError(
            f"values: got {len(heights)} for {len(places)} points. Pass one for each point."
        )
    if places != sorted(places) or len(set(places)) < 2:
        raise InputError(f"points: got {places}. Pass two or more different ones, in rising order.")
    pairs = pairwise(zip(places, heights, strict=True))
    return _on_lines(x, [(left, right) for left, right in pairs if left[0] < right[0]])


def _on_lines(x: Any, lines: Sequence[tuple[Point, Point]]) -> Any:
    """Bisect, so that a long table gives a shallow expression."""
    middle = len(lines) // 2
    (start, low), (end, high) = lines[middle]
    if not middle:
        return low + (high - low) / (end - start) * (x - start)
    return pyo.Expr_if(start <= x, _on_lines(x, lines[middle:]), _on_lines(x, lines[:middle]))


def curve_statements(
    model: Any, timeline: Timeline
) -> Iterator[tuple[str, Hashable, Any, tuple[Any, Any]]]:
    """Each `Piecewise` as its name, its time point, y less the curve, and the limits of that."""
    for block in model.block_data_objects(active=True):
        if isinstance(block, PiecewiseData):
            x, y = block.referenced_variables()
            points, values = (map(pyo.value, each) for each in curve_of(block))
            yield *timeline.locate(block), y - lookup(x, points, values), _SIDES[side_of(block)]


def is_part_of_curve(component: Any) -> bool:
    """Whether a `Piecewise` made this component, to stand for its curve with integers."""
    return isinstance(component.parent_block(), PiecewiseData)
