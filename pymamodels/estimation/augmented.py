"""The cycle that observers and Kalman filters share: predict, then correct by the error."""

import numpy as np

from pymamodels.checks import Array
from pymamodels.estimation.disturbances import Augmentation, DisturbanceChoice
from pymamodels.estimation.estimator import Estimate, Estimator, Reading
from pymamodels.stages.numeric import Response


class AugmentedEstimator(Estimator):
    """Estimates the states and integrating disturbances: Vaccari (2021), equations 10 to 12."""

    remembered: tuple[str, ...] = ("states", "disturbances", "has_started")
    learned_under = ("disturbance_matrix",)

    def __init__(self, disturbance_model: DisturbanceChoice) -> None:
        self.disturbance_model = disturbance_model

    def start(self) -> None:
        self.augmentation = Augmentation(self.model, self.disturbance_model)
        self.states = self.model.process.initial_states
        self.disturbances: Array = np.zeros(self.augmentation.count)
        self.has_started = False

    @property
    def disturbance_matrix(self) -> Array:
        """Where the disturbances act, B_d above C_d."""
        return np.vstack([self.augmentation.on_states, self.augmentation.on_outputs])

    def update(self, reading: Reading) -> Estimate:
        model = self.model
        conditions = self._estimate(reading.outputs).conditions(
            reading.inputs, reading.past_disturbances
        )
        if self.has_started:
            prediction = model.advance(self.states, conditions)
            self.propagate(prediction)
        else:
            prediction = model.observe(model.initial_states(conditions), conditions)
        change = self.correction(reading, prediction, reading.outputs - prediction.outputs)
        self.states = prediction.states + change[: len(self.states)]
        self.disturbances = self.disturbances + change[len(self.states) :]
        self.has_started = True
        return self._estimate(prediction.outputs)

    def propagate(self, prediction: Response) -> None:
        """Carry anything besides the estimate over the sample that `prediction` covers."""

    def correction(self, reading: Reading, prediction: Response, errors: Array) -> Array:
        """What to add to the states and the disturbances. An error is NaN where none was read."""
        raise NotImplementedError

    def _estimate(self, predicted_outputs: Array) -> Estimate:
        return Estimate(
            self.states,
            self.augmentation.on_states @ self.disturbances,
            self.augmentation.on_outputs @ self.disturbances,
            self.model.nominal.parameters,
            predicted_outputs,
        )
