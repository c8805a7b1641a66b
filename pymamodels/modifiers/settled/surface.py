"""A Gaussian process for one output's residual at rest, averaged over its hyperparameters.

Places are scaled so that each input's range is 1. Residuals are in units of how far the model's
output moves across those ranges. The mathematics is in Rasmussen and Williams (2006), chapter 2.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from pymamodels.checks import Array

USUAL_NOISE = 3e-3
"""What a reading's error is taken to be until the data say otherwise."""

# The distance over which the residual's gradient changes, in ranges, each with the size of that
# part beside the one that follows the model's outputs. Smaller sizes end the exploring too soon.
_SHAPES = ((0.25, 0.7), (0.5, 1.4), (1.0, 1.0), (2.5, 1.4))
_CLOSER, _CLOSER_LENGTHS = 0.2, (0.25, 1.0)  # The factor on those sizes in `closer`.
_OTHER_OUTPUTS = 0.5  # Their joint variance as causes of a residual, beside that of its own output.
# The error of the model's gradients, relative to their size. A model may miss an effect entirely,
# so the grid goes far, and the priors have heavy tails.
_AMPLITUDES = np.geomspace(1e-3, 1e3, 25)
_USUAL_AMPLITUDE, _AMPLITUDE_SPREAD = 0.35, 0.7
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
_LEAST_RELEVANCE = 0.15  # Of an input that the model says has no effect.
_JITTER = 1e-13


@dataclass(frozen=True)
class Points:
    """Settled points, the oldest first, with a row each.

    Attributes:
        places: The scaled inputs, and then the scaled measured disturbances.
        modeled: The model's scaled outputs there.
        variances: Of each residual's error; infinite where it is missing.
        ages: How many points have come since, plus one.
        drift: The variance of the plant's sudden changes since, per squared amplitude.
    """

    places: Array
    modeled: Array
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


class Sites(NamedTuple):
    """Where a surface is evaluated, as in `Points`."""

    places: Array
    modeled: Array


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

    def __call__(self, left: Sites | Points, right: Sites | Points) -> Array:
        """The covariance, less the terms that the free level absorbs."""
        apart = cdist(left.modeled * self.gains, right.modeled * self.gains, "sqeuclidean")
        return np.asarray(self._smooth(left.places, right.places) - apart / 2)

    def _smooth(self, left: Array, right: Array) -> Array:
        if self.is_additive:
            squares = (left[:, None] - right) ** 2
            bends = np.expm1(squares / (-2 * self.length**2))
            return np.asarray(bends @ (self.slopes * self.length) ** 2)
        steepest = self.slopes.max()
        stretch = self.slopes / (steepest * self.length)
        squares = cdist(left * stretch, right * stretch, "sqeuclidean")
        return np.asarray((steepest * self.length) ** 2 * np.expm1(-squares / 2))


def closer(kernels: list[Kernel]) -> list[Kernel]:
    """Shapes with little besides the model's own. Only many points can show that they hold."""
    chosen = [each for each in kernels if each.gains.any() and each.length in _CLOSER_LENGTHS]
    return [replace(each, slopes=_CLOSER * each.slopes) for each in chosen]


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
        fits = [_Fit(data, kernel, _STILL) for kernel in kernels]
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

    def predict(self, sites: Sites) -> tuple[Array, Array]:
        """The residual's mean and variance at each site."""
        shares = np.array([share for share, _ in self._parts])
        means, variances = np.array([part.at(sites) for _, part in self._parts]).swapaxes(0, 1)
        mean = shares @ means
        return mean, np.maximum(shares @ (variances + (means - mean) ** 2), _JITTER)

    def joint(self, sites: Sites) -> tuple[Array, Array]:
        """The residual's mean at each site, and its covariance between them."""
        shares = np.array([share for share, _ in self._parts])
        means, covariances = zip(*(part.between(sites) for _, part in self._parts), strict=True)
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

    def __init__(self, data: _Contrasts, kernel: Kernel, wandering: tuple[float, float]) -> None:
        self.data, self.kernel, self.wandering = data, kernel, wandering
        points = data.points
        covariance = kernel(points, points)
        changes = np.minimum.outer(points.drift, points.drift)
        if wanders := wandering != _STILL:
            (step, trend), ages = wandering, points.ages
            changes = changes + step * np.minimum.outer(ages, ages) + trend * np.outer(ages, ages)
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
        self.scores = data.prior - misfit / 2 - _COST_OF_WANDERING * wanders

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

    def at(self, sites: Sites) -> tuple[Array, Array]:
        mean, apart, projected, prior = self._terms(sites)
        return mean, 2 * prior - projected**2 @ self._explained + apart**2 @ self._shares

    def between(self, sites: Sites) -> tuple[Array, Array]:
        mean, apart, projected, prior = self._terms(sites)
        covariance = self._size * self.kernel(sites, sites) + prior + prior[:, None]
        covariance -= projected * self._explained @ projected.T
        return mean, covariance + apart * self._shares @ apart.T

    def _terms(self, sites: Sites) -> tuple[Array, Array, Array, Array]:
        """The mean, each amplitude's departure from it, the covariances with the contrasts, and
        half the variance that the level alone leaves.
        """
        level = self._data.level_weights
        shared = self.kernel(sites, self._data.points)
        projected = (shared - self._with_level) @ self._rows.T
        means = projected @ self._weights.T
        mean = means @ self._shares
        prior = self._size * (self._with_level @ level - 2 * shared @ level) + self._noise
        return level @ self._data.values + mean, means - mean[:, None], projected, prior / 2


def _log_prior(ratios: Array, spread: float) -> Array:
    """Student's t with four degrees of freedom, on the logarithm."""
    densities = (1 + (np.log(ratios) / spread) ** 2 / 4) ** -2.5
    return np.asarray(np.log(densities / densities.sum()))
