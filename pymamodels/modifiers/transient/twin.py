"""What the regressions share: an uncorrected copy of the model that runs beside the plant."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymamodels.checks import Array, PerName, count, positive
from pymamodels.errors import InputError
from pymamodels.estimation.estimator import Reading
from pymamodels.modifiers.transient.estimator import TransientEstimator
from pymamodels.stages.numeric import Conditions, Response
from pymamodels.stages.sampled import SampledModel

SMALLEST, LARGEST = 0.002, 0.04


class TwinEstimator(TransientEstimator):
    """The base of estimators that fit the difference between the plant's outputs and that twin's.

    Its settings are those of `TransientRegression`.
    """

    remembered: tuple[str, ...] = (
        "_twin",
        "_states",
        "_origin",
        "_past_outputs",
        "_latest",
        "_next_step",
        "_samples_to_watch",
    )

    def __init__(
        self,
        excitation: PerName = LARGEST,
        least_excitation: PerName = SMALLEST,
        time_constant: float | None = None,
        seed: int = 0,
    ) -> None:
        self.excitation, self.least_excitation = excitation, least_excitation
        self.time_constant = (
            None if time_constant is None else positive("time_constant", time_constant)
        )
        self.seed = count("seed", seed, least=0)

    def start(self) -> None:
        model, process = self.model, self.process
        process.require_input_ranges("TransientRegression")
        # A model of its own, so that its steady states are followed apart from the controller's.
        self._twin = SampledModel(
            process, model.sample_time, collocation=model.collocation, solver=model.solver
        )
        self._choose_signals()
        samples = model.scales.settling_samples / 4
        if self.time_constant is not None:
            samples = self.time_constant / model.sample_time
        self._samples, names = max(samples, 0.5), process.input_names
        per_name = process.source.per_name
        self._largest = per_name("excitation", self.excitation, names, LARGEST)
        if (self._largest > 0.5).any():
            raise InputError("excitation: it is a share of an input's range. Pass at most 0.5.")
        self._smallest = per_name("least_excitation", self.least_excitation, names, SMALLEST)
        self._states: Array = process.initial_states
        self._origin: tuple[Array, Array] | None = None
        self._past_outputs: list[Array] = []
        self._latest: Array = np.zeros(len(process.output_names))
        self._next_step, self._samples_to_watch = 0, math.ceil(4 * self._samples)

    def _choose_signals(self) -> None:
        """Keep the outputs that the block reads, and the disturbances that move any."""
        process, scales = self.process, self.model.scales
        self._outputs = np.flatnonzero(
            self.model.outputs_that_matter(self.further_outputs)
        ).tolist()
        if not self._outputs:
            raise InputError(
                "outputs: no economics, limit or setpoint depends on any of them, so there is "
                "nothing to learn. Measure what they depend on, or pass modifiers=None."
            )
        self._output_scales = scales.outputs[self._outputs]
        effects = self.model.rest(self.model.working_point()[1]).derivative(
            "outputs", "disturbances"
        )
        reach = (np.abs(effects) / scales.outputs[:, None]).max(axis=0)
        self._disturbances = np.flatnonzero(reach > 0)
        self._driver_scales = np.append(process.input_ranges, 1 / reach[self._disturbances])

    def _last_sample(self, reading: Reading) -> Conditions:
        """What drove the plant up to this reading. The twin starts at rest under the first."""
        twin = self._twin
        conditions = twin.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
        if self._origin is None:
            rest = twin.rest(conditions)
            self._origin = self._drivers(conditions), rest.outputs[self._outputs]
            self._states, self._next_step = rest.states, reading.step
            self._past_outputs = [self._origin[1]] * (max(self.delays) + 1)
        return conditions

    def _catch_up(self, reading: Reading, conditions: Conditions) -> Iterator[int]:
        """Advance the twin to this reading, and yield each step on the way."""
        # The plant went on through samples that the controller missed.
        for step in range(self._next_step, reading.step + 1):
            pulled = replace(conditions, state_offsets=self.model.feedback @ self._latest)
            response = self._twin.advance(self._states, pulled)
            errors = reading.outputs - response.outputs
            self._latest = np.where(np.isnan(errors), self._latest, errors)
            self._states, self._next_step = response.states, step + 1
            self._past_outputs = [response.outputs[self._outputs], *self._past_outputs[:-1]]
            yield step

    def _drivers(self, conditions: Conditions) -> Array:
        drivers = np.append(conditions.inputs, conditions.disturbances[self._disturbances])
        return drivers / self._driver_scales

    def _scaled_drivers(self, conditions: Conditions) -> Array:
        assert self._origin is not None
        return self._drivers(conditions) - self._origin[0]

    def _scaled_outputs(self, outputs: Array) -> Array:
        assert self._origin is not None
        return (outputs - self._origin[1]) / self._output_scales

    def _twin_at_rest(self, anchor: Conditions) -> Response:
        twin = self._twin
        return twin.rest(twin.conditions(inputs=anchor.inputs, disturbances=anchor.disturbances))

    def _by_drivers(self, rest: Response) -> Array:
        """The gradients of the outputs that are learned."""
        by_disturbances = rest.derivative("outputs", "disturbances")[:, self._disturbances]
        return np.hstack([rest.derivative("outputs", "inputs"), by_disturbances])[self._outputs]

    def _corrected(
        self, anchor: Conditions, outputs: Array, gradients: Array
    ) -> tuple[Response, Response, Array]:
        """The model at rest, the same with these outputs, and the slopes that it still lacks."""
        rest, learnt = self.model.rest(anchor), self._outputs
        bias = np.zeros(len(rest.outputs))
        slopes = np.zeros((len(bias), len(anchor.inputs)))
        bias[learnt] = outputs - rest.outputs[learnt]
        bias[self.model.feedback.any(axis=0)] = 0.0  # A level is left to the state estimator.
        slopes[learnt] = gradients - rest.derivative("outputs", "inputs")[learnt]
        plant = self.model.rest(replace(anchor, output_offsets=anchor.output_offsets + bias))
        return rest, plant, slopes
