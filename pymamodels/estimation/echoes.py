"""The part of a model's error that only answers the controller's own moves."""

import math

import numpy as np

from pymamodels.checks import Array
from pymamodels.estimation.measurement_update import measurement_update
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.scales import regular_rests

# Lags in series, in the model's slowest time constant. Each has the usual size of the error that
# passes with it, relative to the model's gain. Late errors are rare, and hard to tell from drift.
_LAGS, _PASSING = np.array(
    [(0.15, 1), (0.3, 1), (0.5, 1), (0.8, 0.8), (1.3, 0.5), (2.2, 0.3), (3.5, 0.15)]
).T
_LASTING = 0.3  # The usual error of a gain.
_RENEWAL = 0.3  # The share of what is known that a move across a whole range outdates.
_LEAST_RELEVANCE = 0.15  # Of an input that the model says has no effect.
_SHORTEST_SETTLING = 10
_TINY = 1e-18


def following_gain(model: SampledModel) -> float:
    """Of the lag that gives the inputs to which an output offset belongs by now."""
    return 1 - math.exp(-3 / (0.8 * max(model.scales.settling_samples, _SHORTEST_SETTLING)))


class Echoes:
    """A Kalman filter for each output's offset, and for how its error answers each input.

    Dead time, an inverse response or another pace make an error that passes. Differences across
    the lags span such errors, and vanish at rest. A wrong gain makes an error that lasts, and joins
    the offset. Errors are in units of the outputs' scales.

    Attributes:
        weights: For each output, the lasting error by input, and then the passing ones by lag.
        covariances: For each output, of its offset and its weights.
    """

    remembered = ("weights", "covariances", "_series", "_lagged")

    def __init__(self, model: SampledModel) -> None:
        self._ranges, self._following = model.process.input_ranges, following_gain(model)
        time_constant = max(model.scales.settling_samples, _SHORTEST_SETTLING) / 4
        self._gains = -np.expm1(-1 / (_LAGS * time_constant))
        usual = _effects(model)[:, None] * np.append(_LASTING, _PASSING)[:, None]
        self._prior = usual.reshape(len(usual), -1) ** 2
        self.weights = np.zeros_like(self._prior)
        variances = np.column_stack([np.ones(len(usual)), self._prior])
        self.covariances = variances[:, None] * np.eye(variances.shape[1])
        self._series: Array | None = None
        self._lagged: Array | None = None
        self._row: Array = np.eye(variances.shape[1])[0]

    def advance(self, inputs: Array) -> tuple[Array, Array]:
        """Take in a sample's inputs. Returns each offset's growth, and each passing error."""
        inputs, count = inputs / self._ranges, len(inputs)
        if self._series is None or self._lagged is None:
            self._series, self._lagged = np.tile(inputs, (len(_LAGS) + 1, 1)), inputs
        series, move = self._series.copy(), self._following * (inputs - self._lagged)
        series[0] = inputs
        for place, gain in enumerate(self._gains.tolist()):
            series[place + 1] += gain * (series[place] - series[place + 1])
        self._series, self._lagged = series, self._lagged + move
        self._row[1 + count :] = (series[:-1] - series[1:]).ravel()
        self._propagate(move)
        return self.weights[:, :count] @ move, self.weights @ self._row[1:]

    def doubt(self) -> Array:
        """The standard deviation of each passing error."""
        row = self._row[1:]
        return np.sqrt(np.maximum(self.covariances[:, 1:, 1:] @ row @ row, 0.0))

    def correct(self, errors: Array, is_read: Array, gains: Array, sizes: Array) -> Array:
        """Learn from the unexplained errors, and return each offset's share of them.

        The offset's step and the noise are such that, while the inputs rest, that share is `gains`
        and the errors have their recent `sizes`.
        """
        variances = sizes**2 + _TINY
        self.covariances[:, 0, 0] += gains**2 * variances
        noise = ((1 - gains) * variances + _TINY)[:, None, None]
        rows = is_read[:, None, None] * self._row
        gain, self.covariances = measurement_update(self.covariances, rows, noise)
        shares = gain[:, :, 0]
        self.weights = self.weights + shares[:, 1:] * errors[:, None]
        return np.asarray(shares[:, 0] * errors)

    def _propagate(self, move: Array) -> None:
        covariances, lasting = self.covariances, slice(1, 1 + len(move))
        covariances[:, 0] += move @ covariances[:, lasting]
        covariances[:, :, 0] += covariances[:, :, lasting] @ move
        variances = np.einsum("oii->oi", covariances)[:, 1:]
        variances += _RENEWAL * np.abs(move).max() * np.maximum(self._prior - variances, 0.0)


def _effects(model: SampledModel) -> Array:
    """How much each scaled output may move across each input's range."""
    sizes, ranges = model.scales.outputs[:, None], model.process.input_ranges
    slopes = [np.abs(rest.derivative("outputs", "inputs")) for _, rest, _ in regular_rests(model)]
    even = np.full((len(sizes), len(ranges)), 1 / len(ranges))
    effects = np.mean(slopes, axis=0) * ranges / sizes if slopes else even
    least = _LEAST_RELEVANCE * np.maximum(effects, even).max(axis=1, keepdims=True)
    return np.asarray(np.maximum(effects, least))
