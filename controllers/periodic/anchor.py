"""Damp the planned orbit, because first-order modifiers know nothing of the plant's curvature."""

import math

import numpy as np

from pymamodels.checks import Array

# In units of the process's scales.
_LIGHTEST, _HEAVIEST = 0.05, 20.0
_STIFFENING, _EASING = 2.5, 1.3
_SWING = -0.7  # The share of its last change that the orbit repeats.
_AT_REST = 1e-5


class Anchor:
    """Follows the planned orbit at the plant's pace. Its pull vanishes once the orbit rests.

    The weight grows while the orbit swings back and forth, and falls while it does not.
    """

    remembered = (
        "inputs",
        "states",
        "weight",
        "_samples",
        "_swings",
        "_last_inputs",
        "_last_change",
    )

    def __init__(self, period: int, pace: float, ranges: Array) -> None:
        self._gain, self._ranges = 1 - math.exp(-pace * period), ranges
        self._interval = period * math.ceil(0.3 / (pace * period))
        self.inputs: Array = np.zeros((period, len(ranges)))
        self.states: Array = np.zeros(0)
        self.weight, self._samples, self._swings = 0.0, 0, 0
        self._last_inputs = self._last_change = np.zeros_like(self.inputs)

    def follow(self, phase: int, inputs: Array, states: Array) -> None:
        """Take in the plan: its inputs at all phases, and its states at phase 0."""
        if self._samples < len(inputs):
            # Until a whole period has been seen, the plan still lacks some of its prices.
            self.inputs, self.states, self._last_inputs = inputs, states, inputs.copy()
        self._samples += 1
        self.inputs[phase] += self._gain * (inputs[phase] - self.inputs[phase])
        self.states = self.states + self._gain / len(inputs) * (states - self.states)
        if self._samples == len(inputs):
            self.weight = _LIGHTEST
        elif self._samples % self._interval == 0:
            self._adapt(inputs)

    def _adapt(self, inputs: Array) -> None:
        change, last = (inputs - self._last_inputs) / self._ranges, self._last_change
        self._last_inputs, self._last_change = inputs.copy(), change
        if np.abs(last).max() < _AT_REST:
            return
        kept = float(np.sum(change * last) / np.sum(last**2))
        # Noise reverses the orbit's change too, but seldom twice in a row.
        self._swings = self._swings + 1 if kept < _SWING else 0
        if self._swings >= 2:
            self.weight = min(self.weight * _STIFFENING, _HEAVIEST)
        elif kept > _SWING / 2:
            self.weight = max(self.weight / _EASING, _LIGHTEST)
