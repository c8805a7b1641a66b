"""Random square waves, one for each input."""

import numpy as np

from pymamodels.checks import Array


class Waves:
    """Independent signs, each held for a random time between `shortest` and `longest`."""

    remembered = ("_generator", "_signs", "_time_left")

    def __init__(self, count: int, shortest: float, longest: float, seed: int) -> None:
        self._holds = shortest, longest
        self._generator = np.random.default_rng(seed)
        self._signs = self._generator.choice([-1.0, 1.0], count)
        self._time_left: Array = self._generator.uniform(shortest / 2, longest / 2, count)

    def advance(self, time: float) -> Array:
        """The signs for the next span of `time`."""
        holds = self._generator.uniform(*self._holds, len(self._signs))
        is_due = self._time_left <= 0
        self._signs = np.where(is_due, -self._signs, self._signs)
        self._time_left = np.where(is_due, holds, self._time_left) - time
        return self._signs
