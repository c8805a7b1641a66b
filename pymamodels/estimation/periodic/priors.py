"""How large each kind of weight may be, chosen by the marginal likelihood.

A filter that allows every shape at full size fits noise, and the orbit then zigzags. One that
starts them small still gathers all that the data say of them, so a prior can be replaced later.
"""

import numpy as np
from numpy.typing import NDArray

from pymamodels.checks import Array

# For each of `Shapes.kinds`, the standard deviations to choose from.
# The least harmonic stands for a plant that does not change with time. It must be next to nothing:
# slopes that vary by 1% over the period can shift the orbit by 1% of an input's range.
SIZES = ((0.4,), (0.0005, 0.005, 0.03, 0.2), (0.06, 0.4))
# Checkpoints note these, and would take other ones for an edited setting.
FIRST_SIZES = (0.4, 0.005, 0.06)
_COST_OF_A_STEP = 5.0  # In log probability.


def likeliest_size(kind: int, present: float, means: Array, covariance: Array) -> float:
    """The size under which the data are most probable, from the posterior under `present`."""
    variances, axes = np.linalg.eigh(covariance)
    variances, squares = np.clip(variances, 0.0, present**2), (means @ axes) ** 2

    def cost(step: int) -> float:
        ratio = (SIZES[kind][step] / present) ** 2
        added = (1 / ratio - 1) / present**2
        shrinking = 1 + added * variances
        misfit = squares * added / shrinking + np.log(shrinking * ratio)
        return float(misfit.sum() / 2 + _COST_OF_A_STEP * step)

    return SIZES[kind][min(range(len(SIZES[kind])), key=cost)]


def replace_prior(
    covariance: Array, places: NDArray[np.intp], means: Array, old: float, new: float
) -> Array:
    """Edit `covariance` as if the entries `places` had had the prior size `new` all along.

    That is a measurement of zero, whose precision is negative if the prior widens. Returns the
    change of the whole vector, given the `means` of those entries.
    """
    variances, axes = np.linalg.eigh(covariance[np.ix_(places, places)])
    shared = covariance[:, places] @ axes
    gain = shared / (np.minimum(variances, old**2) + 1 / (new**-2 - old**-2))
    change = gain @ shared.T
    covariance -= (change + change.T) / 2
    return np.asarray(-gain @ (means @ axes))
