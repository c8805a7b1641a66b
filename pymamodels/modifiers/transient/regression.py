"""`TransientRegression`: steady-state modifiers from a plant that never comes to rest."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymamodels.checks import Array, PerName, count, not_negative, per_name, positive
from pymamodels.errors import InputError, SolveError
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.modifiers.base import Modifiers, by_residuals, derivatives, quantities
from pymamodels.modifiers.transient.estimator import Guidance, TransientEstimator
from pymamodels.modifiers.transient.mismatch import Mismatch
from pymamodels.modifiers.transient.responses import Responses
from pymamodels.modifiers.transient.steering import Outlook, Steering
from pymamodels.stages.numeric import Conditions, Response
from pymamodels.stages.sampled import SampledModel

_SMALLEST, _LARGEST = 0.002, 0.04
# How much an uncertain limit counts, beside the cost.
_LIMIT_SHARE = 0.3
# The uncertainty of the steady cost, as a share of its scale, at which the first move is made.
_KNOWN_WELL = 0.1
# An error that settles at once may still belong to an output as slow as the model's.
_QUICKEST_RESPONSE = 0.7


class TransientRegression(TransientEstimator):
    """Estimates steady-state modifiers from transient measurements, with little excitation.

    An uncorrected copy of the model runs beside the plant. The difference of their outputs is
    fitted by a Gaussian process over the lagged inputs, in a form that separates what remains at
    rest from what dies out. Its uncertainty sets the probing, the pace and the room at the limits.

    Args:
        excitation: The largest amplitude of the square waves, as a share of each input's range.
            Less than the default also lessens the exploration, and 0 switches both off.
        least_excitation: The smallest amplitude, which lets a later change of the plant show.
        exploration: How far the inputs roam along the limits to find out where the optimum is, in
            multiples of the uncertainty of that place.
        time_constant: The plant's slowest, in units of time; the model's by default. The plant
            may be ten times as fast or three times as slow.
        seed: Seeds the excitation.
    """

    remembered = (
        "mismatches",
        "responses",
        "steering",
        "_twin",
        "_states",
        "_origin",
        "_past_outputs",
        "_last_place",
        "_latest",
        "_learned",
        "_next_step",
        "_samples_to_watch",
    )

    def __init__(
        self,
        *,
        excitation: PerName = _LARGEST,
        least_excitation: PerName = _SMALLEST,
        exploration: float = 1.0,
        time_constant: float | None = None,
        seed: int = 0,
    ) -> None:
        self.excitation, self.least_excitation = excitation, least_excitation
        self.exploration = not_negative("exploration", exploration)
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
        self._samples = samples = max(samples, 0.5)
        drivers, names = len(self._driver_scales), process.input_names
        self.responses = Responses(drivers, len(self._outputs), samples, max(self.delays))
        self.mismatches = [Mismatch(drivers) for _ in self._outputs]
        largest = per_name("excitation", self.excitation, names, _LARGEST)
        if (largest > 0.5).any():
            raise InputError("excitation: it is a share of an input's range. Pass at most 0.5.")
        smallest = per_name("least_excitation", self.least_excitation, names, _SMALLEST)
        exploration = self.exploration * np.minimum(largest / _LARGEST, 1.0)
        self.steering = Steering(smallest, largest, exploration, self.seed)
        self._states: Array = process.initial_states
        self._origin: tuple[Array, Array] | None = None
        self._learned: Modifiers | None = None
        self._past_outputs: list[Array] = []
        self._last_place: tuple[Array, Array] | None = None
        self._latest: Array = np.zeros(len(process.output_names))
        self._next_step, self._samples_to_watch = 0, math.ceil(4 * samples)

    def learn(self, reading: Reading) -> None:
        twin, learnt = self._twin, self._outputs
        conditions = twin.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
        if self._origin is None:
            rest = twin.rest(conditions)
            self._origin = self._drivers(conditions), rest.outputs[learnt]
            self._states, self._next_step = rest.states, reading.step
            self._past_outputs = [self._origin[1]] * (max(self.delays) + 1)
        drivers, resting = self._drivers(conditions) - self._origin[0], self._past_outputs[0]
        with suppress(SolveError):
            resting = twin.rest(conditions).outputs[learnt]
        # The plant went on through samples that the controller missed.
        for step in range(self._next_step, reading.step + 1):
            pulled = replace(conditions, state_offsets=self.model.feedback @ self._latest)
            response = twin.advance(self._states, pulled)
            errors = reading.outputs - response.outputs
            self._latest = np.where(np.isnan(errors), self._latest, errors)
            self._states, self._next_step = response.states, step + 1
            self._past_outputs = [response.outputs[learnt], *self._past_outputs[:-1]]
            moving = self._past_outputs[0]
            scaled = (np.array([moving, resting]) - self._origin[1]) / self._output_scales
            self.responses.advance(drivers, *scaled)
        for at, output in enumerate(learnt):
            age = self.delays[output]
            error = (reading.outputs[output] - self._past_outputs[age][at]) / self._output_scales[
                at
            ]
            if age < self.responses.samples and not math.isnan(error):
                regressors = self.responses.regressors(at, age)
                self.mismatches[at].add(regressors, error, self._time(age))

    def update(self, reading: Reading, estimate: Estimate, anchor: Conditions) -> Guidance | None:
        process, scales, learnt = self.process, self.model.scales, self._outputs
        if self.coming_disturbances is not None:
            anchor = replace(anchor, disturbances=self.coming_disturbances)
        believed, covariances, bends = self._plant_at_rest(anchor)
        self._note_learned(anchor, believed, covariances)
        rest, ranges = self.model.rest(anchor), process.input_ranges
        bias, modifier = np.zeros(len(rest.outputs)), np.zeros((len(rest.outputs), len(ranges)))
        bias[learnt] = believed[:, 0] - rest.outputs[learnt]
        bias[self.model.feedback.any(axis=0)] = 0.0  # A level is left to the state estimator.
        modifier[learnt] = believed[:, 1:] - rest.derivative("outputs", "inputs")[learnt]
        plant = self.model.rest(replace(anchor, output_offsets=anchor.output_offsets + bias))
        by_outputs = derivatives(plant, "output_offsets")
        slopes = derivatives(plant) + by_outputs @ modifier
        by_outputs = by_outputs[:, learnt] * self._output_scales
        sizes = np.append(scales.cost, scales.limited)[:, None]
        now = self.model.observe(
            estimate.states, estimate.conditions(reading.inputs, reading.past_disturbances)
        )
        assert self._last_place is not None
        outlook = Outlook(
            slopes=slopes[: len(sizes)] * ranges / sizes,
            room=self._room(plant, anchor),
            excess=-self._room(now, anchor).min(axis=0)[: len(now.limited)],
            balances=self._balances(plant, modifier),
            by_outputs=by_outputs[: len(sizes)] / sizes,
            covariances=covariances,
            noise=np.array([each.noise for each in self.mismatches]),
            bends=bends,
            response_times=self._samples
            * np.array([max(each.response_time, _QUICKEST_RESPONSE) for each in self.mismatches]),
            experience=np.array([each.experience(self._last_place[0]) for each in self.mismatches]),
        )
        if self._must_watch(outlook):
            return None
        course = self.steering.steer(outlook)
        modifiers = Modifiers(
            slopes - derivatives(rest),
            anchor.inputs,
            offsets=quantities(plant) - quantities(rest),
        )
        return Guidance(
            modifiers,
            course.excitation * ranges,
            course.backoff * scales.limited,
            course.tilt * scales.cost / ranges,
            course.move_weight,
        )

    def learned(self) -> Modifiers | None:
        return self._learned

    def _note_learned(self, anchor: Conditions, believed: Array, covariances: Array) -> None:
        plain = self._twin.rest(
            self._twin.conditions(inputs=anchor.inputs, disturbances=anchor.disturbances)
        )
        own = np.column_stack([plain.outputs, plain.derivative("outputs", "inputs")])
        found, errors = np.zeros_like(own), np.full_like(own[:, 1:], np.nan)
        found[self._outputs] = believed - own[self._outputs]
        deviations = np.sqrt(np.einsum("oii->oi", covariances)[:, 1:].clip(0))
        errors[self._outputs] = (
            deviations * self._output_scales[:, None] / self.process.input_ranges
        )
        self._learned = Modifiers(found[:, 1:], anchor.inputs, offsets=found[:, 0], errors=errors)

    def _must_watch(self, outlook: Outlook) -> bool:
        """A plant that is not at rest yet would be judged by where it merely starts."""
        for_cost, *for_limits = np.abs(outlook.by_outputs)
        importance = for_cost + _LIMIT_SHARE * sum(for_limits)
        if self._samples_to_watch and importance**2 @ outlook.covariances[:, 0, 0] > _KNOWN_WELL**2:
            self._samples_to_watch -= 1
            return True
        self._samples_to_watch = 0
        return False

    def _balances(self, plant: Response, modifier: Array) -> Array:
        """The unit normals of the planes on which the levels stay."""
        by_errors = by_residuals(self.model, plant, "drifts")
        slopes = (
            plant.derivative("drifts", "inputs") + by_errors @ modifier
        ) * self.process.input_ranges
        slopes = slopes[: len(slopes) * bool(self.model.levels.movable)]
        return np.asarray(slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300))

    def _room(self, plant: Response, anchor: Conditions) -> Array:
        lower, upper = self.sides - np.append(plant.limited, anchor.inputs)
        sizes = np.append(self.model.scales.limited, self.process.input_ranges)
        return np.asarray(np.array([-lower, upper]) / sizes)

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

    def _time(self, age: int = 0) -> float:
        return (self.responses.samples - age) / self._samples

    def _plant_at_rest(self, anchor: Conditions) -> tuple[Array, Array, Array]:
        """For each output: its steady value and gradient, and `Outlook`'s covariance and bend."""
        assert self._origin is not None
        conditions = self._twin.conditions(inputs=anchor.inputs, disturbances=anchor.disturbances)
        rest, kept = self._twin.rest(conditions), slice(1 + len(anchor.inputs))
        by_disturbances = rest.derivative("outputs", "disturbances")[:, self._disturbances]
        own = np.column_stack([rest.outputs, rest.derivative("outputs", "inputs"), by_disturbances])
        own, units = (
            own[self._outputs],
            self._output_scales[:, None] / np.r_[1, self._driver_scales],
        )
        model = own / units
        model[:, 0] -= self._origin[1] / self._output_scales
        here = self._drivers(conditions) - self._origin[0]
        before, self._last_place = self._last_place or (here, model), (here, model)
        places, models = np.array([here, before[0]]), np.stack([model, before[1]], axis=1)
        pairs = zip(self.mismatches, models, strict=True)
        answers = [mismatch.at_rest(places, each, self._time()) for mismatch, each in pairs]
        errors, covariances = (np.array(each) for each in zip(*answers, strict=True))
        move = here - before[0]
        bends = (errors[:, 0, 1:] - errors[:, 1, 1:]) @ move / (move @ move + 1e-10)
        return (own + errors[:, 0] * units)[:, kept], covariances[:, kept, kept], bends
