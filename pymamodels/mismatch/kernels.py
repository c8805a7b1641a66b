"""The prior: the covariance of each part of an output's error between two sets of rows."""

import numpy as np

from pymamodels.checks import Array
from pymamodels.mismatch import defaults
from pymamodels.mismatch.records import Rows
from pymamodels.mismatch.responses import DRIVERS, MODEL, OUTPUT_DYNAMICS, START


def parts(left: Rows, right: Rows) -> tuple[Array, Array]:
    """The covariances for variances of 1, by [part, left, right], of all `PARTS` but the noise.

    The second result is that of a change of the plant, which shifts, tilts and bends the error.
    """
    one, other = left.regressors, right.regressors
    count = (one.shape[1] - DRIVERS) // (1 + defaults.LAGUERRE_ORDERS)
    lagged = slice(DRIVERS, DRIVERS + count)
    here, there = one[:, lagged], other[:, lagged]
    moves, other_moves = one[:, lagged.stop :], other[:, lagged.stop :]
    found = np.empty((len(defaults.PARTS) - 1, len(one), len(other)))
    slopes, gain, bends, tight, varying, drift, trend, slow, fast, *transient = found
    slopes[:], gain[:] = here @ there.T, one[:, MODEL, None] * other[:, MODEL]
    nearness = slopes - (_squares(here)[:, None] + _squares(there)) / 2
    bends[:], tight[:] = (
        np.exp(nearness / defaults.BEND**2),
        np.exp(nearness / defaults.TIGHT_BEND**2),
    )
    varying[:], change = gain * bends, bends + gain
    gaps = np.abs(left.times[:, None] - right.times)
    drift[:] = change * np.exp(gaps / -defaults.DRIFT_TIME)
    trend[:] = change * np.exp(gaps**2 / (-2 * defaults.TREND_TIME**2))
    # A slow disturbance reaches the output through the plant's own lag, which makes it smooth.
    time = defaults.WANDER_TIME
    fast[:] = _fading(gaps, left.spans, right.spans, 1.0)
    slow[:] = (time * _fading(gaps, left.spans, right.spans, time) - fast) / (time - 1)
    for part, chosen in zip(transient, (START, OUTPUT_DYNAMICS), strict=False):
        part[:] = one[:, chosen] @ other[:, chosen].T
    weights = defaults.ORDER_FADING ** np.arange(defaults.LAGUERRE_ORDERS).repeat(count)
    speeds = (moves**2 @ weights)[:, None] * (other_moves**2 @ weights)
    transient[2][:], transient[3][:] = moves * weights @ other_moves.T, fast * np.sqrt(speeds)
    return found, change


def covariance(variances: Array, left: Rows, right: Rows) -> Array:
    """That of the error without its noise, given the `variances` of all parts."""
    return total(variances, *parts(left, right), left, right)


def total(variances: Array, found: Array, change: Array, left: Rows, right: Rows) -> Array:
    """The same, from the results of `parts`."""
    summed = (variances[:-1] @ found.reshape(len(found), -1)).reshape(change.shape)
    jumps = np.minimum(left.jumped[:, None], right.jumped) * change
    return np.asarray(defaults.BIAS**2 + summed + jumps)


def _squares(rows: Array) -> Array:
    return np.asarray((rows * rows).sum(axis=1))


def _fading(gaps: Array, spans: Array, other_spans: Array, time: float) -> Array:
    """The covariance of a first-order process's means over spans that are equal or lie apart."""
    one, other = spans[:, None] / time + 1e-7, other_spans / time + 1e-7
    between = np.exp(np.minimum((one + other) / 2 - gaps / time, 0.0))
    apart = between * (np.expm1(-one) / one) * (np.expm1(-other) / other)
    within = np.where(one < 1e-3, 1 - one / 3, 2 * (one + np.expm1(-one)) / one**2)
    return np.where(gaps > 0, apart, within)
