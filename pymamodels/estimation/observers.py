"""Observers that correct the prediction by a gain times its error."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pymamodels.checks import Array, matrix
from pymamodels.errors import InputError
from pymamodels.estimation.augmented import AugmentedEstimator
from pymamodels.estimation.disturbances import DisturbanceChoice
from pymamodels.estimation.estimator import Reading
from pymamodels.stages.numeric import Response

_SMOOTHING = 0.15
_SMALLEST_GAIN = 0.1
# A swing of the error exceeds this share of the output's scale, and so many deviations of noise.
_SWING, _ABOVE_NOISE = 0.01, 2.0
# A delay makes the loop cycle with a half period of at most so many of the model's settling times.
_SLOWEST_CYCLE, _SWINGS_OF_A_CYCLE = 3.0, 3
_CALM = 8.0  # The gain doubles again after so many of its own time constants without a swing.


class FixedGainObserver(AugmentedEstimator):
    """The observer of Vaccari (2021), equation 12. The defaults are the paper's deadbeat one.

    Args:
        disturbance_model: "outputs", "states", "none" or a `DisturbanceModel`.
        state_gain: K_x, with a row for each state and a column for each output. None means zero.
        disturbance_gain: K_d, as a matrix or as a multiple of the identity.
    """

    def __init__(
        self,
        disturbance_model: DisturbanceChoice = "outputs",
        *,
        state_gain: ArrayLike | None = None,
        disturbance_gain: ArrayLike = 1.0,
    ) -> None:
        super().__init__(disturbance_model)
        self.state_gain, self.disturbance_gain = state_gain, disturbance_gain

    def start(self) -> None:
        super().start()
        outputs, states = self.augmentation.observation.shape
        shape = self.augmentation.count, outputs
        on_states = np.zeros((states, outputs)) if self.state_gain is None else self.state_gain
        on_disturbances = self.disturbance_gain
        if np.ndim(on_disturbances) == 0:
            on_disturbances = matrix("disturbance_gain", on_disturbances) * np.eye(*shape)
        self._gain = np.vstack(
            [
                matrix("state_gain", on_states, (states, outputs)),
                matrix("disturbance_gain", on_disturbances, shape),
            ]
        )
        self._check_stable()

    def correction(self, reading: Reading, prediction: Response, errors: Array) -> Array:
        return self._gain @ np.nan_to_num(errors)

    def _check_stable(self) -> None:
        parts = self.augmentation
        transition = parts.with_disturbances(parts.transition)
        observation = np.hstack([parts.observation, parts.on_outputs])
        poles = np.linalg.eigvals(transition - self._gain @ observation @ transition)
        if (radius := np.abs(poles).max(initial=0.0)) >= 1 - 1e-9:
            raise InputError(
                f"state_gain, disturbance_gain: the observer is not stable with them (a pole of "
                f"size {radius:.3g}). Change the gains, or use ExtendedKalmanFilter."
            )


class AdaptiveObserver(AugmentedEstimator):
    """An output-disturbance observer that needs no noise level. It suits stable processes.

    Each output's gain is near 1 while its errors keep their sign, and small while they alternate
    as noise does. The gain is the square of the tracking signal of Trigg and Leach (1967).

    Dead time that the model lacks makes a loop with such a gain cycle. When the errors swing to and
    fro, the gain is therefore capped at what is stable for a delay of half their period.
    """

    remembered = ("_mean_error", "_mean_size", "largest_gain", "_swings")

    def __init__(self) -> None:
        super().__init__("outputs")

    def start(self) -> None:
        super().start()
        self._mean_error: Array = np.zeros(self.augmentation.count)
        self._mean_size: Array = np.zeros(self.augmentation.count)
        self.largest_gain = 1.0
        self._swings = [Swings() for _ in range(self.augmentation.count)]

    def correction(self, reading: Reading, prediction: Response, errors: Array) -> Array:
        self._watch_for_cycles(errors / self.model.scales.outputs)
        share = np.where(np.isnan(errors), 0.0, _SMOOTHING)
        errors = np.nan_to_num(errors)
        self._mean_error = self._mean_error + share * (errors - self._mean_error)
        self._mean_size = self._mean_size + share * (np.abs(errors) - self._mean_size)
        signal = self._mean_error / np.maximum(self._mean_size, 1e-300)
        gain = np.minimum(np.maximum(signal**2, _SMALLEST_GAIN), self.largest_gain)
        return np.concatenate([np.zeros(len(self.states)), gain * errors])

    def _watch_for_cycles(self, errors: Array) -> None:
        slowest = _SLOWEST_CYCLE * max(self.model.scales.settling_samples, 10)
        for swings, error in zip(self._swings, errors.tolist(), strict=True):
            if half_period := swings.add(error, slowest):
                self.largest_gain = max(min(self.largest_gain, 2 / half_period) / 2, 0.5 / slowest)
        calm = min(swings.since for swings in self._swings)
        if self.largest_gain < 1 and calm and calm % round(_CALM / self.largest_gain) == 0:
            self.largest_gain = min(2 * self.largest_gain, 1.0)


@dataclass
class Swings:
    """Counts the successive changes of sign of one scaled error that noise does not explain."""

    side: int = 0
    since: int = 0
    count: int = 0
    last: float = 0.0
    smooth: float = 0.0
    noise: float = _SWING
    samples: int = 0

    def add(self, error: float, slowest: float) -> float:
        """Returns the half period in samples once there is a cycle, and else 0."""
        self.since += 1
        if math.isnan(error):
            return 0.0
        self.noise += _SMOOTHING / 3 * (min(abs(error - self.last), 3 * self.noise) - self.noise)
        self.noise, self.last = max(self.noise, _SWING / 100), error
        self.smooth += (error - self.smooth) / 2
        side = int(math.copysign(1, self.smooth))
        if side == self.side or abs(self.smooth) < _SWING + _ABOVE_NOISE * self.noise:
            return 0.0
        goes_on = self.side != 0 and self.since <= slowest
        self.count, self.samples = (
            (self.count + 1, self.samples + self.since) if goes_on else (0, 0)
        )
        self.side, self.since = side, 0
        if self.count < _SWINGS_OF_A_CYCLE:
            return 0.0
        half_period, self.count, self.samples = self.samples / self.count, 0, 0
        return half_period
