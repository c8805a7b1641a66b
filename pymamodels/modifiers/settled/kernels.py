"""The shapes that a residual at rest may have.

Places are scaled so that each input's range is 1. Residuals are in units of how far the model's
output moves across those ranges.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymamodels.checks import Array

USUAL_AMPLITUDE = 0.35
"""The error of a model's gradients, relative to their size. Covariances are per its square."""

# The distance over which the residual's gradient changes, in ranges, each with the size of that
# part beside the one that follows the model's outputs. Smaller sizes end the exploring too soon.
_SHAPES = ((0.25, 0.7), (0.5, 1.4), (1.0, 1.0), (2.5, 1.4))
_CLOSER = ((1.0, 0.2), (0.2, 0.04))  # The factors on those two parts in `closer`.
_OTHER_OUTPUTS = 0.5  # Their joint variance as causes of a residual, beside that of its own output.
_LEAST_RELEVANCE = 0.15  # Of an input that the model says has no effect.


class Sites(NamedTuple):
    """Where a surface is evaluated, with a row each.

    Attributes:
        places: The scaled inputs, and then the scaled measured disturbances.
        modeled: The model's scaled outputs there.
        doubts: How the output changes with each independent error of the fitted constants.
    """

    places: Array
    modeled: Array
    doubts: Array


@dataclass(frozen=True)
class Kernel:
    """The sum of a part that is linear in the model's outputs, and of a squared exponential.

    Much of an error is a wrong gain, which has the model's own shape, however that bends.

    Attributes:
        gains: The size of the residual's slope by each of the model's outputs.
        slopes: That of its further slope along each coordinate.
        is_additive: Whether the coordinates' effects are separate, as those of parallel units are.
    """

    gains: Array
    slopes: Array
    length: float
    is_additive: bool = False

    def __call__(self, left: Sites, right: Sites) -> Array:
        """The covariance, less the terms that the free level absorbs."""
        apart = cdist(left.modeled * self.gains, right.modeled * self.gains, "sqeuclidean")
        return np.asarray(self._smooth(left.places, right.places) - apart / 2)

    def _smooth(self, left: Array, right: Array) -> Array:
        if self.is_additive:
            bends = _bends(left.T.tobytes(), right.T.tobytes(), len(self.slopes), self.length)
            return np.asarray((self.slopes * self.length) ** 2 @ bends).reshape(len(left), -1)
        steepest = self.slopes.max()
        stretch = self.slopes / (steepest * self.length)
        squares = cdist(left * stretch, right * stretch, "sqeuclidean")
        return np.asarray((steepest * self.length) ** 2 * np.expm1(-squares / 2))


@lru_cache(maxsize=2 * len(_SHAPES))
def _bends(left: bytes, right: bytes, width: int, length: float) -> Array:
    """For each coordinate, its own kernel at all pairs of places. All outputs ask for the same."""
    first, second = (np.frombuffer(each).reshape(width, -1) / length for each in (left, right))
    squares = np.square(first[:, :, None] - second[:, None]).reshape(width, -1)
    squares *= -0.5
    return np.asarray(np.expm1(squares, out=squares))


def closer(kernel: Kernel) -> list[Kernel]:
    """That shape with little besides the model's own, and with hardly more than wrong constants."""
    return [replace(kernel, gains=a * kernel.gains, slopes=b * kernel.slopes) for a, b in _CLOSER]


def by_constants(left: Sites, right: Sites) -> Array:
    """The covariance from the constants, which every shape has besides its own."""
    return np.asarray(cdist(left.doubts, right.doubts, "sqeuclidean") / (-2 * USUAL_AMPLITUDE**2))


def kernels_for(sensitivities: Array, output: int, is_telling: Array) -> list[Kernel]:
    """The shapes to choose from: all coordinates alike, or each as much as in the model.

    Args:
        sensitivities: How much the output moves along each coordinate.
        output: Its place.
        is_telling: For each output, 1 if the model's value at rest may enter, and else 0.
    """
    is_own = np.arange(len(is_telling)) == output
    gains = is_telling * np.sqrt(is_own + _OTHER_OUTPUTS / len(is_telling))
    forms = [(np.full(len(sensitivities), 1 / len(sensitivities)), False)]
    if len(sensitivities) > 1 and sensitivities.any():
        shaped = np.maximum(sensitivities, _LEAST_RELEVANCE * sensitivities.max())
        forms += [(shaped / sensitivities.sum(), is_additive) for is_additive in (False, True)]
    return [
        Kernel(gains, slopes * size, length, is_additive)
        for slopes, is_additive in forms
        for length, size in _SHAPES
    ]
