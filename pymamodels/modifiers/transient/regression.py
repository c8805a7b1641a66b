"""`TransientRegression`: steady-state modifiers from a plant that never comes to rest."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymamodels.checks import Array, PerName, not_negative
from pymamodels.errors import SolveError
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.modifiers.base import Modifiers, by_residuals, derivatives, quantities
from pymamodels.modifiers.transient.estimator import Guidance
from pymamodels.modifiers.transient.mismatch import Mismatch
from pymamodels.modifiers.transient.responses import Responses
from pymamodels.modifiers.transient.steering import Outlook, Steering
from pymamodels.modifiers.transient.twin import LARGEST, SMALLEST, TwinEstimator
from pymamodels.stages.numeric import Conditions, Response

# How much an uncertain limit counts, beside the cost.
_LIMIT_SHARE = 0.3
# The uncertainty of the steady cost, as a share of its scale, at which the first move is made.
_KNOWN_WELL = 0.1
# An error that settles at once may still belong to an output as slow as the model's.
_QUICKEST_RESPONSE = 0.7


class TransientRegression(TwinEstimator):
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
        "_last_place",
        "_learned",
        "further_outputs",
    )

    def __init__(
        self,
        *,
        excitation: PerName = LARGEST,
        least_excitation: PerName = SMALLEST,
        exploration: float = 1.0,
        time_constant: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(excitation, least_excitation, time_constant, seed)
        self.exploration = not_negative("exploration", exploration)

    def start(self) -> None:
        super().start()
        drivers = len(self._driver_scales)
        self.responses = Responses(drivers, len(self._outputs), self._samples, max(self.delays))
        self.mismatches = [Mismatch(drivers) for _ in self._outputs]
        exploration = self.exploration * np.minimum(self._largest / LARGEST, 1.0)
        self.steering = Steering(self._smallest, self._largest, exploration, self.seed)
        self._learned: Modifiers | None = None
        self._last_place: tuple[Array, Array] | None = None

    def learn(self, reading: Reading) -> None:
        conditions = self._last_sample(reading)
        drivers, resting = self._scaled_drivers(conditions), self._past_outputs[0]
        with suppress(SolveError):
            resting = self._twin.rest(conditions).outputs[self._outputs]
        for _ in self._catch_up(reading, conditions):
            moving = self._past_outputs[0]
            self.responses.advance(drivers, *self._scaled_outputs(np.array([moving, resting])))
        for at, output in enumerate(self._outputs):
            age, scale = self.delays[output], self._output_scales[at]
            error = (reading.outputs[output] - self._past_outputs[age][at]) / scale
            if age < self.responses.samples and not math.isnan(error):
                regressors = self.responses.regressors(at, age)
                self.mismatches[at].add(regressors, error, self._time(age))

    def update(self, reading: Reading, estimate: Estimate, anchor: Conditions) -> Guidance | None:
        ranges, scales, learnt = self.process.input_ranges, self.model.scales, self._outputs
        if self.coming_disturbances is not None:
            anchor = replace(anchor, disturbances=self.coming_disturbances)
        believed, covariances, bends = self._plant_at_rest(anchor)
        self._note_learned(anchor, believed, covariances)
        rest, plant, modifier = self._corrected(anchor, believed[:, 0], believed[:, 1:])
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
        plain = self._twin_at_rest(anchor)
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

    def _time(self, age: int = 0) -> float:
        return (self.responses.samples - age) / self._samples

    def _plant_at_rest(self, anchor: Conditions) -> tuple[Array, Array, Array]:
        """For each output: its steady value and gradient, and `Outlook`'s covariance and bend."""
        rest, kept = self._twin_at_rest(anchor), slice(1 + len(anchor.inputs))
        own = np.column_stack([rest.outputs[self._outputs], self._by_drivers(rest)])
        units = self._output_scales[:, None] / np.r_[1, self._driver_scales]
        model, here = own / units, self._scaled_drivers(anchor)
        assert self._origin is not None
        model[:, 0] -= self._origin[1] / self._output_scales
        before, self._last_place = self._last_place or (here, model), (here, model)
        places, models = np.array([here, before[0]]), np.stack([model, before[1]], axis=1)
        pairs = zip(self.mismatches, models, strict=True)
        answers = [mismatch.at_rest(places, each, self._time()) for mismatch, each in pairs]
        errors, covariances = (np.array(each) for each in zip(*answers, strict=True))
        move = here - before[0]
        bends = (errors[:, 0, 1:] - errors[:, 1, 1:]) @ move / (move @ move + 1e-10)
        return (own + errors[:, 0] * units)[:, kept], covariances[:, kept, kept], bends
