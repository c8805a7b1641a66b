"""A bounded record of one output's errors, which keeps what was informative however old."""

from typing import NamedTuple

import numpy as np

from pymamodels.checks import Array
from pymamodels.mismatch import defaults

# The newest rows stay apart, so that a jump can be told from a spike.
_RECENT = 4
# A gap in time as long as the rows' age counts like this distance, since it would blur a drift.
_BLUR = 0.05
_MEMORY = 100.0  # At this age a row's detail is worth half.


class Rows(NamedTuple):
    """Where and when the errors were read, or are asked for.

    Attributes:
        regressors: A row for each, under one hypothesis.
        times: The middle of the time that each row is the mean of.
        spans: The length of that time.
        jumped: The variance of all sudden changes of the plant up to each row.
    """

    regressors: Array
    times: Array
    spans: Array
    jumped: Array


class Records:
    """Rows in the order of time. Once there are too many, the most alike become their means.

    A long rest thus shrinks to a few rows, and an experiment keeps its detail.

    Attributes:
        regressors: By row, hypothesis and column.
        errors: The plant's reading minus the model's.
        starts: The time of each row's first sample, and `ends` that of its last.
        counts: The samples in each row.
        jumps: The variance of a sudden change of the plant just before each row.
        spikes: The variance by which a row is noisier than the others.
        doubts: The same, where it was stated with the row and is not fitted.
    """

    remembered = ("regressors", "errors", "starts", "ends", "counts", "jumps", "spikes", "doubts")

    def __init__(self, shape: tuple[int, int], most: int) -> None:
        self._most = most
        self.regressors: Array = np.empty((0, *shape))
        self.errors, self.starts, self.ends = np.empty((3, 0))
        self.counts, self.jumps, self.spikes, self.doubts = np.empty((4, 0))

    def __len__(self) -> int:
        return len(self.errors)

    def rows(self, hypothesis: int, chosen: slice = slice(None)) -> Rows:
        starts, ends, jumped = self.starts[chosen], self.ends[chosen], self.jumps.cumsum()[chosen]
        return Rows(self.regressors[chosen, hypothesis], (starts + ends) / 2, ends - starts, jumped)

    def add(self, regressors: Array, error: float, time: float, doubt: float = 0.0) -> None:
        regressors = np.broadcast_to(regressors, self.regressors.shape[1:])
        row = regressors, error, time, time, 1.0, 0.0, 0.0, doubt
        for name, value in zip(self.remembered, row, strict=True):
            setattr(self, name, np.concatenate([getattr(self, name), [value]]))

    def thin(self) -> bool:
        """Merge some rows if there are too many. Returns whether it did."""
        if len(self) < self._most:
            return False
        while len(self) > self._most - defaults.MERGED_AT_ONCE:
            self._merge(int(self._losses()[:-_RECENT].argmin()))
        return True

    def _losses(self) -> Array:
        """What merging each row with the next would lose: Ward's criterion, less for old rows."""
        steps = self.regressors[1:] - self.regressors[:-1]
        apart = np.einsum("rhc,rhc->r", steps, steps) / steps.shape[1]
        noisier = self.spikes + self.doubts
        sudden = self.jumps[1:] + noisier[1:] + noisier[:-1]
        weights = 1 / (1 / self.counts[1:] + 1 / self.counts[:-1])
        ages = self.ends[-1] - self.ends[1:]
        blurred = (_BLUR * (self.ends[1:] - self.starts[:-1]) / 2 / (1 + ages)) ** 2
        return np.asarray(weights * (apart + sudden + blurred) / (1 + ages / _MEMORY))

    def _merge(self, row: int) -> None:
        pair = slice(row, row + 2)
        first, second = shares = self.counts[pair] / self.counts[pair].sum()
        for mean in (self.regressors, self.errors):
            mean[row] = first * mean[row] + second * mean[row + 1]
        self.ends[row] = self.ends[row + 1]
        self.spikes[row] = shares**2 @ self.spikes[pair] + self.jumps[row + 1] / 4
        self.doubts[row] = shares**2 @ self.doubts[pair]
        self.counts[row] = self.counts[pair].sum()
        self.jumps[row + 2] += self.jumps[row + 1]
        kept = np.arange(len(self)) != row + 1
        for name in self.remembered:
            setattr(self, name, getattr(self, name)[kept])
