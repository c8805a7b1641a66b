"""`TransientRegression`: steady-state modifiers from a plant that never comes to rest."""

import math
from dataclasses import replace

import numpy as np

from pymamodels.checks import Array, PerName, count, per_name, positive
from pymamodels.errors import InputError
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.modifiers.base import Modifiers, derivatives, quantities
from pymamodels.modifiers.transient.estimator import Guidance, TransientEstimator
from pymamodels.modifiers.transient.recursive.excitation import Excitation
from pymamodels.modifiers.transient.recursive.mismatch import MismatchRegression
from pymamodels.stages.numeric import Conditions, Response, Result
from pymamodels.stages.sampled import SampledModel

_SMALLEST, _LARGEST = 0.002, 0.04
# How much an uncertain gradient of a limit counts, beside one of the cost.
_LIMIT_SHARE = 0.3
# The uncertainty of the steady cost, as a share of its scale, at which the first move is made.
_KNOWN_WELL = 0.1


class RecursiveRegression(TransientEstimator):
    """Estimates steady-state modifiers from transient measurements, with little excitation.

    An uncorrected copy of the model runs beside the plant. The difference of their outputs is
    regressed on lagged inputs, in a form that separates what remains at rest from what dies out.
    The excitation follows the uncertainty of the result, and the limits leave room for it.

    Args:
        excitation: The largest amplitude, as a share of each input's range. 0 switches it off.
        least_excitation: The smallest amplitude, which lets a later change of the plant show.
        time_constant: The plant's slowest, in units of time; the model's by default. The plant
            may be three times as fast or four times as slow.
        seed: Seeds the excitation.
    """

    remembered = (
        "regression",
        "waves",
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
        *,
        excitation: PerName = _LARGEST,
        least_excitation: PerName = _SMALLEST,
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
        samples = max(samples, 0.5)
        delays = [self.delays[place] for place in self._outputs]
        self.regression = MismatchRegression(len(self._driver_scales), delays, samples)
        names = process.input_names
        largest = per_name("excitation", self.excitation, names, _LARGEST)
        if (largest > 0.5).any():
            raise InputError("excitation: it is a share of an input's range. Pass at most 0.5.")
        smallest = per_name("least_excitation", self.least_excitation, names, _SMALLEST)
        self.waves = Excitation(smallest, largest, samples, self.seed)
        self._states: Array = process.initial_states
        self._origin: tuple[Array, Array] | None = None
        self._past_outputs: list[Array] = []
        self._latest: Array = np.zeros(len(process.output_names))
        self._next_step, self._samples_to_watch = 0, math.ceil(4 * samples)

    def update(self, reading: Reading, estimate: Estimate, anchor: Conditions) -> Guidance | None:
        outputs, gradient, deviations = self._plant_at_rest(anchor)
        rest, learnt = self.model.rest(anchor), self._outputs
        bias, modifier = (
            np.zeros(len(rest.outputs)),
            np.zeros((len(rest.outputs), len(anchor.inputs))),
        )
        bias[learnt] = outputs - rest.outputs[learnt]
        bias[self.model.feedback.any(axis=0)] = 0.0  # A level is left to the state estimator.
        modifier[learnt] = gradient - rest.derivative("outputs", "inputs")[learnt]
        plant = self.model.rest(replace(anchor, output_offsets=anchor.output_offsets + bias))

        uncertainty = np.sqrt(self._importance(plant) ** 2 @ deviations**2)
        if self._samples_to_watch and uncertainty[0] > _KNOWN_WELL:
            # A plant that is not at rest yet would be judged by where it merely starts.
            self._samples_to_watch -= 1
            return None
        self._samples_to_watch = 0

        def slopes(of: Result) -> Array:
            return (
                plant.derivative(of, "inputs") + plant.derivative(of, "output_offsets") @ modifier
            )

        gradients = derivatives(plant) + derivatives(plant, "output_offsets") @ modifier
        offsets = quantities(plant) - quantities(rest)
        modifiers = Modifiers(gradients - derivatives(rest), anchor.inputs, offsets=offsets)
        ranges = self.process.input_ranges
        amplitudes = ranges * self.waves.amplitudes(
            slopes("cost")[0] * ranges / self.model.scales.cost,
            uncertainty[1:],
        )
        backoff = np.abs(slopes("limited")) @ amplitudes
        return Guidance(modifiers, amplitudes * self.waves.next_signs(), backoff)

    def _choose_signals(self) -> None:
        """Keep the outputs that economics or limits read, and the disturbances that move any."""
        process, scales = self.process, self.model.scales
        matters = np.logical_or(process.equations.valued_outputs(), self.model.feedback.any(axis=0))
        self._outputs = np.flatnonzero(matters).tolist()
        if not self._outputs:
            raise InputError(
                "outputs: the economics and the limits depend on none of them, so there is "
                "nothing to learn. Measure what they depend on, or pass modifiers=None."
            )
        self._output_scales = scales.outputs[self._outputs]
        effects = self.model.rest(self.model.working_point()[1]).derivative(
            "outputs", "disturbances"
        )
        reach = (np.abs(effects) / scales.outputs[:, None]).max(axis=0)
        self._disturbances = np.flatnonzero(reach > 0)
        self._driver_scales = np.append(process.input_ranges, 1 / reach[self._disturbances])

    def _drivers(self, conditions: Conditions) -> Array:
        drivers = np.append(conditions.inputs, conditions.disturbances[self._disturbances])
        return drivers / self._driver_scales

    def learn(self, reading: Reading) -> None:
        twin = self._twin
        conditions = twin.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
        if self._origin is None:
            rest = twin.rest(conditions)
            self._origin = self._drivers(conditions), rest.outputs[self._outputs]
            self._states, self._next_step = rest.states, reading.step
            self._past_outputs = [self._origin[1]] * (max(self.delays) + 1)
        # The plant went on through samples that the controller missed.
        for step in range(self._next_step, reading.step + 1):
            pulled = replace(conditions, state_offsets=self.model.feedback @ self._latest)
            response = twin.advance(self._states, pulled)
            errors = reading.outputs - response.outputs
            self._latest = np.where(np.isnan(errors), self._latest, errors)
            self._states, self._next_step = response.states, step + 1
            self._past_outputs = [response.outputs[self._outputs], *self._past_outputs[:-1]]
            expected = [
                self._past_outputs[age][at] for at, age in enumerate(self.regression.delays)
            ]
            errors = reading.outputs[self._outputs] - expected
            self.regression.update(
                self._drivers(conditions) - self._origin[0],
                (self._past_outputs[0] - self._origin[1]) / self._output_scales,
                errors / self._output_scales * (1.0 if step == reading.step else np.nan),
            )

    def _plant_at_rest(self, anchor: Conditions) -> tuple[Array, Array, Array]:
        """The plant's steady outputs, their gradient, and the scaled deviations of both."""
        assert self._origin is not None
        conditions = self._twin.conditions(inputs=anchor.inputs, disturbances=anchor.disturbances)
        rest, inputs = self._twin.rest(conditions), len(anchor.inputs)
        outputs = rest.outputs[self._outputs]
        by_disturbances = rest.derivative("outputs", "disturbances")[:, self._disturbances]
        gradient = np.hstack([rest.derivative("outputs", "inputs"), by_disturbances])[self._outputs]
        units = self._output_scales[:, None] / self._driver_scales
        errors, slopes, deviations = self.regression.at_rest(
            self._drivers(conditions) - self._origin[0],
            (outputs - self._origin[1]) / self._output_scales,
            gradient / units,
        )
        return (
            outputs + errors * self._output_scales,
            (gradient + slopes * units)[:, :inputs],
            deviations[:, : 1 + inputs],
        )

    def _importance(self, plant: Response) -> Array:
        """How much each learnt output, scaled, matters to the scaled cost and limits."""
        scales = self.model.scales
        for_cost = np.abs(plant.derivative("cost", "output_offsets")[0]) / scales.cost
        for_limits = (1 / scales.limited) @ np.abs(plant.derivative("limited", "output_offsets"))
        return np.asarray(
            (for_cost + _LIMIT_SHARE * for_limits)[self._outputs] * self._output_scales
        )
