"""A Gaussian process for one output's residual at rest, averaged over its hyperparameters.

Places are scaled so that each input's range is 1. Residuals are in units of how far the model's
output moves across those ranges. The mathematics is in Rasmussen and Williams (2006), chapter 2.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from pymamodels.checks import Array

USUAL_NOISE = 3e-3
"""What a reading's error is taken to be until the data say otherwise."""

# The distance over which the residual's gradient changes: from a quarter of a range to hardly ever.
_LENGTHS = (0.25, 0.5, 1.0, 2.5)
# The error of the model's gradients, relative to their size. A model may miss an effect entirely,
# so the grid goes far, and the priors have heavy tails.
_AMPLITUDES = np.geomspace(1e-3, 1e3, 25)
_USUAL_AMPLITUDE, _AMPLITUDE_SPREAD = 0.35, 0.7
# The true errors over the stated ones, where those are only a guess.
_NOISE_FACTORS, _NOISE_SPREAD = np.geomspace(1e-4, 1e4, 33), 1.0
_RATIOS = np.geomspace(1e-7, 1e7, 57)
_RATIO_OF = np.add.outer(np.arange(len(_AMPLITUDES))[::-1], np.arange(len(_NOISE_FACTORS)))
# The variance by which the plant wanders from one point to the next, per squared amplitude.
_WANDERINGS = (1e-6, 1e-5, 1e-4, 1e-3)
_COST_OF_WANDERING = 2.0  # In log probability: most plants stand still.
_TREND_POINTS = 10.0  # Over more points than this a steady trend, as from fouling, dominates.
# Hypotheses under 1/20 of the best are left out, or the far tails would decide the variance.
_OCCAM_WINDOW = 3.0
_MOST_SHAPES = 4  # Each one costs a prediction.
_LEAST_RELEVANCE = 0.15  # Of an input that the model says has no effect.
_JITTER = 1e-13


@dataclass(frozen=True)
class Points:
    """Settled points, the oldest first, with a row each.

    Attributes:
        places: The scaled inputs, and then the scaled measured disturbances.
        variances: Of each residual's error; infinite where it is missing.
        ages: How many points have come since, plus one.
        drift: The variance of the plant's sudden changes since, per squared amplitude.
    """

    places: Array
    residuals: Array
    variances: Array
    ages: Array
    drift: Array

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(column[rows] for column in self.columns()))

    def columns(self) -> list[Array]:
        return [getattr(self, each.name) for each in fields(self)]


@dataclass(frozen=True)
class Kernel:
    """A squared exponential, under which the gradient along each coordinate has the size `slopes`.

    An additive one takes the coordinates' effects as separate, as those of parallel units are.
    """

    slopes: Array
    length: float
    is_additive: bool = False

    def __call__(self, left: Array, right: Array) -> Array:
        """The covariance, less the constant that the free level absorbs."""
        if self.is_additive:
            squares = (left[:, None] - right) ** 2
            bends = np.expm1(squares / (-2 * self.length**2))
            return np.asarray(bends @ (self.slopes * self.length) ** 2)
        steepest = self.slopes.max()
        stretch = self.slopes / (steepest * self.length)
        squares = cdist(left * stretch, right * stretch, "sqeuclidean")
        return np.asarray((steepest * self.length) ** 2 * np.expm1(-squares / 2))


def kernels_for(sensitivities: Array) -> list[Kernel]:
    """The shapes to choose from: all coordinates alike, or each as much as in the model."""
    even = np.full(len(sensitivities), 1 / len(sensitivities))
    kernels = [Kernel(even, length) for length in _LENGTHS]
    if len(even) > 1 and sensitivities.any():
        shaped = np.maximum(sensitivities, _LEAST_RELEVANCE * sensitivities.max())
        shaped = shaped / sensitivities.sum()
        kernels += [Kernel(shaped, each, added) for each in _LENGTHS for added in (False, True)]
    return kernels


class Surface:
    """One output's residual, given the points.

    Args:
        points: What was measured.
        output: The column of `points` to fit.
        kernels: The shapes that it may have.
        noise_is_known: Whether the points' variances can be relied on not to be too large.

    Attributes:
        evidence: The log probability of the residuals.
        noise_factor: The true errors over the stated ones.
    """

    def __init__(
        self, points: Points, output: int, kernels: list[Kernel], noise_is_known: bool
    ) -> None:
        points = points[np.isfinite(points.variances[:, output])]
        data = _Contrasts(points, output, noise_is_known)
        fits = [_Fit(data, kernel, 0.0) for kernel in kernels]
        best = max(fits, key=_Fit.evidence)
        if len(points) > 2:
            # Only the best shapes are tried on a plant that wanders, to save most of the work.
            moving = max((_Fit(data, best.kernel, each) for each in _WANDERINGS), key=_Fit.evidence)
            if moving.evidence() > best.evidence():
                fits += [_Fit(data, kernel, moving.wandering) for kernel in kernels]
        scores = np.array([fit.scores for fit in fits])
        self.evidence = float(np.logaddexp.reduce(scores.ravel()) - np.log(len(kernels)))
        weights = np.exp(scores - scores.max()) * (scores > scores.max() - _OCCAM_WINDOW)
        weights[np.argsort(-weights.sum(axis=(1, 2)))[_MOST_SHAPES:]] = 0.0
        weights /= weights.sum()
        self.noise_factor = float(np.sqrt(weights.sum(axis=(0, 1)) @ _NOISE_FACTORS**2))
        self._parts = [
            (share.sum(), _Posterior(fit, share / share.sum()))
            for fit, share in zip(fits, weights, strict=True)
            if share.any()
        ]
        self.kernels = [part.kernel for _, part in self._parts]

    def predict(self, places: Array) -> tuple[Array, Array]:
        """The residual's mean and variance at each row of `places`."""
        shares = np.array([share for share, _ in self._parts])
        means, variances = np.array([part.at(places) for _, part in self._parts]).swapaxes(0, 1)
        mean = shares @ means
        return mean, np.maximum(shares @ (variances + (means - mean) ** 2), _JITTER)

    def joint(self, places: Array) -> tuple[Array, Array]:
        """The residual's mean at each row of `places`, and its covariance between them."""
        shares = np.array([share for share, _ in self._parts])
        means, covariances = zip(*(part.between(places) for _, part in self._parts), strict=True)
        apart = means - (mean := shares @ means)
        return mean, np.tensordot(shares, covariances, 1) + apart.T * shares @ apart


class _Contrasts:
    """The data as a level, and the differences that say nothing of it. The level needs no prior."""

    def __init__(self, points: Points, output: int, noise_is_known: bool) -> None:
        self.points, self.values = points, points.residuals[:, output]
        precisions = 1 / (points.variances[:, output] + _JITTER)
        self.level_variance = 1 / precisions.sum()
        self.level_weights = precisions * self.level_variance
        roots = np.sqrt(precisions)
        self.rows = null_space(roots[None]).T * roots
        self.prior = np.add.outer(
            _log_prior(_AMPLITUDES / _USUAL_AMPLITUDE, _AMPLITUDE_SPREAD),
            _log_prior(_NOISE_FACTORS, _NOISE_SPREAD / 3 if noise_is_known else _NOISE_SPREAD),
        )
        if noise_is_known:
            self.prior[:, _NOISE_FACTORS < 0.9] = -np.inf
        self.prior += (np.log(precisions).sum() + np.log(self.level_variance)) / 2


class _Fit:
    """One kernel in the basis that makes it diagonal. There each size and noise costs a sum."""

    def __init__(self, data: _Contrasts, kernel: Kernel, wandering: float) -> None:
        self.data, self.kernel, self.wandering = data, kernel, wandering
        points = data.points
        covariance = kernel(points.places, points.places)
        changes = np.minimum.outer(points.drift, points.drift)
        if wandering:
            trend = np.outer(points.ages, points.ages) / _TREND_POINTS
            changes = changes + wandering * (np.minimum.outer(points.ages, points.ages) + trend)
        if changes.any():
            # A change moves the level, and tilts the surface as much.
            squares = cdist(points.places, points.places, "sqeuclidean")
            covariance = covariance + changes * np.exp(-squares / 2)
        self.covariance = covariance
        sizes, basis = np.linalg.eigh(data.rows @ covariance @ data.rows.T)
        self.rows = basis.T @ data.rows
        self.values = self.rows @ data.values
        # The two grids have one spacing, so their pairs have few ratios of noise to amplitude.
        self.variances = np.maximum(sizes, _JITTER * sizes.max(initial=0.0)) + _RATIOS[:, None] ** 2
        misfit = (self.values**2 / self.variances).sum(axis=1)[_RATIO_OF] / _AMPLITUDES[
            :, None
        ] ** 2
        misfit += np.log(self.variances).sum(axis=1)[_RATIO_OF]
        misfit += 2 * len(sizes) * np.log(_AMPLITUDES[:, None])
        self.scores = data.prior - misfit / 2 - _COST_OF_WANDERING * bool(wandering)

    def evidence(self) -> float:
        return float(self.scores.max())


class _Posterior:
    """The mean and variance under one kernel, over its amplitudes and noise levels."""

    def __init__(self, fit: _Fit, weights: Array) -> None:
        data, (amplitudes, factors) = fit.data, np.nonzero(weights)
        self.kernel, self._data, self._rows = fit.kernel, data, fit.rows
        self._shares, squares = weights[amplitudes, factors], _AMPLITUDES[amplitudes] ** 2
        gains = 1 / fit.variances[_RATIO_OF[amplitudes, factors]]
        self._weights = gains * fit.values
        self._explained = (self._shares * squares) @ gains
        self._size = self._shares @ squares
        self._with_level = fit.covariance @ data.level_weights
        self._noise = self._shares @ _NOISE_FACTORS[factors] ** 2 * data.level_variance

    def at(self, places: Array) -> tuple[Array, Array]:
        mean, apart, projected, prior = self._terms(places)
        return mean, 2 * prior - projected**2 @ self._explained + apart**2 @ self._shares

    def between(self, places: Array) -> tuple[Array, Array]:
        mean, apart, projected, prior = self._terms(places)
        covariance = self._size * self.kernel(places, places) + prior + prior[:, None]
        covariance -= projected * self._explained @ projected.T
        return mean, covariance + apart * self._shares @ apart.T

    def _terms(self, places: Array) -> tuple[Array, Array, Array, Array]:
        """The mean, each amplitude's departure from it, the covariances with the contrasts, and
        half the variance that the level alone leaves.
        """
        level = self._data.level_weights
        shared = self.kernel(places, self._data.points.places)
        projected = (shared - self._with_level) @ self._rows.T
        means = projected @ self._weights.T
        mean = means @ self._shares
        prior = self._size * (self._with_level @ level - 2 * shared @ level) + self._noise
        return level @ self._data.values + mean, means - mean[:, None], projected, prior / 2


def _log_prior(ratios: Array, spread: float) -> Array:
    """Student's t with four degrees of freedom, on the logarithm."""
    densities = (1 + (np.log(ratios) / spread) ** 2 / 4) ** -2.5
    return np.asarray(np.log(densities / densities.sum()))
