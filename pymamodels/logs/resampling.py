"""Put a log's uneven readings on the controller's grid of samples."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from pymamodels.checks import Array
from pymamodels.errors import InputError
from pymamodels.logs.header import TIME

SAMPLE_LIMIT = 1_000_000
_SAME = 1e-6  # In samples: a time this close to the grid is on it.


def resample(
    frame: pd.DataFrame, sample_time: float, inputs: Collection[str], held: Collection[str] = ()
) -> pd.DataFrame:
    """Return a row for each sample from the log's first row on.

    An input is held between its readings, and averaged over the sample that starts at the row.
    Any other signal is its value at the row's time, or NaN without a reading near it.
    One that is `held` has the value of the last row until then.
    """
    position = (frame[TIME] - frame[TIME].min()).to_numpy() / sample_time
    position = np.where(abs(position - position.round()) < _SAME, position.round(), position)
    if not 1 <= position.max() < SAMPLE_LIMIT:
        raise InputError(
            f"the log spans {position.max():.4g} samples of {sample_time:g}, and it must span "
            f"1 to {SAMPLE_LIMIT:,}. Check the time column and its unit (--time-unit)."
        )
    grid = np.arange(int(position.max()) + 1, dtype=float)
    columns = {TIME: grid * sample_time}
    for name in frame.columns.drop(TIME):
        values = frame[name].to_numpy(dtype=float)
        known = np.isfinite(values)
        if name in held and name not in inputs:
            columns[name] = values[np.searchsorted(position, grid, side="right") - 1]
        elif known.any():
            method = _held_mean if name in inputs else _near_value
            columns[name] = method(position[known], values[known], grid)
        elif name in inputs:
            raise InputError(
                f"the log has no reading of the input {name}, and no prediction is possible "
                f"without it. Check its column (--map {name}=COLUMN)."
            )
        else:
            columns[name] = np.full(len(grid), np.nan)
    return pd.DataFrame(columns)


def _held_mean(times: Array, values: Array, grid: Array) -> Array:
    edges = np.union1d(times[times < len(grid)], np.append(grid, len(grid)))
    held = values[np.maximum(np.searchsorted(times, edges[:-1], side="right") - 1, 0)]
    sums = np.bincount(edges[:-1].astype(int), weights=held * np.diff(edges))
    return np.asarray(sums, dtype=float)


def _near_value(times: Array, values: Array, grid: Array) -> Array:
    """Interpolate between readings less than a sample away, or take one within half a sample."""
    padded = np.concatenate([[-np.inf], times, [np.inf]])
    after = np.searchsorted(padded, grid)
    behind, ahead = grid - padded[after - 1], padded[after] - grid
    nearest = np.pad(values, 1)[np.where(behind <= ahead, after - 1, after)]
    alone = np.where((behind < 0.5) | (ahead <= 0.5), nearest, np.nan)
    return np.where((behind < 1) & (ahead < 1), np.interp(grid, times, values), alone)
