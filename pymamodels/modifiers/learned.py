"""The default learner: one posterior, one margin, one probing rule and one trust region."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import stdtrit

from pymamodels.checks import (
    Array,
    PerName,
    count,
    finite,
    fraction,
    listing,
    not_negative,
    positive,
)
from pymamodels.errors import InputError, SolveError
from pymamodels.estimation.estimator import Estimate, Estimator, Reading
from pymamodels.estimation.observers import AdaptiveObserver
from pymamodels.mismatch import defaults
from pymamodels.mismatch.exploration import Draws, TrustRegion, multipliers
from pymamodels.mismatch.model import Belief, MismatchModel
from pymamodels.modifiers.base import Modifiers, by_residuals
from pymamodels.modifiers.settled.advice import Advice, Preview, Sample
from pymamodels.modifiers.settled.estimator import ModifierEstimator
from pymamodels.moves import Decision
from pymamodels.stages.numeric import Conditions, Response, Result
from pymamodels.stages.sampled import SampledModel

_ACTIVE = 1e-3  # A limit or a bound counts as active within this share of its scale.


class MismatchLearner(ModifierEstimator):
    """Learns how the plant differs from the model, from every sample or from settled points.

    A Gaussian process gives each output's error at rest, δ + w. Each limit then holds as
    mean + z σ ≤ limit, where σ is the standard deviation of the true output one response time
    ahead. The controller's block is solved under one draw of the slopes' errors at a time, which
    probes the plant, and within a trust region.

    Args:
        confidence: The share of the time for which each limit is to hold.
        step_limit: The farthest that the inputs may run ahead of what the readings have shown, as
            a share of their ranges. The first steps are a quarter of that.
        exploration: A factor on the probes. With 0 the inputs never move in order to learn.
        excitation: The farthest that a probe may lead from the best known inputs, as a share of
            each input's range.
        tolerance: A probe that would be shorter than this share of the ranges is not made.
        noise: The standard deviation of each output's readings. The default is to estimate it.
        time_constant: The plant's slowest, in units of time; the model's by default. The plant
            may be ten times as fast or three times as slow.
        seed: Seeds the probes.

    Attributes:
        probe: How far the present probe leads from the best known inputs.
    """

    scope = "serves OffsetFreeEMPC, SingleLayerEMPC, ModifierAdaptation and TwoLayerRTO"
    remembered = ("mismatch", "region", "probing", "probe", "_draws", "_stakes", "_credit", "_hold")
    needs_stability = False
    ages: Sequence[int] | None = None
    """By how many samples each output is read later than the process says."""

    def __init__(
        self,
        *,
        confidence: float | None = None,
        step_limit: float = defaults.STEP_LIMIT,
        exploration: float = 1.0,
        excitation: PerName | None = None,
        tolerance: float = 0.005,
        noise: PerName | None = None,
        time_constant: float | None = None,
        seed: int = 0,
    ) -> None:
        if confidence is not None and not 0.5 <= finite("confidence", confidence) < 1:
            raise InputError(f"confidence: got {confidence!r}. Pass at least 0.5, and below 1.")
        self.confidence, self.step_limit = confidence, fraction("step_limit", step_limit)
        self.exploration, self.excitation = not_negative("exploration", exploration), excitation
        self.tolerance, self.noise = not_negative("tolerance", tolerance), noise
        self.time_constant = time_constant
        if time_constant is not None:
            self.time_constant = positive("time_constant", time_constant)
        self.seed = count("seed", seed, least=0)

    def attach_at_rest(self, model: SampledModel) -> Self:
        attached = self.attach(model)
        attached.has_feedback = False
        attached.start()
        return attached

    def start(self) -> None:
        model, process, per_name = self.model, self.process, self.process.source.per_name
        self._farthest = per_name("excitation", self.excitation, process.input_names, 1.0)
        if (self._farthest > 1).any():
            raise InputError("excitation: it is a share of an input's range. Pass at most 1.")
        noise = per_name("noise", self.noise, process.output_names, np.nan)
        samples = self.time_constant and self.time_constant / model.sample_time
        self.mismatch = MismatchModel(model, not self.has_feedback, noise, samples, self.ages)
        self.region = TrustRegion(self.step_limit, process.input_ranges)
        starts = (process.initial_inputs - process.input_lower) / process.input_ranges
        self._draws = Draws(starts, self.seed)
        self._stakes: Array = np.zeros(len(process.output_names))
        self.probe: Array = np.zeros(len(process.input_names))
        self._credit: Array = np.zeros(len(process.limits))
        self._hold = 0.0
        usual = defaults.CONFIDENCE if self.has_feedback else defaults.CONFIDENCE_AT_REST
        self._confidence = self.confidence or usual

    def observe(self, reading: Reading) -> None:
        """Take in a sample of a moving plant. It needs no estimate, whose solve may fail."""
        self.mismatch.observe(reading)
        share = -np.expm1(-1 / self.mismatch.response_samples)
        self.region.follow(reading.inputs, share, self.mismatch.innovation)

    def steer(self, inputs: Array, preview: Preview) -> Advice:
        """Say how to go on from these inputs, after the samples that `observe` has taken in."""
        self.mismatch.attend_to(preview.further_outputs())
        advice, aim = self._advice(inputs, preview), preview.latest()
        self._hold -= 1
        if self._hold <= 0 and not self.trouble:
            self._hold = defaults.HOLD * self.mismatch.response_samples * self.region.slowness**0.5
            aim = self._choose_probe(advice, preview)
        self._last_advice = self._tilted(advice, aim)
        return self._last_advice

    def learn(self, point: Sample, preview: Preview) -> Advice:
        # `predict` answers for every output, and a lower layer may track any of them.
        self.mismatch.attend_to(self.process.output_names)
        self.mismatch.add_point(point.inputs, point.disturbances, point.outputs, point.residuals)
        self.region.follow(point.inputs, 1.0, self.mismatch.innovation)
        # A step is long, so the margins are taken again where it would end.
        advice = self._advice(preview(self._advice(point.inputs, preview)), preview)
        ending = self._choose_probe(advice, preview)
        return self._tilted(self._advice(ending, preview), ending)

    def waiting(self, plan: Array, inputs: Array, details: dict[str, float]) -> Decision:
        """The decision while there is `trouble`. A limit may force a move, but rounding may not."""
        stays = np.abs(plan - inputs) < _ACTIVE * self.process.input_ranges
        return Decision(np.where(stays, inputs, plan), "waiting", self.trouble, details)

    def as_estimate(self, own: Estimate, by: Estimator | None, given: Conditions) -> Estimate:
        """What takes the place of the default observer's estimate, given the offsets at rest."""
        states = self.mismatch.residuals.states
        if not (isinstance(by, AdaptiveObserver) and by.is_default) or states is None:
            return own
        return replace(own, states=states, output_offsets=given.output_offsets)

    def learned(self) -> Modifiers | None:
        return self._last_advice

    def residuals_at(self, inputs: Array, disturbances: Array) -> Array | None:
        if self.region.centre is None:
            return None
        return self.mismatch.believe(inputs, disturbances).offsets

    def _advice(self, inputs: Array, preview: Preview) -> Advice:
        """The posterior mean about `inputs`, with the margins and the trust region."""
        self._belief = belief = self.mismatch.believe(inputs, preview.disturbances)
        if self.has_feedback:
            self.region.allow_for(self.mismatch.unforeseen(belief, self.region.least))
        region, self.trouble = self.region.box(inputs), ""
        by_cost, *by_limits = self._sensitivities(belief, inputs, preview)
        margins = self._margins(belief, inputs, np.reshape(by_limits, (-1, len(by_cost))))
        if unread := self.mismatch.unread:
            self.trouble = f"There has been no reading of {listing(unread)}, so the inputs stay."
            region, margins = (inputs, inputs), 0 * margins
        variances = np.einsum("oii->oi", belief.covariances)[:, 1:]
        slopes = np.abs(belief.slopes) + np.sqrt(variances.clip(0))
        steepest = np.abs(by_cost) @ slopes * self.process.input_ranges
        return Advice(
            belief.slopes,
            inputs,
            belief.curvature,
            region,
            offsets=belief.offsets,
            errors=np.sqrt(np.where(variances > 0, variances, np.nan)),
            margins=margins,
            anchor=self.region.centre,
            steepness=float(steepest.max()) / self.model.scales.cost,
        )

    def _sensitivities(self, belief: Belief, inputs: Array, preview: Preview) -> Array:
        """How the cost and then each limited quantity change with the outputs' errors."""
        with suppress(SolveError):
            plant = preview.plant_at(inputs, belief.offsets)
            rows = [by_residuals(self.model, plant, of) for of in ("cost", "limited")]
            return np.nan_to_num(np.vstack(rows))
        return np.zeros((1 + len(self.process.limits), len(belief.offsets)))

    def _margins(self, belief: Belief, inputs: Array, weights: Array) -> Array:
        """For each limit z² times the covariance of its quantity's value and slopes."""
        # The part of a move that has yet to have its effect also brings a transient.
        assert self.region.centre is not None
        moves = np.column_stack([inputs - self.region.centre, np.eye(len(inputs))])
        moves /= self.process.input_ranges[:, None]
        of_outputs = belief.covariances + belief.passing[:, None, None] * (moves.T @ moves)
        covariances = np.tensordot(weights**2, of_outputs, 1)
        variances, axes = np.linalg.eigh(covariances)
        positive = axes * variances.clip(0)[:, None] @ axes.transpose(0, 2, 1)
        # The sizes of the parts are estimates too, so the quantile is Student's.
        freedom = defaults.FIRST_FREEDOM + max(self.mismatch.time, 0.0) / defaults.SETTLING
        return np.asarray(stdtrit(freedom, self._confidence) ** 2 * positive)

    def _choose_probe(self, advice: Advice, preview: Preview) -> Array:
        """Draw the error of the Lagrangian's slopes. Returns the inputs to which that leads."""
        process, best = self.process, preview(advice)
        self._stakes, self.probe, self.probing = 0 * self._stakes, 0 * self.probe, ""
        self._credit = 0 * self._credit
        if not self.exploration or not self._farthest.any():
            return best
        self._draws.renew()
        worth, prices = self._worth(advice, best, preview)
        self._stakes = defaults.BOLDNESS * self.exploration * worth
        self._credit = defaults.CREDIT * prices
        ending = preview(self._tilted(advice, best))
        length = np.abs((ending - best) / process.input_ranges).max()
        if 0 < length < (useful := self.region.least):
            # A short probe shows little and costs little, so it may grow to the whole draw.
            self._stakes = self._stakes * min(useful / length, 1 / defaults.BOLDNESS)
            ending = preview(self._tilted(advice, best + (ending - best) * useful / length))
        away = np.abs(ending - best) / process.input_ranges
        excess = max((away / np.where(self._farthest > 0, self._farthest, np.inf)).max(), 1.0)
        share = 1 / excess if away.max() > excess * self.tolerance else 0.0
        if share:
            moved = np.array(process.input_names)[away >= away.max() / 3]
            self.probing = f"whether there is more profit along {listing(moved)}"
        self._stakes, self.probe = share * self._stakes, share * (ending - best)
        return np.asarray(best + self.probe)

    def _tilted(self, advice: Advice, aim: Array) -> Advice:
        """With the present draw of the Lagrangian's slopes, and the margins' credit at `aim`."""
        ranges = self.process.input_ranges
        covariance = np.tensordot(self._stakes**2, self._belief.covariances[:, 1:, 1:], 1)
        error = self._draws.error(covariance * np.outer(ranges, ranges))
        tilt = error / ranges - self._credit @ advice.margin_slopes_at(aim)
        return replace(advice, tilt=tilt * (self._farthest > 0), is_probing=bool(self.probing))

    def _worth(self, advice: Advice, inputs: Array, preview: Preview) -> tuple[Array, Array]:
        """The derivative of the Lagrangian by each output's error, and the limits' prices."""
        model, ranges = self.model, self.process.input_ranges
        plant, slopes = preview.plant_at(inputs, advice.at(inputs)), advice.slopes_at(inputs)

        def rows(of: Result) -> Array:
            return _by_inputs_and_errors(model, plant, of, slopes)

        room = preview.room(plant.limited) - advice.margins_at(inputs)
        lower, upper = preview.bounds()
        on_inputs = np.eye(len(inputs), len(inputs) + len(slopes))
        sides, limits = np.nonzero(room < _ACTIVE * model.scales.limited)
        active = np.vstack(
            [
                (2 * sides[:, None] - 1) * rows("limited")[limits],
                -on_inputs[inputs - lower < _ACTIVE * ranges],
                on_inputs[upper - inputs < _ACTIVE * ranges],
                *(sign * rows("drifts") for sign in (-1, 1)),
            ]
        )
        (cost,), own = rows("cost"), slice(len(inputs))
        prices = multipliers(cost[own] * ranges, active[:, own] * ranges)
        of_limits = np.bincount(limits, prices[: len(limits)], len(self._credit))
        return (cost + prices @ active)[own.stop :], of_limits.astype(float)


def _by_inputs_and_errors(model: SampledModel, plant: Response, of: Result, slopes: Array) -> Array:
    """The plant's derivatives by the inputs, and then those by the outputs' errors."""
    by_errors = by_residuals(model, plant, of)
    return np.nan_to_num(
        np.hstack([plant.derivative(of, "inputs") + by_errors @ slopes, by_errors])
    )


class Safeguarded(MismatchLearner):
    """`MismatchLearner`, as the default of `OffsetFreeEMPC` and `ModifierAdaptation`."""


class TransientRegression(MismatchLearner):
    """`MismatchLearner`, as the default of `SingleLayerEMPC`."""
