"""`MismatchModel`: from a plant's readings to what its outputs would be at rest."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from pymamodels.checks import Array, by_name
from pymamodels.errors import SolveError
from pymamodels.estimation.estimator import Reading
from pymamodels.mismatch import defaults
from pymamodels.mismatch.posterior import Posterior
from pymamodels.mismatch.residuals import Residuals
from pymamodels.mismatch.responses import Responses, at_rest
from pymamodels.stages.numeric import Conditions, Response
from pymamodels.stages.running import dependence_of
from pymamodels.stages.sampled import SampledModel


class Belief(NamedTuple):
    """Each output's error at rest about some inputs, in the process's own units.

    Attributes:
        covariances: Of the true error one response time from now, and of its slopes.
        passing: The variance of the error that a move of a whole range causes for a while.
    """

    offsets: Array
    slopes: Array
    curvature: Array
    covariances: Array
    passing: Array


class MismatchModel:
    """reading - model = δ(lagged drivers, t) + τ + w + e, as a Gaussian process for each output.

    Args:
        model: The controller's.
        is_at_rest: Whether it is given settled points, and not every sample.
        noise: The standard deviation of each output's readings; NaN where it is to be estimated.
        time_constant: The plant's slowest in samples, or None for the model's.
        ages: By how many samples each output is read later than the process says.

    Attributes:
        learned: The places of the outputs whose errors are fitted.
        time: In time constants.
    """

    remembered = ("posteriors", "residuals", "responses", "learned", "time", "_origin", "_past")

    def __init__(
        self,
        model: SampledModel,
        is_at_rest: bool,
        noise: Array,
        time_constant: float | None = None,
        ages: Sequence[int] | None = None,
    ) -> None:
        self.model, self.is_at_rest, process = model, is_at_rest, model.process
        self._sizes, self._units = model.scales.outputs, _driver_units(model)
        self._used = np.isfinite(self._units)
        # With feedback the residuals are no plain difference, and have no part like the model's.
        self._has_gain = is_at_rest or model.scales.is_stable
        samples = process.delays_in_samples(model.sample_time)
        late = np.array([int(samples.get(name, 0)) for name in process.output_names])
        self._further_ages = np.zeros_like(late) if ages is None else np.array(ages)
        self._ages = late + self._further_ages
        self._dead = max(samples.get(name, 0) for name in process.input_names) + self._ages.max()
        lag = model.scales.settling_samples - self._dead + self._further_ages.max()
        self._pace = max(time_constant or lag / defaults.SETTLING, 0.5)
        count = int(self._used.sum())
        self.posteriors = [Posterior(count, is_at_rest, each) for each in noise / self._sizes]
        self.residuals = Residuals(model, may_start_at_rest=True)
        self.responses = Responses(count, len(late), self._pace, int(self._ages.max()))
        self.learned: list[int] = []
        self.time, self.innovation = 0.0, 0.0
        self._origin: tuple[Array, Array] | None = None
        self._past: list[Array] = []
        self.attend_to(())

    @property
    def unread(self) -> list[str]:
        """The outputs that matter, and have never been read."""
        names = self.model.process.output_names
        return [names[place] for place in self.learned if not len(self.posteriors[place].records)]

    @property
    def response_samples(self) -> float:
        """How long it takes until a move has shown most of its effect in the readings."""
        if self.is_at_rest:
            return 1.0
        times = [self.posteriors[place].response_time for place in self.learned] or [1.0]
        # An error that settles at once may still belong to an output as slow as the model's.
        return float(self._dead + max(self._pace * max(float(np.mean(times)), 1.0), 1.0))

    def unforeseen(self, belief: Belief, step: float) -> float:
        """How far an output may stray from the plan after such a step, over what the model does.

        Args:
            belief: About the present inputs.
            step: As a share of the ranges.
        """
        variances = np.einsum("oii->oi", belief.covariances)
        lasting = (variances[:, 1:] * self.model.process.input_ranges**2).mean(axis=1)
        strays = variances[:, 0] / step**2 + lasting + belief.passing
        return float(np.sqrt((strays / self._sizes**2).max(initial=0.0)))

    def attend_to(self, further: Sequence[str]) -> None:
        """Learn these outputs too, besides those that the economics and the limits read."""
        matters = self.model.outputs_that_matter(further) & ~self.model.running_outputs
        self.learned = sorted({*self.learned, *np.flatnonzero(matters).tolist()})

    def observe(self, reading: Reading) -> None:
        """Take in one sample of a plant that need not be at rest."""
        self.residuals.update(reading)
        self.time, self.innovation = self.time + 1 / self._pace, 0.0
        if (now := self.residuals.response) is None:
            return
        given = self.model.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
        rest = self._rest(given)
        resting = now.signals if rest is None else rest.signals
        felt = self._felt(given, now.states)
        (drivers, resting), (_, moving) = (
            self._scaled(felt, resting),
            self._scaled(felt, now.signals),
        )
        self.responses.advance(drivers, moving, resting)
        self._past = [now.outputs, *self._past[: self._further_ages.max()]]
        for place in self.learned:
            age, modelled = self._ages[place], self._past[: self._further_ages[place] + 1][-1]
            error = reading.outputs[place] - modelled[place]
            if age < self.responses.samples:
                self._add(place, self.responses.regressors(place, age), error, age / self._pace)

    def add_point(
        self,
        inputs: Array,
        disturbances: Array,
        outputs: Array,
        errors: Array,
        variances: Array | float = 0.0,
    ) -> None:
        """Take in the readings of a plant at rest, and their errors against the model.

        `variances` is what the errors have besides the noise of a reading.
        """
        self.time, self.innovation = self.time + defaults.SETTLING, 0.0
        drivers, modelled = self._scaled(np.append(inputs, disturbances), outputs - errors)
        doubts = variances / self._sizes**2
        for place in self.learned:
            row = at_rest(drivers[None], modelled[place])
            self._add(place, row, errors[place], 0.0, doubts[place])

    def believe(self, inputs: Array, disturbances: Array) -> Belief:
        """The errors at rest, expanded about these inputs."""
        count, ranges, outputs = len(inputs), self.model.process.input_ranges, len(self._sizes)
        steps, linear, quadratic = _stencil(count)
        belief = Belief(
            np.zeros(outputs),
            np.zeros((outputs, count)),
            np.zeros((outputs, count, count)),
            np.zeros((outputs, count + 1, count + 1)),
            np.zeros(outputs),
        )
        if self._origin is None:
            return belief
        rest = self._rest(self.model.conditions(inputs=inputs, disturbances=disturbances))
        modelled = self._origin[1] if rest is None else rest.signals
        centre, modelled = self._scaled(np.append(inputs, disturbances), modelled)
        gains = np.zeros((outputs, count))
        if rest is not None:
            with suppress(SolveError):  # With a flow shut, the steady state has no slopes.
                gains = np.nan_to_num(rest.derivative("signals", "inputs"))
        gains = gains * ranges / self._sizes[:, None]
        places = centre + np.pad(steps, [(0, 0), (0, len(centre) - count)])
        ahead = defaults.SETTLING if self.is_at_rest else self.response_samples / self._pace
        for place in self.learned:
            rows = at_rest(places, modelled[place] + steps @ gains[place])
            means, covariance = self.posteriors[place].at_rest(
                rows, self.time + ahead, len(linear.T)
            )
            rule = linear * self._sizes[place] / np.append(1.0, ranges)[:, None]
            belief.offsets[place], *belief.slopes[place] = rule @ means[: len(linear.T)]
            belief.curvature[place] = (
                quadratic @ means * self._sizes[place] / np.outer(ranges, ranges)
            )
            belief.covariances[place] = rule @ covariance @ rule.T
            if not self.is_at_rest:
                belief.passing[place] = self.posteriors[place].passing * self._sizes[place] ** 2
        return belief

    def _add(
        self, place: int, regressors: Array, error: float, age: float, doubt: float = 0.0
    ) -> None:
        if not np.isnan(error):
            error /= self._sizes[place]
            self.posteriors[place].add(regressors, error, self.time - age, doubt)
            self.innovation = max(self.innovation, abs(self.posteriors[place].innovation))

    def _rest(self, conditions: Conditions) -> Response | None:
        with suppress(SolveError):
            return self.model.rest(conditions) if self._has_gain else None
        return None

    def _felt(self, given: Conditions, states: Array) -> Array:
        """The inputs and disturbances, after any delay that the process declares."""
        process, drivers = self.model.process, np.append(given.inputs, given.disturbances)
        if not (lines := process.equations.lines):
            return drivers
        known = by_name(process.state_names, states)
        pairs = zip(process.input_names + process.disturbance_names, drivers, strict=True)
        return np.array([known[lines[n].registers[-1]] if n in lines else x for n, x in pairs])

    def _scaled(self, drivers: Array, outputs: Array) -> tuple[Array, Array]:
        """The drivers and the model's outputs, as distances from the first ones."""
        if self._origin is None:
            self._origin = drivers, np.nan_to_num(outputs)
        outputs = self._has_gain * (outputs - self._origin[1]) / self._sizes
        return ((drivers - self._origin[0]) / self._units)[self._used], outputs


def _driver_units(model: SampledModel) -> Array:
    """Each input's range, and the change of each disturbance that does as much, or is its own size.

    A price moves only the economics, and gets an infinite unit.
    """
    process, (states, conditions) = model.process, model.working_point()
    effects = np.zeros(len(process.disturbance_names))
    with suppress(SolveError):
        rest = model.rest(conditions, states)
        slopes = np.vstack([rest.derivative(of, "disturbances") for of in ("outputs", "states")])
        sizes = np.append(model.scales.outputs, model.scales.states)
        effects = np.abs(np.nan_to_num(slopes) / sizes[:, None]).max(axis=0, initial=0.0)
    values = np.abs(process.initial_disturbances)
    per_unit = np.maximum(effects, np.divide(1, values, where=values > 0, out=0 * values))
    units = 1 / np.where(per_unit > 0, per_unit, 1.0)
    equations, dependence = process.equations, dependence_of(process)
    physical = equations.states, equations.present_outputs, equations.limited
    acting = dependence.ever(*(node for part in physical for node in part.values()))
    prices = dependence.now(equations.cost) - acting
    is_price = [node in prices for node in equations.disturbances.values()]
    return np.append(process.input_ranges, np.where(is_price, np.inf, units))


@cache
def _stencil(count: int) -> tuple[Array, Array, Array]:
    """Steps in the inputs, and the central differences that go with them.

    One rule gives the value and the slopes from the first 2n + 1 points, and the other the second
    derivatives from all.
    """
    unit, pairs = np.eye(count), list(zip(*np.triu_indices(count, 1), strict=True))
    steps = np.vstack([0 * unit[:1], unit, -unit, *(unit[i] + unit[j] for i, j in pairs)])
    own, size = np.eye(len(steps)), defaults.STENCIL
    centre, up, down = own[0], own[1 : count + 1], own[count + 1 : 2 * count + 1]
    quadratic = unit[..., None] * (up + down - 2 * centre)
    for corner, (i, j) in zip(own[2 * count + 1 :], pairs, strict=True):
        quadratic[i, j] = quadratic[j, i] = corner - up[i] - up[j] + centre
    linear = np.vstack([centre, (up - down) / (2 * size)])[:, : 2 * count + 1]
    return size * steps, linear, quadratic / size**2
