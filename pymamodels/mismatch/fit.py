"""Inference under one hypothesis about dead time and lag: Rasmussen and Williams (2006), 2.2."""

import numpy as np
from scipy.linalg import lapack

from pymamodels.checks import Array
from pymamodels.mismatch import defaults, kernels
from pymamodels.mismatch.records import Records, Rows

USUAL_SIZES, _LATITUDES, _GROWS = np.array(list(defaults.PARTS.values()), float).T
# The prior covariance of the variances' logarithms, in which the parts that grow do so together.
_COMMON = (2 * defaults.COMMON_LATITUDE) ** 2
_PRIOR = np.diag((2 * _LATITUDES) ** 2) + _COMMON * np.outer(_GROWS, _GROWS)
_PRIOR_PRECISION = np.linalg.inv(_PRIOR)
FIRST_ALLOWANCE = float(np.exp(_COMMON / 2))
"""The mean of the common factor on the variances over its likeliest value, before any reading."""


class Fit:
    """The Gaussian process for given sizes of the parts. It takes further rows one at a time.

    Args:
        records: The errors.
        hypothesis: Whose regressors to use.
        variances: Of the parts.
        at_once: So many rows are factorized together. A run that resumes then repeats every digit.

    Attributes:
        innovation: That of the newest row, in standard deviations.
    """

    def __init__(self, records: Records, hypothesis: int, variances: Array, at_once: int) -> None:
        self._records, self._hypothesis, self._variances = records, hypothesis, variances
        self._rows = rows = records.rows(hypothesis, slice(at_once))
        signal = kernels.covariance(variances, rows, rows)
        self._inverse_root = _inverse_root(signal, _noise(records, variances)[:at_once])
        self._whitened = self._inverse_root @ records.errors[:at_once]
        self.catch_up()

    @property
    def innovation(self) -> float:
        return float(self._whitened[-1]) if len(self._whitened) else 0.0

    def catch_up(self) -> None:
        """Take in the rows that were added to the records."""
        records = self._records
        for size in range(len(self._whitened), len(records)):
            self._rows = rows = records.rows(self._hypothesis, slice(size + 1))
            newest = Rows(*(column[size:] for column in rows))
            shared = kernels.covariance(self._variances, newest, rows)[0]
            known, noise = self._inverse_root @ shared[:-1], _noise(records, self._variances)[size]
            deviation = np.sqrt(max(shared[-1] - known @ known, 0.0) + noise + _rounding(shared))
            grown = np.zeros((size + 1, size + 1))
            grown[:size, :size] = self._inverse_root
            grown[size] = np.append(-known @ self._inverse_root, 1.0) / deviation
            innovation = (records.errors[size] - known @ self._whitened) / deviation
            self._inverse_root, self._whitened = grown, np.append(self._whitened, innovation)

    def predict(self, asked: Rows, joint: int) -> tuple[Array, Array]:
        """The means of the errors at these rows, and the covariance of the first `joint`."""
        size, pairs = len(self._whitened), zip(self._rows, asked, strict=True)
        both = Rows(*(np.concatenate([known, new[:joint]]) for known, new in pairs))
        shared = kernels.covariance(self._variances, asked, both)
        whitened = shared[:, :size] @ self._inverse_root.T
        return whitened @ self._whitened, shared[:joint, size:] - whitened[:joint] @ whitened[
            :joint
        ].T

    def mark_sudden_changes(self) -> bool:
        """Size the jumps and spikes again, and add the likeliest new one. Says if there are any.

        Each gets the variance that makes the errors most probable: Tipping and Faul (2003).
        """
        records, change = self._records, kernels.parts(self._rows, self._rows)[1]
        precision = self._inverse_root.T @ self._inverse_root
        pulls = self._whitened @ self._inverse_root

        def after_each_row(matrix: Array) -> Array:
            return np.diag((matrix * change)[::-1, ::-1].cumsum(0).cumsum(1))[::-1]

        found = np.array([pulls**2, after_each_row(np.outer(pulls, pulls))])
        expected = np.array([np.diag(precision), after_each_row(precision)])
        # Where rounding leaves nothing to expect, any find would count as an infinite jump.
        found, expected = np.where(expected > 0, found, 0.0), np.where(expected > 0, expected, 1.0)
        old = np.array([records.spikes, records.jumps])
        free = np.maximum(1 - old * expected, 1e-9)  # As if each were not there yet.
        scores = found / (expected * free)
        # One odd reading is a spike until the next one confirms it.
        scores[1, [0, -1]] = 0.0
        is_kept = old > 0
        is_kept.flat[np.where(is_kept, 0.0, scores).argmax()] = True
        new = np.where(is_kept & (scores > defaults.SUDDEN**2), (scores - 1) * free / expected, 0.0)
        records.spikes, records.jumps = new
        return bool(old.any() or new.any())


class Sizing:
    """Finds the most probable sizes of the parts.

    Args:
        records: The errors.
        hypothesis: Whose regressors to use.
        variances: Of the parts, to start from.
        is_noise_known: Whether the noise stays as it is.

    Attributes:
        evidence: The logarithm of the probability of the errors and of the sizes.
        allowances: The posterior means of the slopes' variance and of the noise's, over their most
            probable values.
    """

    def __init__(
        self, records: Records, hypothesis: int, variances: Array, is_noise_known: bool
    ) -> None:
        self._records, self._rows = records, records.rows(hypothesis)
        self._parts, self._change = kernels.parts(self._rows, self._rows)
        self._free = slice(-1 if is_noise_known else None)
        self.allowances: Array = np.full(2, FIRST_ALLOWANCE)
        self.other_start: Array | None = None
        self._try(variances)
        for _ in range(defaults.NEWTON_STEPS):
            if self._improve() < defaults.WORTH_A_STEP:
                break

    def _try(self, variances: Array) -> None:
        signal = kernels.total(variances, self._parts, self._change, self._rows, self._rows)
        self._inverse_root = root = _inverse_root(signal, _noise(self._records, variances))
        self.variances, self._whitened = variances, root @ self._records.errors
        self._unusual = np.log(variances / USUAL_SIZES**2)
        self._unusual[len(variances[self._free]) :] = 0.0
        squares = self._whitened @ self._whitened + self._unusual @ _PRIOR_PRECISION @ self._unusual
        self.evidence = float(np.log(np.diag(root)).sum() - squares / 2)

    def _improve(self) -> float:
        """One Newton step, with the average information of Gilmour, Thompson and Cullis (1995).

        Returns the evidence that it gains.
        """
        root, old, before, free = self._inverse_root, self.variances, self.evidence, self._free
        precision, pulls, shares = root.T @ root, self._whitened @ root, 1 / self._records.counts
        explained = old[:, None] * np.vstack([self._parts @ pulls, shares * pulls])
        traces = self._parts.reshape(len(self._parts), -1) @ precision.ravel()
        slope = (explained @ pulls - old * np.append(traces, shares @ np.diag(precision))) / 2
        information = explained @ precision @ explained.T / 2
        self.other_start = _leap(old, slope[free], np.diag(information)[free])
        information += np.diag(np.abs(slope) / 2)
        spread = np.linalg.inv((information + _PRIOR_PRECISION)[free, free])
        self.allowances = np.exp(np.diag(spread)[[0, -1]] / 2).clip(max=FIRST_ALLOWANCE)
        step = np.zeros(len(old))
        step[free] = spread @ (slope - _PRIOR_PRECISION @ self._unusual)[free]
        step /= max(1.0, np.abs(step).max() / defaults.LARGEST_STEP)
        for share in (1.0, 0.3, 0.0):
            self._try(old * np.exp(share * step))
            if self.evidence >= before:
                break
        return self.evidence - before


def _leap(variances: Array, slope: Array, information: Array) -> Array | None:
    """Sizes with one part far larger, if the errors speak for it.

    By its logarithm a small part has no slope to follow, so this step is in the variance itself.
    """
    growth = slope / (information + 1e-300)
    gains = np.where(growth > np.exp(defaults.LARGEST_STEP), growth * slope / 2, 0.0)
    if gains.max() < defaults.WORTH_A_STEP:
        return None
    return (
        np.where(np.arange(len(variances)) == gains.argmax(), growth[gains.argmax()], 1) * variances
    )


def _noise(records: Records, variances: Array) -> Array:
    further = records.spikes + records.doubts + defaults.QUIETEST**2
    return np.asarray(variances[-1] / records.counts + further)


def _rounding(covariances: Array) -> float:
    """Rounding errors grow with the largest entry, and must not make a matrix indefinite."""
    return 1e-12 * float(covariances.max(initial=0.0))


def _inverse_root(signal: Array, noise: Array) -> Array:
    """The inverse of the lower Cholesky factor of their sum."""
    if not len(signal):
        return signal
    root = np.linalg.cholesky(signal + np.diag(noise + _rounding(signal)))
    return np.asarray(lapack.dtrtri(root, lower=1)[0])
