"""The extended Kalman filter on the augmented model."""

import numpy as np

from pymamodels.checks import Array, PerName, not_negative, per_name
from pymamodels.errors import InputError
from pymamodels.estimation.augmented import AugmentedEstimator
from pymamodels.estimation.disturbances import DisturbanceChoice
from pymamodels.estimation.estimator import Reading
from pymamodels.stages.numeric import Response


class ExtendedKalmanFilter(AugmentedEstimator):
    """Estimates states and integrating disturbances, also of an unstable or integrating process.

    Noise settings are standard deviations: one number, or a number by name. Their defaults are
    shares of how far each quantity moves when the inputs cross their ranges.

    Args:
        disturbance_model: "states", "outputs", "none" or a `DisturbanceModel`.
        measurement_noise: Of each output; 0.5% by default.
        state_noise: Of each state's change in a sample; 0.2% by default.
        disturbance_noise: Of each disturbance's change in a sample, as a share of its own scale.
        initial_uncertainty: Of each state at the start; 30% by default.
    """

    remembered = ("covariance",)

    def __init__(
        self,
        disturbance_model: DisturbanceChoice = "states",
        *,
        measurement_noise: PerName | None = None,
        state_noise: PerName | None = None,
        disturbance_noise: float = 0.002,
        initial_uncertainty: PerName | None = None,
    ) -> None:
        super().__init__(disturbance_model)
        self.measurement_noise, self.state_noise = measurement_noise, state_noise
        self.disturbance_noise = not_negative("disturbance_noise", disturbance_noise)
        self.initial_uncertainty = initial_uncertainty

    def start(self) -> None:
        super().start()
        process, scales = self.model.process, self.model.scales
        states, outputs = process.state_names, process.output_names
        noise = per_name("measurement_noise", self.measurement_noise, outputs, scales.outputs / 200)
        if not noise.all():
            raise InputError("measurement_noise: 0 makes the filter singular. Pass a small number.")
        on_states = per_name("state_noise", self.state_noise, states, scales.states / 500)
        on_disturbances = self.disturbance_noise * self.augmentation.scales
        at_start = per_name(
            "initial_uncertainty", self.initial_uncertainty, states, 0.3 * scales.states
        )
        self._measurement_variances = noise**2
        self._process_covariance = np.diag(np.concatenate([on_states, on_disturbances]) ** 2)
        self.covariance: Array = np.diag(np.concatenate([at_start, 50 * on_disturbances]) ** 2)

    def propagate(self, prediction: Response) -> None:
        parts = self.augmentation
        transition = parts.with_disturbances(
            prediction.derivative("states", "start"),
            prediction.derivative("states", "state_offsets") @ parts.on_states,
        )
        self.covariance = transition @ self.covariance @ transition.T + self._process_covariance

    def correction(self, reading: Reading, prediction: Response, errors: Array) -> Array:
        read = ~np.isnan(errors)
        conditions = self.model.conditions(
            inputs=reading.inputs, disturbances=reading.past_disturbances
        )
        by_states = self.model.observe(prediction.states, conditions).derivative("outputs", "start")
        observation = np.hstack([by_states, self.augmentation.on_outputs])[read]
        noise = np.diag(self._measurement_variances[read])
        spread = observation @ self.covariance
        gain = np.linalg.solve(spread @ observation.T + noise, spread).T
        # Joseph's form keeps the covariance symmetric and positive over long runs.
        kept = np.eye(len(gain)) - gain @ observation
        self.covariance = kept @ self.covariance @ kept.T + gain @ noise @ gain.T
        return np.asarray(gain @ errors[read], dtype=float)
