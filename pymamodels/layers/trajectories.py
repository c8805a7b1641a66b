"""A layer's solution over time: between its points, as a table, and for the user's own model."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pymamodels.checks import by_name, finite
from pymamodels.errors import InputError, SolveError
from pymamodels.layers.staged import StagedBlock
from pymamodels.layers.values import values_of
from pymamodels.solver.evaluation import value_of
from pymamodels.stages.collocation import lagrange_weights
from pymamodels.stages.stage import Named, Point, Stage

_DIGITS = 6  # `pyomo.dae` rounds its time points to these.


def point_within(layer: StagedBlock, stage: Stage, share: float) -> Point:
    """The process when a share of a stage has passed, on the collocation polynomials."""
    process, grid = layer.process, layer.sampled.collocation
    if process.kind != "continuous" or share >= 1:
        return stage.points[-1]
    if (nearest := np.abs(stage.shares - share)).min() < 1e-12:
        return stage.points[int(nearest.argmin())]
    element = int(np.searchsorted(stage.edges, share, side="right")) - 1
    place = (share - stage.edges[element]) / np.diff(stage.edges)[element]
    first = element * grid.degree
    points = stage.points[first : first + grid.degree]
    start = stage.points[first - 1].states if first else stage.ports.start
    rates = [{n: p.build(node) for n, node in process.equations.rates.items()} for p in points]
    own = [{name: each[name] for name in rates[0]} for each in (start, *(p.states for p in points))]
    return Point(
        process,
        stage.ports,
        {**points[0].states, **_interpolated([0.0, *grid.points], own, place)},
        _interpolated(grid.points.tolist(), rates, place),
        _interpolated(grid.points.tolist(), [each.algebraics for each in points], place),
    )


def _interpolated(places: Sequence[float], values: Sequence[Named], at: float) -> Named:
    pairs = list(zip(lagrange_weights(places, at), values, strict=True))
    return {name: sum(weight * each[name] for weight, each in pairs) for name in values[0]}


def first_point(layer: StagedBlock, stage: Stage) -> Point:
    """The process at a stage's start, for the present values of the layer."""
    process, start = layer.process, stage.ports.start
    if process.kind != "continuous":
        return stage.points[0]
    with suppress(SolveError):
        now = layer.sampled.observe(values_of(start), layer.conditions_at(stage.ports))
        rates = by_name(process.equations.rates, now.variables[: len(process.equations.rates)])
        algebraics = by_name(process.algebraic_names, now.algebraics)
        return Point(process, stage.ports, start, rates, algebraics)
    return point_within(layer, stage, 0.0)


def signals_of(point: Point, inputs: Point | None = None) -> dict[str, float]:
    """The values of the inputs, states and outputs at a point, or with the inputs of another."""
    inputs = inputs or point
    found = {name: inputs.build(node) for name, node in point.equations.inputs.items()}
    return {
        name: value_of(each) for name, each in {**found, **point.states, **point.outputs}.items()
    }


def trajectory(layer: StagedBlock, points: Sequence[Point], first: int) -> pd.DataFrame:
    """A row for each of these samples, of which the first lies `first` samples from now."""
    following = [*points[1:], points[-1]]
    frame = pd.DataFrame(map(signals_of, points, following))
    frame.insert(0, "time", (first + np.arange(len(points))) * layer.sampled.sample_time)
    return frame


def time_series(
    layer: StagedBlock, point_after: Callable[[float], Point], time: Iterable[float] | None
) -> Any:
    """`TimeSeriesData` with every input, disturbance and unknown of the user's model."""
    # Few programs need this package.
    from pyomo.contrib.mpc import TimeSeriesData

    times, samples = _own_grid(layer) if time is None else _samples_at(layer, time)
    points = list(map(point_after, samples))
    if layer.process.kind == "discrete":
        # There an input belongs to the start of its sample.
        points = [_at_start(layer, point_after(each + 1), each) for each in samples]
    keys = layer.process.source.series_keys()
    data = {key: [value_of(each.build(node)) for each in points] for key, node in keys.items()}
    return TimeSeriesData(data, times)


def _at_start(layer: StagedBlock, end: Point, samples: float) -> Point:
    stage = next(each for each in layer.stages if each.points[-1] is end)
    return stage.points[0] if samples < layer.horizon else end


def _own_grid(layer: StagedBlock) -> tuple[list[Any], list[float]]:
    first, step = (layer.process.source.time_points() or [0])[0], layer.sampled.sample_time
    if layer.process.kind != "continuous":
        steps = range(layer.horizon + 1)
        return [first + each for each in steps], list(steps)
    grid, stage, starts = layer.sampled.collocation, layer.stages[0], np.arange(layer.horizon)
    samples = [0.0, *np.add.outer(starts, stage.shares).ravel().tolist()]
    edges = np.round(first + step * np.append(0, np.add.outer(starts, stage.edges[1:])), _DIGITS)
    inner = edges[:-1, None] + np.diff(edges)[:, None] * grid.points
    return [first, *(round(each, _DIGITS) for each in inner.ravel().tolist())], samples


def _samples_at(layer: StagedBlock, time: Iterable[float]) -> tuple[list[Any], list[float]]:
    times, step = list(time), layer.sampled.sample_time
    if layer.process.kind == "continuous":
        elapsed = np.array([finite("time", each) for each in times]) - (times or [0])[0]
        # A rounded point must not pass for the next sample's, which has other inputs.
        grid = np.array(_own_grid(layer)[1])
        nearest = grid[np.abs(elapsed[:, None] - step * grid).argmin(axis=1)]
        is_rounded = np.abs(elapsed - step * nearest) < 2 * 10.0**-_DIGITS
        samples = np.where(is_rounded, nearest, elapsed / step).tolist()
    else:
        samples = list(range(len(times)))
    if not samples or max(samples) > layer.horizon or samples != sorted(samples):
        span = layer.horizon * (step if layer.process.kind == "continuous" else 1)
        raise InputError(f"time: pass rising time points that span at most the horizon, {span:g}.")
    return times, samples
