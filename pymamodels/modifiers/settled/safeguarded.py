"""`Safeguarded`: a Gaussian process over all settled points, searched within its confidence."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri, stdtrit

from pymamodels.checks import (
    Array,
    PerName,
    count,
    finite,
    fraction,
    listing,
    not_negative,
)
from pymamodels.errors import InputError, SolveError
from pymamodels.modifiers.base import Modifiers
from pymamodels.modifiers.settled.advice import Advice, Preview, Sample
from pymamodels.modifiers.settled.estimator import NEAR, SettledEstimator
from pymamodels.modifiers.settled.experiments import Experiments, Offers
from pymamodels.modifiers.settled.memory import Memory
from pymamodels.modifiers.settled.search import Search, expand
from pymamodels.modifiers.settled.upgrade import upgrade_surface
from pymamodels.stages.sampled import SampledModel
from pymamodels.storage.saved import Saved


class _Payback(NamedTuple):
    """The number of points within which an experiment must pay back.

    It falls from `first` to `last` as the points that are known reach `familiar` for each input.
    """

    first: float
    last: float
    familiar: float

    def after(self, points: float) -> float:
        return max(self.last, self.first * (1 - points / self.familiar))


_CONFIDENCE, _CONFIDENCE_WITH_FEEDBACK = 0.999, 0.9
_AT_REST = _Payback(100.0, 5.0, 7.0)
# A dynamic loop waits for rest at each point, so it has few of them and stops trying sooner.
_IN_A_LOOP = _Payback(40.0, 3.0, 3.0)
_CHECKS = _Payback(150.0, 10.0, 10.0)
# Checks may use up this share of what has been gained at each point, and save it over so many.
_CHECKING, _MOST_SAVED = 0.015, 4.0
# A constant risk at each point would break a limit sooner or later, so after so many it falls.
_LONG_RUN = 60.0
# Noise flatters the point that looks best, so it must earn its passage so many times over.
_WARY = 3.0
_SLOPE_STEP = 0.02  # As a share of the ranges.
_LEAST_FREEDOM = 4.0  # Of Student's t, which allows for a variance that few points have shown.


class Safeguarded(SettledEstimator):
    """The default estimator, a safe surface. It needs no tuning.

    It fits a Gaussian process to each output's residual at all settled points. The next point is
    the most promising one among those whose limits hold with the given confidence. So it explores
    only where profit may be, and less as the points accumulate. When the plant changes, the older
    points lose their weight. Its safety is statistical, whereas that of `RobustBounds` is a bound.

    Args:
        step_limit: The largest step between settled points, as a share of each input's range.
        tolerance: Probing stops once the optimum is known to within this share of the ranges.
        seed: Seeds the choice of where to explore.
        confidence: The probability that a limit holds at the next point. The default is 0.999; in
            a run of more than 60 points it rises. It is 0.9 in `OffsetFreeEMPC`, whose feedback
            defends the limits between the points.
        noise: The standard deviation of each output's reading at a settled point. The default is to
            estimate it.
    """

    remembered = ("_memory", "_generator", "probing", "_best_inputs", "_savings")
    needs_stability = False
    _savings = 0.0
    _best_inputs: tuple[Array, Array] | None = None

    def __init__(
        self,
        *,
        step_limit: float = 0.2,
        tolerance: float = 0.005,
        seed: int = 0,
        confidence: float | None = None,
        noise: PerName | None = None,
    ) -> None:
        self.step_limit = fraction("step_limit", step_limit)
        self.tolerance = not_negative("tolerance", tolerance)
        self.seed = count("seed", seed, least=0)
        if confidence is not None and not 0.5 <= finite("confidence", confidence) < 1:
            raise InputError(f"confidence: got {confidence!r}. Pass at least 0.5, and below 1.")
        self.confidence, self.noise = confidence, noise

    def start(self) -> None:
        names, per_name = self.process.output_names, self.process.source.per_name
        self._memory = Memory(self.model)
        self._memory.has_feedback = True
        self._generator = np.random.default_rng(self.seed)
        self._errors = None if self.noise is None else per_name("noise", self.noise, names, np.nan)
        if self._errors is not None and np.isnan(self._errors).any():
            absent = listing(np.array(names)[np.isnan(self._errors)])
            raise InputError(f"noise: there is none for {absent}. Pass one for every output.")

    def attach_at_rest(self, model: SampledModel) -> Self:
        attached = super().attach_at_rest(model)
        attached._memory.has_feedback = False
        return attached

    def upgrade_state(self, saved: Saved) -> None:
        """Release 0.1.0 kept a window of points, which become this estimator's memory."""
        if "window" in saved:
            upgrade_surface(saved, self.model, self._memory)

    def learn(self, point: Sample, preview: Preview) -> Advice:
        memory, self.probing = self._memory, ""
        memory.attend_to(preview.further_outputs())
        memory.add(point if self._errors is None else replace(point, errors=self._errors))
        search = Search(memory, preview, self.around(point.inputs), self._deviations(point))
        best = search.best(point.inputs)
        expected = preview(best)
        self._best_inputs = expected, preview.disturbances
        experiments = Experiments(search, expected)
        bolder = search.nearest(self._experiment(experiments, preview))
        if self.distance(bolder.reference, expected) <= self.tolerance:
            return self._if_worth_the_way(best, point.inputs, experiments)
        found = preview(bolder)
        if self.distance(found, expected) <= self.tolerance or not search.is_safe(found):
            return best
        away = (found - expected) / self.process.input_ranges
        moved = np.array(self.process.input_names)[np.abs(away) >= np.abs(away).max() / 3]
        self.probing = f"whether there is more profit along {listing(moved)}"
        return bolder

    def learned(self) -> Modifiers | None:
        """The surfaces at the best point, with the uncertainty of their slopes."""
        memory, best = self._memory, self._best_inputs
        if best is None:
            return super().learned()
        inputs, disturbances = best
        steps = _SLOPE_STEP * self.process.input_ranges
        _, covariances = memory.joint(
            inputs + np.vstack([np.diag(steps), -np.diag(steps)]), disturbances
        )
        rule = np.hstack([np.diag(0.5 / steps), -np.diag(0.5 / steps)])
        variances = np.einsum("ia,oab,ib->oi", rule, covariances, rule)
        errors = np.sqrt(np.where(variances > 0, variances, np.nan))
        return replace(expand(memory, inputs, disturbances).advice, errors=errors)

    def residuals_at(self, inputs: Array, disturbances: Array) -> Array | None:
        return self._expected(inputs, disturbances) if len(self._memory.points) else None

    def _expected(self, inputs: Array, disturbances: Array) -> Array:
        return np.asarray(self._memory.predict(inputs[None], disturbances)[0][0])

    def _if_worth_the_way(self, best: Advice, inputs: Array, experiments: Experiments) -> Advice:
        """`best`, or a step too short to upset a limit if the way costs more than it earns."""
        search, preview = experiments.search, experiments.search.preview
        passage = self.has_feedback * float(experiments.passage(inputs))
        if not passage or self.distance(inputs, experiments.place) <= NEAR:
            return best
        reach = 0.9 * NEAR * self.process.input_ranges
        near = Search(self._memory, preview, (inputs - reach, inputs + reach), search.deviations)
        short = near.best(inputs)
        gain = preview.cost(short) - preview.cost(best)
        is_worth = gain * self._loop_payback() > _WARY * passage
        return best if is_worth else short

    def _experiment(self, experiments: Experiments, preview: Preview) -> Array:
        """One that pays back soon, or else a check that the savings can afford.

        A surface that is sure of a wrong slope expects little of any experiment, and only one can
        correct it. Along a limit, checks would cost its margin and overshoot it on the way.
        """
        offers, place = experiments.offers(self._generator), experiments.place
        visits = self._memory.visits(place, preview.disturbances) / (len(place) + 1)
        choice = offers.best(self._loop_payback() if self.has_feedback else _AT_REST.after(visits))
        if experiments.is_free:
            income = _CHECKING * self._gain(place, preview)
            self._savings = min(self._savings + income, _MOST_SAVED * income)
            choice = choice or offers.best(_CHECKS.after(visits), self._savings)
            self._savings = max(self._savings - max(float(offers.costs[choice]), 0.0), 0.0)
        return np.asarray(offers.inputs[choice or self._first_trial(offers)])

    def _first_trial(self, offers: Offers) -> int:
        """The cheapest offer that moves an input which no point has moved, or else none.

        The surface has only the model's word for that input, and the model may miss its effect.
        """
        places = (offers.inputs - self.process.input_lower) / self.process.input_ranges
        known = self._memory.points.places[:, : places.shape[1]]
        # A step that leads back to the known points would be asked for again and again.
        is_new = (np.abs(places - places[0]) >= NEAR) & (np.abs(places - known[-1]) >= NEAR / 2)
        tries = is_new[:, np.ptp(known, axis=0) < NEAR / 2].any(axis=1)
        return int(np.argmin(np.where(tries, offers.costs, np.inf)))

    def _loop_payback(self) -> float:
        return _IN_A_LOOP.after(self._memory.since_change() / (len(self.process.input_names) + 1))

    def _gain(self, place: Array, preview: Preview) -> float:
        """How much the economics at `place` differ from those at the start."""
        start = self.model.working_point()[1].inputs
        with suppress(SolveError):
            first, last = (
                preview.plant_at(at, self._expected(at, preview.disturbances))
                for at in (start, place)
            )
            return abs(first.cost - last.cost)
        return 0.0  # The model no longer rests there, which must not stop the learning.

    def _deviations(self, point: Sample) -> float:
        if self.has_feedback:
            return float(ndtri(self.confidence or _CONFIDENCE_WITH_FEEDBACK))
        memory = self._memory
        age = float(memory.points.ages.max())
        risk = (1 - (self.confidence or _CONFIDENCE)) / (1 + (age / _LONG_RUN) ** 4)
        # A supposed change may rest on one reading, and on too small an estimate of the noise.
        visits = 0 if memory.has_changed else memory.visits(point.inputs, point.disturbances)
        return float(stdtrit(max(visits, _LEAST_FREEDOM), 1 - risk))
