"""Tell noise, spikes and a change of the plant apart, by a Kalman filter's errors."""

import numpy as np

from pymamodels.checks import Array

# As shares of how far the outputs can move in one sample.
_FIRST_GUESS, _QUIETEST, _SMALLEST_SPIKE = 0.03, 1e-5, 0.03
_SMOOTHING, _QUICK_SMOOTHING = 0.05, 0.2
_FAR_TOO_SMALL = 0.2
# In standard deviations.
_LARGEST_COUNTED, _SURPRISE = 3.0, 4.5


class NoiseLevel:
    """Adjusts each output's noise variance until the errors are as large as the filter expects."""

    remembered = ("variances", "_bias", "_mean_square", "_surprised")

    def __init__(self, reach: Array, period: int) -> None:
        self._reach = reach
        self.variances: Array = (_FIRST_GUESS * reach) ** 2
        self._bias: Array = np.zeros(len(reach))
        self._mean_square: Array = np.ones(len(reach))
        self._surprised = np.zeros((period, len(reach)), dtype=bool)

    def share(self) -> float:
        """The noisiest output's noise, as a share of how far it can move in one sample."""
        return float((np.sqrt(self.variances) / self._reach).max())

    def without_spikes(self, phase: int, errors: Array, prediction_variances: Array) -> Array:
        """A large surprise counts as missing, unless the last sample or period had one too."""
        expected = _SURPRISE * self._deviations(prediction_variances)
        surprised = np.abs(errors) > np.maximum(expected, _SMALLEST_SPIKE * self._reach)
        is_spike = surprised & ~self._surprised[phase] & ~self._surprised[phase - 1]
        self._surprised[phase] = np.where(np.isnan(errors), self._surprised[phase - 1], surprised)
        return np.where(is_spike, np.nan, errors)

    def update(self, errors: Array, prediction_variances: Array) -> Array:
        """Take in the errors, NaN where missing. Returns the part that noise cannot explain."""
        deviations, read = self._deviations(prediction_variances), ~np.isnan(errors)
        scores = np.nan_to_num(errors / deviations)
        counted = np.clip(scores, -_LARGEST_COUNTED, _LARGEST_COUNTED)
        self._mean_square += read * _QUICK_SMOOTHING * (counted**2 - self._mean_square)
        # An error says little about the noise while the prediction itself is unsure.
        share = read * _SMOOTHING * np.sqrt(self.variances) / deviations
        factor = 1 + share * (counted**2 - 1)
        # That rule alone would take hundreds of samples to come down from a guess far too high.
        factor *= np.clip(self._mean_square / _FAR_TOO_SMALL, 1e-3, 1.0) ** (2 * share)
        self.variances = np.maximum(self.variances * factor, (_QUIETEST * self._reach) ** 2)
        self._bias += read * _SMOOTHING * (counted - self._bias)
        is_biased = np.abs(self._bias) > _SURPRISE * np.sqrt(_SMOOTHING / 2)
        drift = _SMOOTHING * self._bias * is_biased
        self._bias[is_biased] = 0.0
        return np.asarray(np.abs(np.where(np.abs(scores) > _SURPRISE, scores, drift)) * deviations)

    def _deviations(self, prediction_variances: Array) -> Array:
        return np.sqrt(np.maximum(prediction_variances, 0.0) + self.variances)
