"""Tell joined experiments, whose clocks restart, from rows that are only out of order."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from pymamodels.errors import InputError
from pymamodels.logs.header import TIME

# In shuffled rows the time falls at every second row; in experiments of three rows, at every third.
_SHUFFLED = 1 / 3
_NEAR_START = 0.1  # As a share of the experiment before.


def append_experiments(tracks: Sequence[pd.DataFrame]) -> tuple[list[pd.DataFrame], pd.Series]:
    """Move each experiment behind the one before. Return the new ones' start times by line."""
    split = [_experiments(frame) for frame in tracks]
    most = max(split, key=len)
    if len(most) == 1:
        return list(tracks), pd.Series(dtype=float)
    if any(len(parts) != len(most) for parts in split):
        raise InputError(
            f"line {most[1].index[0]}: the time starts again, but not as often for every signal. "
            "Save each experiment in a file of its own."
        )
    moved, starts, start = [], {}, 0.0
    for parts in zip(*split, strict=True):
        times = np.unique(np.concatenate([part[TIME] for part in parts]))
        moved.append([part.assign(**{TIME: part[TIME] - times[0] + start}) for part in parts])
        starts[min(part.index[0] for part in parts)] = start
        start += times[-1] - times[0] + (np.median(np.diff(times)) if len(times) > 1 else 0.0)
    return [pd.concat(parts) for parts in zip(*moved, strict=True)], pd.Series(starts).iloc[1:]


def _experiments(frame: pd.DataFrame) -> list[pd.DataFrame]:
    steps = np.diff(frame[TIME].to_numpy())
    direction = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    falls = np.flatnonzero(steps * direction < 0) + 1
    if not len(falls) or len(falls) > _SHUFFLED * len(steps):
        return [frame]
    cuts = [0]
    for fall, end in zip(falls, [*falls[1:], len(frame)], strict=True):
        if _starts_again(frame.iloc[cuts[-1] : fall], frame.iloc[fall:end]):
            cuts.append(int(fall))
    parts = [frame.iloc[start:end] for start, end in pairwise([*cuts, len(frame)])]
    return parts[::direction]


def _starts_again(before: pd.DataFrame, after: pd.DataFrame) -> bool:
    """Whether `after` has other readings for a time span that `before` covers."""
    first, last = before[TIME].min(), before[TIME].max()
    if after[TIME].between(first, last).sum() < 2:
        return False
    old, new = (part.groupby(TIME).mean() for part in (before, after))
    if not (old.notna().any() & new.notna().any()).any():
        return False
    if len(shared := old.index.intersection(new.index)) > 1:
        # An overlap of two exports repeats its rows, perhaps with other rounding.
        gaps = (old.loc[shared] - new.loc[shared]).abs() > 1e-4 * old.abs().max()
        return bool(2 * gaps.any(axis=1).sum() >= len(shared))
    return bool(after[TIME].min() <= first + _NEAR_START * (last - first))
