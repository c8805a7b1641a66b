"""Observers that correct the prediction by a gain times its error."""

import numpy as np
from numpy.typing import ArrayLike

from pymamodels.checks import Array, matrix
from pymamodels.errors import InputError
from pymamodels.estimation.augmented import AugmentedEstimator
from pymamodels.estimation.disturbances import DisturbanceChoice
from pymamodels.estimation.echoes import Echoes
from pymamodels.estimation.estimator import Reading
from pymamodels.stages.numeric import Response

_SMOOTHING = 0.15
_SMALLEST_GAIN = 0.1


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
        transition = np.eye(len(self._gain))
        transition[: len(self.states)] = np.hstack([parts.transition, parts.on_states])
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

    With such a gain, dead time or an inverse response that the model lacks would make a loop cycle.
    So it learns which errors answer the recent moves and then pass, and keeps those out of the
    offsets. Until it knows them, its gain is small after a move.
    """

    remembered = ("_mean_error", "_mean_size", "_echoes")

    def __init__(self) -> None:
        super().__init__("outputs")

    def start(self) -> None:
        super().start()
        self._mean_error: Array = np.zeros(self.augmentation.count)
        self._mean_size: Array = np.zeros(self.augmentation.count)
        self._echoes = Echoes(self.model)

    def correction(self, reading: Reading, prediction: Response, errors: Array) -> Array:
        sizes, echoes = self.model.scales.outputs, self._echoes
        lasting, passing = echoes.advance(reading.inputs)
        errors = errors - (lasting + passing) * sizes
        is_read = ~np.isnan(errors)
        share, errors = _SMOOTHING * is_read, np.where(is_read, errors, 0.0)
        self._mean_error = self._mean_error + share * (errors - self._mean_error)
        self._mean_size = self._mean_size + share * (np.abs(errors) - self._mean_size)
        unexplained = np.maximum(np.abs(self._mean_error) - echoes.doubt() * sizes, 0.0)
        gains = np.maximum((unexplained / np.maximum(self._mean_size, 1e-300)) ** 2, _SMALLEST_GAIN)
        change = echoes.correct(errors / sizes, is_read, gains, self._mean_size / sizes)
        return np.concatenate([np.zeros(len(self.states)), (lasting + change) * sizes])
