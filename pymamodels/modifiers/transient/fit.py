"""A Gaussian process for one output's error, under one hypothesis about dead time and lag."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pymamodels.checks import Array
from pymamodels.modifiers.transient.records import Records
from pymamodels.modifiers.transient.responses import INPUTS, MODEL, OUTPUT_DYNAMICS, START

# The error is a sum of these parts. Each has a usual size, in the output's scale; the logarithm of
# the factor by which its size may well differ; and whether it grows as the model's scale is wrong.
_PARTS = {
    "slopes": (0.2, 0.7, True),
    "gain": (0.25, 0.7, False),
    "bends": (0.2, 1.0, True),
    "tight bends": (0.015, 1.2, True),
    "ripples": (0.001, 1.5, True),
    "varying gain": (0.1, 1.2, False),
    "drift": (1e-3, 2.0, True),
    "trend": (1e-3, 2.5, True),
    # The rest vanishes once the plant rests.
    "start": (0.3, 1.5, True),
    "output dynamics": (0.3, 1.0, False),
    "input dynamics": (0.07, 1.2, True),
    "upsets": (3e-4, 2.0, True),
    "misfit in motion": (0.02, 1.5, True),
    "noise": (2e-3, 2.0, True),
}
USUAL_SIZES, _LATITUDE, _GROWS = np.array(list(_PARTS.values())).T
_LASTING = list(_PARTS).index("start")
# The prior covariance of the variances' logarithms, in which the parts that grow do so together.
_PRIOR = np.diag((2 * _LATITUDE) ** 2) + 2.0**2 * np.outer(_GROWS, _GROWS)
_PRIOR_PRECISION = np.linalg.inv(_PRIOR)
# The lengths of bends and ripples in input ranges, and of drift and trend in time constants.
_BEND, _TIGHT_BEND, _RIPPLE = 1.0, 0.4, 0.15
_DRIFT_TIME, _TREND_TIME = 200.0, 40.0
# A plant that starts away from rest shows modes that the inputs hardly stir. Per time constant.
_START_RATES = np.array([0.75, 1.5, 3.0, 6.0])
_BIAS, _QUIETEST = 3.0, 2e-5
_LARGEST_RESIZING = 3.0
SUDDEN = 4.5
"""A surprise of this many standard deviations is a spike, or a jump of the plant."""


class Fit:
    """Quantities are deviations from the start, in units of their scales.

    Attributes:
        variances: Of each part of the error.
        surprise: That of the newest row, in standard deviations.
    """

    def __init__(self, records: Records, hypothesis: int, inputs: int, variances: Array) -> None:
        self._records, self._inputs, self.variances = records, inputs, variances
        self._rows = rows = records.regressors[:, hypothesis]
        gaps, passing = np.abs(records.times[:, None] - records.times), rows[:, INPUTS + inputs :]
        lasting, self._change = self._lasting_parts(rows, rows, gaps)
        fading, motion = np.exp(-gaps), np.linalg.norm(passing, axis=1)
        start = np.hstack([rows[:, START], np.exp(-np.outer(records.times, _START_RATES))])
        dynamics = (each @ each.T for each in (start, rows[:, OUTPUT_DYNAMICS], passing))
        noises = fading, fading * motion * motion[:, None], np.diag(1 / records.counts)
        self._parts = np.array([*lasting, *dynamics, *noises])
        self._factorize()

    @property
    def noise(self) -> float:
        return float(np.sqrt(self.variances[-1]))

    def predict(self, rows: Array, time: float) -> tuple[Array, Array]:
        """The mean and the covariance of the errors at `rows`, which are those of a rest."""
        records, size = self._records, len(self._records)
        gaps = np.append(time - records.times, np.zeros(len(rows)))
        parts, change = self._lasting_parts(rows, np.vstack([self._rows, rows]), gaps)
        jumped = np.append(records.jumps, np.zeros(len(rows))).cumsum()
        total = _BIAS**2 + jumped * change
        for variance, part in zip(self.variances[:_LASTING], parts, strict=True):
            total += variance * part
        whitened = self._whiten(total[:, :size].T)
        return self._whitened @ whitened, total[:, size:] - whitened.T @ whitened

    def evidence(self) -> float:
        """The logarithm of the probability of the errors and of the parts' sizes."""
        unusual = np.log(self.variances / USUAL_SIZES**2)
        squares = self._whitened @ self._whitened + unusual @ _PRIOR_PRECISION @ unusual
        return float(-squares / 2 - np.log(np.diag(self._root)).sum())

    def resize(self) -> float:
        """One Newton step towards the most probable sizes. Returns the evidence that it gains."""
        (precision, pulls), before, old = self._precision, self.evidence(), self.variances
        explained = old[:, None] * (self._parts @ pulls)
        expected = old * (self._parts.reshape(len(old), -1) @ precision.ravel())
        slope = (explained @ pulls - expected) / 2
        # The average information of Gilmour, Thompson and Cullis (1995).
        information = explained @ precision @ explained.T / 2 + np.diag(np.abs(slope) / 2)
        slope -= _PRIOR_PRECISION @ np.log(old / USUAL_SIZES**2)
        step = np.linalg.solve(information + _PRIOR_PRECISION, slope)
        step /= max(1.0, np.abs(step).max() / _LARGEST_RESIZING)
        for share in (1.0, 0.3, 0.0):
            self.variances = old * np.exp(share * step)
            self._factorize()
            if self.evidence() >= before:
                break
        return self.evidence() - before

    def mark_sudden_changes(self) -> bool:
        """Size the jumps and spikes again, and add the likeliest new one. Says if there are any."""
        records, (precision, pulls) = self._records, self._precision

        def after_each_row(matrix: Array) -> Array:
            return np.diag((matrix * self._change)[::-1, ::-1].cumsum(0).cumsum(1))[::-1]

        found = np.array([pulls**2, after_each_row(np.outer(pulls, pulls))])
        expected = np.maximum([np.diag(precision), after_each_row(precision)], 1e-300)
        old = np.array([records.spikes, records.jumps])
        # Tipping and Faul (2003): the score and the best variance, as if it were not there yet.
        free = np.maximum(1 - old * expected, 1e-9)
        scores = found / (expected * free)
        # One odd reading is a spike until the next one confirms it.
        scores[1, [0, -1]] = 0.0
        is_kept = old > 0
        is_kept.flat[np.where(is_kept, 0.0, scores).argmax()] = True
        new = np.where(is_kept & (scores > SUDDEN**2), (scores - 1) * free / expected, 0.0)
        records.spikes, records.jumps = new
        return bool(old.any() or new.any())

    def _lasting_parts(self, left: Array, right: Array, gaps: Array) -> tuple[list[Array], Array]:
        """Their covariances between two sets of rows, and that of a change of the plant."""
        here, there = (each[:, INPUTS : INPUTS + self._inputs] for each in (left, right))
        slopes, gain = here @ there.T, left[:, MODEL, None] * right[:, MODEL]
        nearness = slopes - ((here**2).sum(axis=1)[:, None] + (there**2).sum(axis=1)) / 2
        bends = [np.exp(nearness / length**2) for length in (_BEND, _TIGHT_BEND, _RIPPLE)]
        # A change shifts the error, and tilts and bends it.
        change = bends[0] + gain
        drift, trend = np.exp(gaps / -_DRIFT_TIME), np.exp(gaps**2 / (-2 * _TREND_TIME**2))
        return [slopes, gain, *bends, gain * bends[0], drift * change, trend * change], change

    def _factorize(self) -> None:
        records, size = self._records, len(self._records)
        parts = self._parts.reshape(len(_PARTS), size**2)
        total = _BIAS**2 + (self.variances @ parts).reshape(size, size)
        if records.jumps.any():
            jumped = records.jumps.cumsum()
            total += np.minimum.outer(jumped, jumped) * self._change
        # Rounding errors grow with the largest entry, and must not make the matrix indefinite.
        total.flat[:: size + 1] += records.spikes + _QUIETEST**2 + 1e-12 * total.max(initial=0)
        self._root = np.linalg.cholesky(total)
        self._whitened = self._whiten(records.errors)
        self.surprise = float(self._whitened[-1]) if size else 0.0
        vars(self).pop("_precision", None)

    def _whiten(self, values: Array) -> Array:
        return np.asarray(lapack.dtrtrs(self._root, values, lower=1)[0]) if len(values) else values

    @cached_property
    def _precision(self) -> tuple[Array, Array]:
        """The inverse of the rows' covariance, and its product with the errors."""
        inverse = lapack.dtrtri(self._root, lower=1)[0]
        return inverse.T @ inverse, inverse.T @ self._whitened
