"""How far the inputs may go, and where they go in order to learn."""

import numpy as np
from scipy.optimize import nnls

from pymamodels.checks import Array
from pymamodels.mismatch import defaults


class TrustRegion:
    """A box about the inputs whose effect has been seen. It grows as predictions come true.

    Args:
        step_limit: The largest radius for a target, as a share of each input's range.
        ranges: Of the inputs.

    Attributes:
        centre: The inputs, lagged by the plant's response time.
        radius: As a share of the ranges. It may grow beyond `step_limit`, up to 1.
        least: The first radius.
    """

    remembered = ("centre", "radius")

    def __init__(self, step_limit: float, ranges: Array) -> None:
        self._step_limit, self._ranges = step_limit, ranges
        self.centre: Array | None = None
        self.radius = self.least = defaults.FIRST_STEP * step_limit

    @property
    def slowness(self) -> float:
        """How many times as long a way takes as it does at the largest radius."""
        return max(self._step_limit / self.radius, 1.0)

    def follow(self, inputs: Array, share: float, innovation: float) -> None:
        """Take in a reading, for which this share of the way to `inputs` has had its effect.

        The radius doubles for each radius that the centre travels, and a surprise halves it.
        """
        before = inputs if self.centre is None else self.centre
        self.centre = before + share * (inputs - before)
        travel = float(np.abs((self.centre - before) / self._ranges).max())
        grown = self.radius / 2 if innovation > defaults.SURPRISING else self.radius + travel
        self.radius = float(np.clip(grown, self.least, 1.0))

    def allow_for(self, unforeseen: float) -> None:
        """Shrink while an output may stray from the plan by more than a step moves it."""
        if unforeseen > 1:
            self.radius = min(self.radius, max(self._step_limit / unforeseen, self.least))

    def reach(self, is_limited: bool = True) -> Array:
        """The radius in the inputs' own units, within `step_limit` or not."""
        return min(self.radius, self._step_limit if is_limited else 1.0) * self._ranges

    def box(self, inputs: Array) -> tuple[Array, Array]:
        """The lowest and the highest inputs to go to from these, which is at most a radius."""
        assert self.centre is not None
        reach = self.reach()
        lower, upper = np.clip(
            [self.centre - reach, self.centre + reach], inputs - reach, inputs + reach
        )
        return lower, upper


class Draws:
    """Errors that the slopes of the cost may well have: the sampling of Thompson (1933).

    Every second draw is the opposite of the one before, so each pair looks both ways.

    Args:
        starts: Each input's first place in its range. The draws go by these, so that neither the
            inputs' names nor their order changes them.
        seed: Seeds them.
    """

    remembered = ("_generator", "_normal", "_is_first")

    def __init__(self, starts: Array, seed: int) -> None:
        self._ranks = np.argsort(np.argsort(starts.round(9), kind="stable"))
        self._generator = np.random.default_rng(seed)
        self._normal: Array = np.zeros(len(starts))
        self._is_first = False

    def renew(self) -> None:
        """Go on to the next draw."""
        self._is_first, self._normal = not self._is_first, -self._normal
        if self._is_first:
            self._normal = self._generator.standard_normal(len(self._ranks))[self._ranks]

    def error(self, covariance: Array) -> Array:
        """The present draw under this covariance, so that it shrinks as the slopes get known."""
        variances, axes = np.linalg.eigh(covariance)
        return np.asarray(axes * np.sqrt(variances.clip(0)) @ axes.T @ self._normal)


def multipliers(gradient: Array, normals: Array) -> Array:
    """The prices, none negative, at which the active constraints best balance the gradient."""
    if not len(normals):
        return np.zeros(0)
    return np.asarray(nnls(normals.T, -gradient, maxiter=50 * len(normals))[0])
