"""The plant's outputs minus those of the uncorrected model."""

from contextlib import suppress

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.estimation.estimator import Reading
from pymamodels.stages.numeric import Conditions, Response
from pymamodels.stages.sampled import SampledModel


class Residuals:
    """Runs the nominal model beside the plant: open loop, but for the `feedback` that it needs.

    An estimator's own prediction would not do, because its disturbances absorb the very mismatch
    that is to be measured: Vaccari (2021), section 3.4.2.

    Args:
        model: The controller's.
        may_start_at_rest: Whether to start at rest if that is nearer to the first reading than the
            model's own initial values are.

    Attributes:
        response: The model at the latest sample.
    """

    remembered = ("states", "_latest")

    def __init__(self, model: SampledModel, may_start_at_rest: bool = False) -> None:
        self.model, self._may_start_at_rest = model, may_start_at_rest
        self.states: Array | None = None
        self.response: Response | None = None
        self._latest: Array = np.zeros(len(model.process.output_names))

    def update(self, reading: Reading) -> Array:
        """This sample's residuals, or NaN where the model cannot give them."""
        model, self.response = self.model, None
        conditions = model.conditions(
            inputs=reading.inputs,
            disturbances=reading.past_disturbances,
            state_offsets=model.feedback @ self._latest,
        )
        try:
            if self.states is None:
                response = self._start(reading, conditions)
            else:
                response = model.advance(self.states, conditions)
        except SolveError:
            return np.full(len(reading.outputs), np.nan)
        self.response, residuals = response, reading.outputs - response.outputs
        self.states = model.with_totals_as_read(response.states, reading.outputs, conditions)
        residuals[model.running_outputs] = 0.0
        self._latest = np.where(np.isnan(residuals), self._latest, residuals)
        return residuals

    def _start(self, reading: Reading, conditions: Conditions) -> Response:
        model, first = self.model, self.model.initial_states(conditions)
        options = [model.observe(first, conditions)]
        if self._may_start_at_rest and model.scales.is_stable:
            with suppress(SolveError):
                rest = np.where(model.is_running, first, model.rest(conditions).states)
                options.append(model.observe(rest, conditions))

        def distance(option: Response) -> float:
            return float(
                np.nansum(((reading.outputs - option.outputs) / model.scales.outputs) ** 2)
            )

        return min(options, key=distance)
