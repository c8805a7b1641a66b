"""The cycle that observers and Kalman filters share: predict, then correct by the error."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.estimation.disturbances import Augmentation, DisturbanceChoice
from pymamodels.estimation.estimator import Estimate, Estimator, Reading
from pymamodels.stages.numeric import Conditions, Response

_SHORT_OF = 0.1  # Of the way from the prediction to the bound.


class AugmentedEstimator(Estimator):
    """Estimates the states and integrating disturbances: Vaccari (2021), equations 10 to 12."""

    remembered: tuple[str, ...] = ("states", "disturbances", "has_started", "_predicted")
    learned_under = ("disturbance_matrix",)

    def __init__(self, disturbance_model: DisturbanceChoice) -> None:
        self.disturbance_model = disturbance_model

    def start(self) -> None:
        self.augmentation = Augmentation(self.model, self.disturbance_model)
        self.states = self.model.process.initial_states
        self.disturbances: Array = np.zeros(self.augmentation.count)
        self.has_started = False
        self._predicted: Array | None = None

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
            prediction = self._predict(conditions)
            self.propagate(prediction)
        else:
            prediction = model.observe(model.initial_states(conditions), conditions)
        errors, is_total = reading.outputs - prediction.outputs, model.running_outputs
        change = self.correction(reading, prediction, np.where(is_total, np.nan, errors))
        self._predicted, size = prediction.states, len(self.states)
        self.states = self._within_domain(prediction.states, change[:size], conditions)
        self.states = model.with_totals_as_read(self.states, reading.outputs, conditions)
        self.disturbances = self.disturbances + change[size:]
        self.has_started = True
        return self._estimate(prediction.outputs)

    def propagate(self, prediction: Response) -> None:
        """Carry anything besides the estimate over the sample that `prediction` covers."""

    def correction(self, reading: Reading, prediction: Response, errors: Array) -> Array:
        """What to add to the states and the disturbances. An error is NaN where none was read."""
        raise NotImplementedError

    def _predict(self, conditions: Conditions) -> Response:
        """From the estimate, or else from the latest states at which the model had a solution."""
        try:
            return self.model.advance(self.states, conditions)
        except SolveError as error:
            plain = replace(conditions, state_offsets=0 * conditions.state_offsets)
            for states in (self._predicted, self.model.linearization_point()):
                with suppress(SolveError):
                    prediction = self.model.advance(
                        self.states if states is None else states, plain
                    )
                    self.disturbances = self.disturbances * ~self.augmentation.on_states.any(axis=0)
                    return prediction
            raise error

    def _within_domain(self, states: Array, change: Array, conditions: Conditions) -> Array:
        """A correction stops short of a bound of the domain, where a root has no slope."""
        domain, corrected = self.model.domain, states + change
        if not change.any() or domain.contains(corrected, conditions):
            return corrected
        edge = np.clip(corrected, *domain.bounds)
        leaves = (edge != corrected) & (np.clip(states, *domain.bounds) == states)
        return np.where(~leaves, corrected, edge + _SHORT_OF * (states - edge))

    def _estimate(self, predicted_outputs: Array) -> Estimate:
        return Estimate(
            self.states,
            self.augmentation.on_states @ self.disturbances,
            self.augmentation.on_outputs @ self.disturbances,
            self.model.nominal.parameters,
            predicted_outputs,
        )
