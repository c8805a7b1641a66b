"""A Gaussian process for one output's residual at rest, averaged over its hyperparameters.

The mathematics is in Rasmussen and Williams (2006), chapter 2.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.spatial.distance import cdist

from pymamodels.checks import Array
from pymamodels.modifiers.settled.kernels import (
    USUAL_AMPLITUDE,
    Kernel,
    Sites,
    by_constants,
    closer,
)
from pymamodels.modifiers.settled.points import Points

USUAL_NOISE = 3e-3
"""What a reading's error is taken to be until the data say otherwise."""

# The error of the model's gradients, relative to their size. A model may miss an effect entirely,
# so the grid goes far, and the priors have heavy tails.
_AMPLITUDES = np.geomspace(1e-3, 1e3, 25)
_AMPLITUDE_SPREAD = 0.7
# The true errors over the stated ones, where those are only a guess.
_NOISE_FACTORS, _NOISE_SPREAD = np.geomspace(1e-4, 1e4, 33), 1.0
_RATIOS = np.geomspace(1e-7, 1e7, 57)
_RATIO_OF = np.add.outer(np.arange(len(_AMPLITUDES))[::-1], np.arange(len(_NOISE_FACTORS)))
# The variances, per squared amplitude, of the plant's random step from one point to the next, and
# of a steady trend. The last two have hardly any but the trend, as fouling does.
_WANDERINGS = ((1e-6, 1e-7), (1e-5, 1e-6), (1e-4, 1e-5), (1e-3, 1e-4), (1e-8, 1e-6), (1e-6, 1e-4))
_STILL = (0.0, 0.0)
_COST_OF_WANDERING = 2.0  # In log probability: most plants stand still.
# Hypotheses under 1/20 of the best are left out, or the far tails would decide the variance.
_OCCAM_WINDOW = 3.0
_MOST_SHAPES = 4  # Each one costs a prediction.
_FINALISTS = 4  # Only the best shapes are tried closer, or on a plant that wanders, to save time.
# Constants are fitted as if the shapes had this share of their variance, and as if the level had
# this error. A surface that may explain everything would leave them nothing to explain.
_LEFT_TO_SHAPES, _LEVEL_ERROR = 0.1, 0.005
_FINEST = 1e-4  # Finer readings would let rounding decide the constants.
_UNUSUAL = 4.0
_JITTER = 1e-13


class Observed(NamedTuple):
    """One output at the points.

    Attributes:
        values: What is left for its surface to explain.
        noise: The covariance of their errors.
    """

    points: Points
    sites: Sites
    values: Array
    noise: Array


class Surface:
    """One output's residual, given the points.

    Args:
        observed: What was measured.
        kernels: The shapes that it may have.
        noise_is_known: Whether the points' variances can be relied on not to be too large.
        may_be_close: Whether to try the `closer` shapes. Only many points can show that they hold.

    Attributes:
        evidence: The log probability of the residuals.
        noise_factor: The true errors over the stated ones.
        is_strained: Whether it needs far more noise, or a far larger amplitude, than is usual.
    """

    def __init__(
        self,
        observed: Observed,
        kernels: list[Kernel],
        noise_is_known: bool,
        may_be_close: bool = False,
    ) -> None:
        fits = _fits(_Contrasts(observed, noise_is_known), kernels, may_be_close)
        scores = np.array([fit.scores for fit in fits])
        self.evidence = float(np.logaddexp.reduce(scores.ravel()) - np.log(len(kernels)))
        weights = np.exp(scores - scores.max()) * (scores > scores.max() - _OCCAM_WINDOW)
        weights[np.argsort(-weights.sum(axis=(1, 2)))[_MOST_SHAPES:]] = 0.0
        weights /= weights.sum()
        self.noise_factor = float(np.sqrt(weights.sum(axis=(0, 1)) @ _NOISE_FACTORS**2))
        totals = weights.sum(axis=(1, 2))
        kept = np.flatnonzero(totals)
        self._parts = [_Posterior(fits[at], weights[at] / totals[at]) for at in kept]
        self._shares, self._sites = totals[kept], observed.sites
        likeliest = self._parts[self._shares.argmax()]
        self.likeliest, amplitude = likeliest.kernel, np.sqrt(likeliest.size) / USUAL_AMPLITUDE
        self.is_strained = max(self.noise_factor, amplitude) > _UNUSUAL

    def predict(self, sites: Sites) -> tuple[Array, Array]:
        """The residual's mean and variance at each site."""
        shares, common = self._shares, by_constants(sites, self._sites)
        means, variances = np.array([part.at(sites, common) for part in self._parts]).swapaxes(0, 1)
        mean = shares @ means
        return mean, np.maximum(shares @ (variances + (means - mean) ** 2), _JITTER)

    def joint(self, sites: Sites) -> tuple[Array, Array]:
        """The residual's mean at each site, and its covariance between them."""
        shares, common = self._shares, [by_constants(sites, each) for each in (self._sites, sites)]
        means, covariances = zip(*(p.between(sites, *common) for p in self._parts), strict=True)
        apart = means - (mean := shares @ means)
        return mean, np.tensordot(shares, covariances, 1) + apart.T * shares @ apart

    def weights(self, observed: Observed) -> Array:
        """As `Calibration.fit` takes them, if a plant like this one is read at these points."""
        data, sites = _Contrasts(observed, True), observed.sites
        covariance = _FINEST**2 * np.eye(len(data.values))
        for share, part in zip(self._shares, self._parts, strict=True):
            shape = _LEFT_TO_SHAPES * part.kernel(sites, sites)
            covariance += share * part.size * (shape + data.changes(part.wandering))
        sizes, axes = np.linalg.eigh(data.rows @ covariance @ data.rows.T)
        differences = (axes / np.sqrt(sizes.clip(0) + self.noise_factor**2)).T @ data.rows
        level_variance = _LEVEL_ERROR**2 + data.level_variance * self.noise_factor**2
        return np.vstack([data.level_weights / np.sqrt(level_variance), differences])


class _Contrasts:
    """The data as a level, and the differences that say nothing of it. The level needs no prior."""

    def __init__(self, observed: Observed, noise_is_known: bool) -> None:
        self.points, self.sites, self.values, noise = observed
        self.common = by_constants(self.sites, self.sites)
        self._changes: dict[tuple[float, float], Array] = {}
        root = np.linalg.cholesky(noise + np.diag(_JITTER * (1 + np.diag(noise))))
        whitening = solve_triangular(root, np.eye(len(root)), lower=True)
        level = whitening.sum(axis=1)
        self.level_variance = 1 / (level @ level)
        self.level_weights = level @ whitening * self.level_variance
        self.rows = null_space(level[None]).T @ whitening
        self.prior = np.add.outer(
            _log_prior(_AMPLITUDES / USUAL_AMPLITUDE, _AMPLITUDE_SPREAD),
            _log_prior(_NOISE_FACTORS, _NOISE_SPREAD / 3 if noise_is_known else _NOISE_SPREAD),
        )
        if noise_is_known:
            self.prior[:, _NOISE_FACTORS < 0.9] = -np.inf
        self.prior += np.log(self.level_variance) / 2 - np.log(np.diag(root)).sum()

    def changes(self, wandering: tuple[float, float]) -> Array:
        """The covariance of the plant's changes. One moves the level, and tilts the surface."""
        if wandering not in self._changes:
            (step, trend), drift, ages = wandering, self.points.drift, self.points.ages
            sizes = np.minimum.outer(drift, drift) + step * np.minimum.outer(ages, ages)
            self._changes[wandering] = (sizes + trend * np.outer(ages, ages)) * self._nearness
        return self._changes[wandering]

    @cached_property
    def _nearness(self) -> Array:
        return np.asarray(np.exp(cdist(self.sites.places, self.sites.places, "sqeuclidean") / -2))


class _Fit:
    """One kernel in the basis that makes it diagonal. There each size and noise costs a sum."""

    def __init__(self, data: _Contrasts, kernel: Kernel, wandering: tuple[float, float]) -> None:
        self.data, self.kernel, self.wandering = data, kernel, wandering
        covariance = kernel(data.sites, data.sites) + data.common
        if (wanders := wandering != _STILL) or data.points.drift.any():
            covariance += data.changes(wandering)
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
        self.scores = data.prior - misfit / 2 - _COST_OF_WANDERING * wanders

    def evidence(self) -> float:
        return float(self.scores.max())


class _Posterior:
    """The mean and variance under one kernel, over its amplitudes and noise levels."""

    def __init__(self, fit: _Fit, weights: Array) -> None:
        data, (amplitudes, factors) = fit.data, np.nonzero(weights)
        self.kernel, self.wandering = fit.kernel, fit.wandering
        self._data, self._rows = data, fit.rows
        self._shares, squares = weights[amplitudes, factors], _AMPLITUDES[amplitudes] ** 2
        gains = 1 / fit.variances[_RATIO_OF[amplitudes, factors]]
        self._weights = gains * fit.values
        self._explained = (self._shares * squares) @ gains
        self.size = self._shares @ squares
        self._with_level = fit.covariance @ data.level_weights
        self._noise = self._shares @ _NOISE_FACTORS[factors] ** 2 * data.level_variance

    def at(self, sites: Sites, common: Array) -> tuple[Array, Array]:
        mean, apart, projected, prior = self._terms(sites, common)
        return mean, 2 * prior - projected**2 @ self._explained + apart**2 @ self._shares

    def between(self, sites: Sites, common: Array, among: Array) -> tuple[Array, Array]:
        mean, apart, projected, prior = self._terms(sites, common)
        covariance = self.size * (self.kernel(sites, sites) + among) + prior + prior[:, None]
        covariance -= projected * self._explained @ projected.T
        return mean, covariance + apart * self._shares @ apart.T

    def _terms(self, sites: Sites, common: Array) -> tuple[Array, Array, Array, Array]:
        """The mean, each amplitude's departure from it, the covariances with the contrasts, and
        half the variance that the level alone leaves.
        """
        level = self._data.level_weights
        shared = self.kernel(sites, self._data.sites) + common
        projected = (shared - self._with_level) @ self._rows.T
        means = projected @ self._weights.T
        mean = means @ self._shares
        prior = self.size * (self._with_level @ level - 2 * shared @ level) + self._noise
        return level @ self._data.values + mean, means - mean[:, None], projected, prior / 2


def _fits(data: _Contrasts, kernels: list[Kernel], may_be_close: bool) -> list[_Fit]:
    """Each shape on a plant that stands still, and variations of the best."""
    fits = [_Fit(data, kernel, _STILL) for kernel in kernels]
    if may_be_close:
        fits += [_Fit(data, each, _STILL) for fit in _best(fits) for each in closer(fit.kernel)]
    # Fewer points cannot tell a drift from the slopes and bends.
    if len(data.points) > 2 * data.points.places.shape[1]:
        best, *others = _best(fits)
        moving = max((_Fit(data, best.kernel, each) for each in _WANDERINGS), key=_Fit.evidence)
        if moving.evidence() > best.evidence():
            shapes = [fit.kernel for fit in others] + closer(best.kernel) * may_be_close
            fits += [moving, *(_Fit(data, kernel, moving.wandering) for kernel in shapes)]
    return fits


def _best(fits: list[_Fit]) -> list[_Fit]:
    return sorted(fits, key=_Fit.evidence, reverse=True)[:_FINALISTS]


def _log_prior(ratios: Array, spread: float) -> Array:
    """Student's t with four degrees of freedom, on the logarithm."""
    densities = (1 + (np.log(ratios) / spread) ** 2 / 4) ** -2.5
    return np.asarray(np.log(densities / densities.sum()))
