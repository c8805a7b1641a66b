"""A bounded record of one output's errors, which keeps what was informative however old."""

import numpy as np

from pymamodels.checks import Array

# The newest rows stay apart, so that a jump can be told from an outlier.
_RECENT = 4
# A gap in time as long as the rows' age counts like this distance, since it would blur a drift.
_BLUR = 0.05
# At this age, in time constants, a row's detail is worth half.
_MEMORY = 100.0


class Records:
    """Rows in the order of time. Once there are too many, the two most alike become their mean.

    A long rest thus shrinks to a few rows, and an experiment keeps its detail.

    Attributes:
        regressors: By row, hypothesis and column.
        errors: The plant's reading minus the model's.
        times: In time constants.
        counts: The samples in each row.
        jumps: The variance of a sudden change of the plant just before each row.
        spikes: The variance by which a row is noisier than the others.
    """

    remembered = ("regressors", "errors", "times", "counts", "jumps", "spikes")

    def __init__(self, shape: tuple[int, ...], most: int) -> None:
        self._most = most
        self.regressors: Array = np.empty((0, *shape))
        self.errors, self.times, self.counts, self.jumps, self.spikes = np.empty((5, 0))

    def __len__(self) -> int:
        return len(self.errors)

    def add(self, regressors: Array, error: float, time: float, count: float = 1.0) -> None:
        row = regressors, error, time, count, 0.0, 0.0
        for name, value in zip(self.remembered, row, strict=True):
            setattr(self, name, np.concatenate([getattr(self, name), [value]]))
        if len(self) > self._most:
            self._merge(int(self._losses()[:-_RECENT].argmin()))

    def _losses(self) -> Array:
        """What merging each row with the next would lose: Ward's criterion, less for old rows."""
        steps = np.diff(self.regressors, axis=0)
        apart = np.einsum("rhc,rhc->r", steps, steps) / steps.shape[1]
        sudden = self.jumps[1:] + self.spikes[1:] + self.spikes[:-1]
        weights = 1 / (1 / self.counts[1:] + 1 / self.counts[:-1])
        ages = self.times[-1] - self.times[1:]
        blurred = (_BLUR * np.diff(self.times) / (1 + ages)) ** 2
        return np.asarray(weights * (apart + sudden + blurred) / (1 + ages / _MEMORY))

    def _merge(self, row: int) -> None:
        pair = slice(row, row + 2)
        first, second = shares = self.counts[pair] / self.counts[pair].sum()
        for mean in (self.regressors, self.errors, self.times):
            mean[row] = first * mean[row] + second * mean[row + 1]
        self.spikes[row] = shares**2 @ self.spikes[pair] + self.jumps[row + 1] / 4
        self.counts[row] = self.counts[pair].sum()
        self.jumps[row + 2] += self.jumps[row + 1]
        kept = np.arange(len(self)) != row + 1
        for name in self.remembered:
            setattr(self, name, getattr(self, name)[kept])
