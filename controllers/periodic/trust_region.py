"""Keep the moves near inputs that the plant has had, until the model's predictions come true."""

import numpy as np

from pymamodels.checks import Array

_FIRST_RADIUS = 0.03  # As a share of the input ranges.
_COMES_TRUE = 0.25  # The largest error of a prediction, as a share of the change that it foresaw.
_DEVIATIONS = 3.0


class TrustRegion:
    """The box around all inputs so far, widened by a radius.

    An orbit returns to its inputs, so only a move beyond them is a step into the unknown. As in
    the trust-region methods of Conn, Gould and Toint (2000), the radius doubles after a step to
    the edge whose prediction came true, and halves after one whose prediction did not.
    """

    remembered = ("radius", "_visited", "_outputs", "_is_at_edge")

    def __init__(self, ranges: Array) -> None:
        self.radius, self._ranges = _FIRST_RADIUS, ranges
        self._visited: Array | None = None
        self._outputs: Array | None = None
        self._is_at_edge = False

    def learn(self, outputs: Array, predicted: Array, noise: Array, scales: Array) -> None:
        """Take in a sample's outputs, their prediction, and the standard deviations of noise."""
        before, self._outputs = self._outputs, outputs
        if before is None or not self._is_at_edge or np.isnan(outputs - before).all():
            return
        errors = np.maximum(np.abs(outputs - predicted) - _DEVIATIONS * noise, 0.0)
        foreseen = np.nanmax(np.abs(predicted - before) / scales)
        comes_true = np.nanmax(errors / scales) <= _COMES_TRUE * foreseen
        self.radius = (
            min(2 * self.radius, 1.0) if comes_true else max(self.radius / 2, _FIRST_RADIUS)
        )

    def limit(self, inputs: Array, plan: Array) -> Array:
        """Each row of `plan`, as far on the way from the present `inputs` as the region goes."""
        visited = np.vstack([inputs, inputs if self._visited is None else self._visited])
        self._visited = np.array([visited.min(axis=0), visited.max(axis=0)])
        reach = self.radius * self._ranges
        inside = np.clip(plan, self._visited[0] - reach, self._visited[1] + reach)
        is_cut = inside != plan
        self._is_at_edge = bool(is_cut[0].any())
        shares = np.divide(inside - inputs, plan - inputs, out=np.ones_like(plan), where=is_cut)
        return np.asarray(plan - (1 - shares.min(axis=1, keepdims=True)) * (plan - inputs))
