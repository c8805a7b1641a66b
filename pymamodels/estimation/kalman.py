"""The extended Kalman filter on the augmented model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from pymamodels.checks import Array, PerName, not_negative
from pymamodels.errors import InputError
from pymamodels.estimation.augmented import AugmentedEstimator
from pymamodels.estimation.disturbances import DisturbanceChoice
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.estimation.measurement_update import measurement_update
from pymamodels.estimation.unknowns import Unknowns
from pymamodels.stages.numeric import Response

_UNLIKELY = 1e-4  # Errors that are less likely than this suggest that the parameters have changed.


class ExtendedKalmanFilter(AugmentedEstimator):
    """Estimates states and integrating disturbances, also of an unstable or integrating process.

    Noise settings are standard deviations: one number, or a number by name. Their defaults are
    shares of how far each quantity moves when the inputs cross their ranges.

    Args:
        disturbance_model: "states", "outputs", "none" or a `DisturbanceModel`.
        measurement_noise: Of each output; 0.5% by default.
        state_noise: Of each state's change in a sample; 0.2% by default.
        disturbance_noise: Of each disturbance's change in a sample, as a share of its own scale.
        initial_uncertainty: Of each state and estimated parameter at the start; 30% by default.
        parameters: The model's parameters to estimate. Errors that a change of theirs would
            explain make them uncertain again.
        parameter_noise: Of each one's change in a sample; 0.1% of its value by default.
    """

    remembered = ("covariance", "estimates")
    learned_under = ("parameters",)

    def __init__(
        self,
        disturbance_model: DisturbanceChoice = "states",
        *,
        measurement_noise: PerName | None = None,
        state_noise: PerName | None = None,
        disturbance_noise: float = 0.002,
        initial_uncertainty: PerName | None = None,
        parameters: Sequence[Any] = (),
        parameter_noise: PerName | None = None,
    ) -> None:
        super().__init__(disturbance_model)
        self.measurement_noise, self.state_noise = measurement_noise, state_noise
        self.disturbance_noise = not_negative("disturbance_noise", disturbance_noise)
        self.initial_uncertainty = initial_uncertainty
        self.parameters, self.parameter_noise = parameters, parameter_noise

    def start(self) -> None:
        super().start()
        self._unknowns = unknowns = Unknowns(self, self.augmentation)
        if not unknowns.measurement_noise.all():
            raise InputError("measurement_noise: 0 makes the filter singular. Pass a small number.")
        self._estimated, deviations = unknowns.parameters, unknowns.first_deviations
        self.parameters, self.estimates = self._estimated.names, self._estimated.guesses
        self._measurement_variances = unknowns.measurement_noise**2
        self._process_covariance = np.diag(unknowns.noise**2)
        self.covariance: Array = np.diag(deviations**2)
        self._own = slice(len(deviations) - len(self.estimates), len(deviations))
        self._by_parameters = np.eye(len(deviations))[:, self._own]

    def restart(self) -> None:
        estimates, known = self.estimates, self.covariance[self._own, self._own]
        self.start()
        self.estimates, self.covariance[self._own, self._own] = estimates, known

    def propagate(self, prediction: Response) -> None:
        transition = self._unknowns.transition(prediction)
        self._by_parameters = transition[:, self._own]
        self.covariance = transition @ self.covariance @ transition.T + self._process_covariance

    def correction(self, reading: Reading, prediction: Response, errors: Array) -> Array:
        read, given = ~np.isnan(errors), self._estimate(errors)
        now = self.model.observe(
            prediction.states, given.conditions(reading.inputs, reading.past_disturbances)
        )
        observation = self._unknowns.jacobian(now, "outputs")[read]
        noise = np.diag(self._measurement_variances[read])
        if len(self.estimates) and read.any():
            self._allow_for_a_change(observation, noise, errors[read])
        gain, self.covariance = measurement_update(self.covariance, observation, noise)
        change = gain @ errors[read]
        self.estimates = self._estimated.moved(self.estimates, change[self._own])
        return np.asarray(change[: self._own.start], dtype=float)

    def _allow_for_a_change(self, observation: Array, noise: Array, errors: Array) -> None:
        """The likelihood-ratio test of Willsky and Jones (1976), for a jump in the last sample."""
        doubt = np.maximum(self._unknowns.first_deviations[self._own], 0.3 * np.abs(self.estimates))
        effects = observation @ self._by_parameters * doubt
        usual = observation @ self.covariance @ observation.T + noise
        changed = usual + effects @ effects.T
        explained = errors @ (np.linalg.solve(usual, errors) - np.linalg.solve(changed, errors))
        if explained > chdtri(len(doubt), _UNLIKELY):
            self.covariance = (
                self.covariance + self._by_parameters * doubt**2 @ self._by_parameters.T
            )

    def _estimate(self, predicted_outputs: Array) -> Estimate:
        estimate = super()._estimate(predicted_outputs)
        if not len(self.estimates):
            return estimate
        deviations = np.sqrt(np.diag(self.covariance)[self._own])
        return replace(estimate, **self._estimated.fields(self.estimates, deviations))
