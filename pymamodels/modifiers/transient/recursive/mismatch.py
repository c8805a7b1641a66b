"""A recursive Bayesian regression of the model's error on the history of the inputs."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from pymamodels.checks import Array

# Every combination of these is one hypothesis. Lags are multiples of the model's time constant.
_LAGS = (0.3, 0.6, 1.0, 1.6, 2.5, 4.0)
_NOISES = (3e-4, 1.5e-3, 5e-3, 1.5e-2, 5e-2)
_DRIFTS_PER_SETTLING_TIME = (1e-3, 1e-2, 1e-1)
# A factor on every standard deviation, for a model that is close or far off. It leaves a Kalman
# filter's gain as it is, so these hypotheses share one filter.
_MAGNITUDES = np.array([1, 4, 16, 64, 1 / 4, 1 / 16])[:, None, None, None]
_LAGS_IN_SERIES = 3

# Standard deviations before any data.
_BIAS, _SLOPE, _CURVATURE, _GAIN, _DYNAMICS, _TRANSIENT = 3.0, 0.5, 1.0, 0.5, 0.35, 1.0
# Standard deviations of how the coefficients change when the inputs cross their range.
_CURVATURE_CHANGE, _DYNAMICS_CHANGE = 1.0, 0.05
_NEARBY = 0.05

_EVIDENCE_TIME_CONSTANTS = 30
_LEAST_EVIDENCE, _EXCLUDED = -30.0, -700.0
# In standard deviations. False alarms cost much, since each one discards what was learnt.
_JUMP = 15.0
_TAIL_DEGREES = 8

# The coefficients are the quadratic's, the model output's, those of the dynamics, the change of the
# bias in a sample, and two for the transient.
_TREND = -3


class MismatchRegression:
    """Learns the steady-state error of each output as a local quadratic in the inputs.

    An output's error is that quadratic behind a lag, plus a multiple of the model's own output,
    plus terms that vanish at rest and take up errors in the dynamics, plus a free transient.
    Nobody knows the lag, the noise or the plant's drift, so a Kalman filter runs for each
    hypothesis about them, and their estimates are averaged by how well they have predicted.

    All quantities are deviations from the start, in units of their scales.

    Args:
        inputs: Their number.
        delays: For each output, the age of its readings in samples.
        time_constant: The model's slowest, in samples.
    """

    remembered = (
        "coefficients",
        "covariances",
        "evidence",
        "_lagged_terms",
        "_series",
        "_centre",
        "_regressors",
    )

    def __init__(self, inputs: int, delays: Sequence[int], time_constant: float) -> None:
        self.inputs, self.delays, self.time_constant = inputs, list(delays), time_constant
        outputs, lags = len(delays), len(_LAGS)
        self._pairs = np.triu_indices(inputs)
        self._static = static = 1 + inputs + len(self._pairs[0])
        self._poles = np.exp(-1 / (time_constant * np.array(_LAGS)))[:, None]
        noises, drifts = np.array(list(product(_NOISES, _DRIFTS_PER_SETTLING_TIME))).T
        self._noise_variances = noises[:, None] ** 2
        self._drift_variances = drifts[:, None, None, None] ** 2 / (4 * time_constant)
        prior = np.repeat(
            [_BIAS, _SLOPE, _CURVATURE, _GAIN, _DYNAMICS, 0.0, _TRANSIENT],
            [1, inputs, static - 1 - inputs, 1, _LAGS_IN_SERIES * (inputs + 1), 1, 2],
        )
        filters = lags, len(noises), outputs
        # Small magnitudes are for clean data. Under noise they would only shrink the slopes.
        self._excluded = np.broadcast_to(
            (_MAGNITUDES < 1) & (noises[:, None] > _NOISES[0]), (len(_MAGNITUDES), *filters)
        )
        self.evidence = np.where(self._excluded, _EXCLUDED, -np.abs(np.log(_MAGNITUDES)))
        self.coefficients = np.zeros((*filters, len(prior)))
        self.covariances = np.tile(np.diag(prior**2), (*filters, 1, 1))
        self.covariances[..., _TREND, _TREND] = (drifts[:, None] / time_constant) ** 2
        self._centre = np.zeros(inputs)
        self._lagged_terms = np.tile(self._terms(self._centre), (lags, 1))
        self._series = np.zeros((lags, inputs + outputs, 1 + _LAGS_IN_SERIES))
        self._regressors: list[Array] = []

    def update(self, inputs: Array, model_outputs: Array, errors: Array) -> None:
        """Take in one sample. An error is NaN where there is no reading."""
        self._regressors.insert(0, self._advance_regressors(inputs, model_outputs))
        del self._regressors[max(self.delays) + 1 :]
        regressors = np.zeros_like(self._regressors[0])
        for output, delay in enumerate(self.delays):
            if delay < len(self._regressors) and not np.isnan(errors[output]):
                regressors[:, output] = self._regressors[delay][:, output]
        drift = self._let_time_pass(inputs)
        self._correct(regressors[:, None], np.nan_to_num(errors), drift)

    def at_rest(
        self, inputs: Array, model_outputs: Array, model_gradient: Array
    ) -> tuple[Array, Array, Array]:
        """The steady-state errors at `inputs`, their gradient, and the deviations of both.

        The standard deviations have a column for the errors, and then one for each input.
        """
        size = self._static + 1
        rows = np.zeros((len(model_outputs), 1 + self.inputs, size))
        rows[:, :, :-1] = np.vstack([self._terms(inputs), self._slopes(inputs)])
        rows[:, :, -1] = np.column_stack([model_outputs, model_gradient])
        means = (rows @ self.coefficients[..., :size, None])[..., 0]
        variances = (rows @ self.covariances[..., :size, :size] * rows).sum(axis=-1)
        weights = np.exp(self.evidence)[..., None]
        weights /= weights.sum(axis=(0, 1, 2))
        mean = (weights * means).sum(axis=(0, 1, 2))
        scatter = _MAGNITUDES[..., None] ** 2 * variances + (means - mean) ** 2
        # A mean of variances would be ruled by the wildest hypothesis, however unlikely.
        deviation = (weights * np.sqrt(np.maximum(scatter, 0.0))).sum(axis=(0, 1, 2))
        return mean[:, 0], mean[:, 1:], deviation

    def _terms(self, inputs: Array) -> Array:
        first, second = self._pairs
        return np.concatenate([[1.0], inputs, inputs[first] * inputs[second]])

    def _slopes(self, inputs: Array) -> Array:
        """The derivatives of `_terms`, with a row for each input."""
        (first, second), unit = self._pairs, np.eye(self.inputs)
        of_products = unit[:, first] * inputs[second] + unit[:, second] * inputs[first]
        return np.column_stack([np.zeros(self.inputs), unit, of_products])

    def _advance_regressors(self, inputs: Array, model_outputs: Array) -> Array:
        """This sample's regressors, for each lag and output."""
        gains, count, static = 1 - self._poles, self.inputs, self._static
        self._lagged_terms += gains * (self._terms(inputs) - self._lagged_terms)
        series = self._series
        series[..., 0] = np.append(inputs, model_outputs)
        for place in range(_LAGS_IN_SERIES):
            series[..., place + 1] += gains * (series[..., place] - series[..., place + 1])
        # The difference across a lag vanishes at rest.
        passing, split = np.diff(series), _TREND - _LAGS_IN_SERIES
        regressors = np.zeros((len(gains), *self.coefficients.shape[-2:]))
        regressors[..., :static] = self._lagged_terms[:, None]
        regressors[..., static] = model_outputs
        regressors[..., static + 1 : split] = passing[:, :count].reshape(len(gains), 1, -1)
        regressors[..., split:_TREND] = passing[:, count:]
        regressors[..., -2] = 1.0
        return regressors

    def _let_time_pass(self, inputs: Array) -> Array:
        """Decay the transient, and grow the uncertainty. Returns the covariance of a unit drift."""
        transition = np.zeros((len(_LAGS), 1, 1, 2, 2))
        transition[:, 0, 0] = self._poles[..., None] * [[1, -1], [0, 1]] + [[0, 1], [0, 0]]
        coefficients, covariances = self.coefficients, self.covariances
        coefficients[..., -2:] = (transition @ coefficients[..., -2:, None])[..., 0]
        covariances[..., -2:, :] = transition @ covariances[..., -2:, :]
        covariances[..., -2:] = covariances[..., -2:] @ transition.swapaxes(-1, -2)
        coefficients[..., 0] += coefficients[..., _TREND]
        covariances[..., 0, :] += covariances[..., _TREND, :]
        covariances[..., 0] += covariances[..., _TREND]
        # A quadratic holds only nearby, so what was learnt fades with the distance travelled. The
        # centre follows with some play, or the excitation would count as travel.
        away = inputs - self._centre
        step = (away - np.clip(away, -_NEARBY, _NEARBY)) * -np.expm1(-1 / self.time_constant)
        self._centre = self._centre + step
        bias, slopes, curvatures = np.split(self._terms_about(self._centre), [1, 1 + self.inputs])
        travel = _CURVATURE_CHANGE**2 * curvatures.T @ curvatures
        dynamics = np.arange(self._static + 1, len(travel) + _TREND)
        travel[dynamics, dynamics] = _DYNAMICS_CHANGE**2
        drift: Array = bias.T @ bias + slopes.T @ slopes
        drift[_TREND, _TREND] = self.time_constant**-2
        covariances += np.linalg.norm(step) * travel + self._drift_variances * drift
        return drift

    def _terms_about(self, centre: Array) -> Array:
        """Each row is one term of the inputs minus `centre`, as coefficients of the regressors."""
        terms = np.eye(self._static, self.coefficients.shape[-1])
        terms[:, 0] = self._terms(-centre)
        terms[:, 1 : 1 + self.inputs] = self._slopes(-centre).T
        return terms

    def _correct(self, regressors: Array, errors: Array, drift: Array) -> None:
        """The Kalman step. A missing reading has no regressors, and changes nothing."""
        is_read = regressors[..., 0]
        surprises = is_read * errors - (self.coefficients * regressors).sum(axis=-1)
        spread, variances = self._spread(regressors)
        squares = surprises**2 / variances
        magnitudes = _MAGNITUDES.ravel()[self.evidence.argmax(axis=0)]
        # Student's likelihood, so that one outlier does not rule out a good hypothesis.
        tails = (_TAIL_DEGREES + 1) * np.log1p(squares / (_TAIL_DEGREES * _MAGNITUDES**2))
        misfit = np.log(variances * _MAGNITUDES**2) + tails
        self.evidence *= 1 - 1 / (_EVIDENCE_TIME_CONSTANTS * self.time_constant)
        self.evidence -= is_read * misfit / 2
        # A hypothesis that has failed can still come back when the plant changes.
        evidence = np.maximum(self.evidence - self.evidence.max(axis=(0, 1, 2)), _LEAST_EVIDENCE)
        self.evidence = np.where(self._excluded, _EXCLUDED, evidence)
        if (jumped := squares > (_JUMP * magnitudes) ** 2).any():
            # The plant has changed. Unless the bias is set free, the slopes would take the blame.
            jump = drift.copy()
            jump[-2, -2] = jump[-1, -1] = 1.0
            jump[0, -2] = jump[-2, 0] = -0.9
            sizes = (surprises / magnitudes)[jumped] * max(self.time_constant, 1.0)
            self.covariances[jumped] += sizes[:, None, None] ** 2 * jump
            spread, variances = self._spread(regressors)
        self.coefficients += spread * (surprises / variances)[..., None]
        spread /= np.sqrt(variances)[..., None]
        self.covariances -= spread[..., :, None] * spread[..., None, :]

    def _spread(self, regressors: Array) -> tuple[Array, Array]:
        """The prediction's covariance with the coefficients, and the reading's variance."""
        spread = (self.covariances @ regressors[..., None])[..., 0]
        return spread, np.maximum((spread * regressors).sum(axis=-1), 0.0) + self._noise_variances
