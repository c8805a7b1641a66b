"""The small square waves that keep the gradients observable."""

import numpy as np

from pymamodels.checks import Array

# In time constants. Short holds show the dynamics, long ones the steady state.
_SHORTEST_HOLD, _LONGEST_HOLD = 0.5, 3.0
_BOLDNESS = 0.35


class Excitation:
    """An independent square wave with random holds for each input, in shares of its range."""

    remembered = ("_generator", "_signs", "_samples_left")

    def __init__(self, smallest: Array, largest: Array, time_constant: float, seed: int) -> None:
        self.smallest, self.largest, self.time_constant = smallest, largest, time_constant
        self._generator = np.random.default_rng(seed)
        self._signs, self._samples_left = np.ones(len(largest)), np.zeros(len(largest))

    def amplitudes(self, gradient: Array, uncertainty: Array) -> Array:
        """Sizes that cost about as much as the uncertainty of the cost's scaled gradient does.

        Near a free optimum both losses are quadratic, and the amplitude follows the uncertainty.
        Against a bound or a limit a step loses `gradient` at once, so less is worth it.
        """
        worth = uncertainty**2 / np.maximum(np.hypot(uncertainty, gradient), 1e-12)
        return np.minimum(np.maximum(_BOLDNESS * worth, self.smallest), self.largest)

    def next_signs(self) -> Array:
        holds = self._generator.uniform(_SHORTEST_HOLD, _LONGEST_HOLD, len(self._signs))
        is_due = self._samples_left <= 1
        self._signs = np.where(is_due, -self._signs, self._signs)
        self._samples_left = np.where(is_due, holds * self.time_constant, self._samples_left - 1)
        return self._signs
