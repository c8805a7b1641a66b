"""The plant's outputs minus those of the uncorrected model."""

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.estimation.estimator import Reading
from pymamodels.stages.sampled import SampledModel


class Residuals:
    """Runs the nominal model beside the plant: open loop, but for the `feedback` that it needs.

    An estimator's own prediction would not do, because its disturbances absorb the very mismatch
    that is to be measured: Vaccari (2021), section 3.4.2.
    """

    remembered = ("_states", "_latest")

    def __init__(self, model: SampledModel) -> None:
        self.model = model
        self._states: Array | None = None
        self._latest: Array = np.zeros(len(model.process.output_names))

    def update(self, reading: Reading) -> Array:
        """This sample's residuals, or NaN where the model cannot give them."""
        model = self.model
        conditions = model.conditions(
            inputs=reading.inputs,
            disturbances=reading.past_disturbances,
            state_offsets=model.feedback @ self._latest,
        )
        try:
            if self._states is None:
                response = model.observe(model.initial_states(conditions), conditions)
            else:
                response = model.advance(self._states, conditions)
        except SolveError:
            return np.full(len(reading.outputs), np.nan)
        self._states, residuals = response.states, reading.outputs - response.outputs
        residuals[model.running_outputs] = 0.0  # Its state takes a total's error.
        self._latest = np.where(np.isnan(residuals), self._latest, residuals)
        return residuals
