"""`PeriodicMA`: modifier adaptation for a plant whose optimum is an orbit."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, Unpack

import numpy as np

from pymamodels.checks import Array, check_names, count, finite
from pymamodels.controllers.periodic.anchor import Anchor
from pymamodels.controllers.periodic.ring import Ring
from pymamodels.controllers.periodic.tracker import OF_THE_ORBIT, OrbitTracker
from pymamodels.controllers.periodic.trust_region import TrustRegion
from pymamodels.errors import InputError, SolveError
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.estimation.periodic.corrections import PhaseCorrections
from pymamodels.estimation.periodic.kalman import PhaseKalmanFilter
from pymamodels.explanation.outlook import Outlook, no_outlook, outlook_of_plan
from pymamodels.layers.chain import check_length
from pymamodels.layers.terms.aims import aims_of
from pymamodels.layers.terms.limits import NEGLIGIBLE
from pymamodels.layers.terms.settings import WITHOUT_END, without
from pymamodels.layers.values import assign
from pymamodels.loop.barrier import Barrier
from pymamodels.loop.controller import Controller
from pymamodels.loop.settings import Settings, lists_settings, split_settings
from pymamodels.modeling.process import Process, check_process
from pymamodels.modifiers.base import check_learner
from pymamodels.modifiers.periodic.estimated import EstimatedPhaseGradients
from pymamodels.modifiers.periodic.gradients import PhaseGradients
from pymamodels.moves import Decision, columns
from pymamodels.schedules import Schedule
from pymamodels.solver import BlockSolver
from pymamodels.solver.evaluation import value_of
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.grid import with_smallest_grid
from pymamodels.stages.sampled import DEFAULT_SOLVER, SampledModel

_ESTIMATED = EstimatedPhaseGradients()
_NOT_HERE = WITHOUT_END | {"estimator": "its own filter estimates the states with the corrections"}
_LONGEST_LAG = 20  # The orbit is near, so the tracker needs less of a horizon than others.
# Another point of the orbit must be this much nearer, or a flat orbit would have no phase at all.
_NEARER = 0.5
# In units of the process's scales. It must outweigh a barrier, which lifts a level off its bound.
_LEVEL_WEIGHT = 1e-3


class PeriodicMA(Controller):
    """Periodic modifier adaptation: Mirasierra (2020), section 6.

    Each step updates the last phase's disturbances and modifiers, solves the block `ring` for the
    best orbit, and solves the block `tracker` for the way there.

    Args:
        process: The controller's model.
        sample_time: In the model's unit of time. Optional unless the model is continuous.
        period: T, in samples.
        horizon: The tracker's, in samples. The default is the model's settling time, kept between
            10 and 20.
        control_horizon: The tracker's free moves, after which the inputs are the orbit's.
        modifiers: Where the plant's gradients come from. With None the plant follows the plan
            without offset, but the plan misses the plant's optimum.
        disturbance_gain: K_d of remark 1, for the paper's observer (equation 10). The default is
            a Kalman filter that finds the noise level itself.
        synchronize: "clock" counts the phase. "nearest" takes that of the orbit's nearest point
            (step iii), which suits only a plant and prices that do not depend on time.
        first_phase: The phase of the first step.
        barrier: Keeps IPOPT's barrier parameter at this cost in both blocks; see `Controller`.
        forecast: Schedules of measured disturbances and prices that are known ahead. A list with
            a value for each phase repeats. Without one, the last period is expected again.
        collocation: The grid within a sample.
        solver: A `SolverFactory` name or a solver.
        settings: `failure_policy` and `checks` of `Controller`, and those of `Terms`, without the
            terminal ones. Setpoints and `move_penalty`, which is by default none, shape the orbit,
            and so move it off the optimum.
    """

    remembered = (
        "ring",
        "tracker",
        "corrections",
        "modifiers",
        "_anchor",
        "_trust_region",
        "_lead",
        "_seen",
        "_orbit",
        "_orbit_age",
    )

    @lists_settings(WITHOUT_END)
    def __init__(
        self,
        process: Process,
        sample_time: float | None = None,
        *,
        period: int,
        horizon: int | None = None,
        control_horizon: int | None = None,
        modifiers: PhaseGradients | None = _ESTIMATED,
        disturbance_gain: float | None = None,
        synchronize: Literal["clock", "nearest"] = "clock",
        first_phase: int = 0,
        barrier: Barrier = "auto",
        collocation: Collocation | None = None,
        solver: Any = DEFAULT_SOLVER,
        **settings: Unpack[Settings],
    ) -> None:
        terms, base = split_settings(check_process(process), settings, _NOT_HERE)
        process.require_economics("periodic modifier adaptation")
        aims = aims_of(process, terms)
        model = SampledModel(
            process, sample_time, collocation=collocation, solver=solver, aims=aims
        )
        self.period, self.synchronize = check_length(model, "period", period), synchronize
        model = with_smallest_grid(model, period, collocation)
        self._lead = count("first_phase", first_phase, least=0)
        self._check_phases(base["forecast"])
        base["forecast"] = _repeating(base["forecast"], model, self.period, first_phase)
        super().__init__(model, barrier=barrier, **base)
        if slopes := modifiers is not None:
            example = "EstimatedPhaseGradients(), ExactPhaseGradients(plant) or None"
            check_learner(modifiers, PhaseGradients, example)
        self.corrections = PhaseCorrections(model, self.period)
        self.modifiers = (modifiers or PhaseGradients()).attach(self.corrections, disturbance_gain)
        if horizon is None:
            horizon = min(model.scales.horizon, model.scales.idle_samples + _LONGEST_LAG)
        self.ring = Ring(model, period, slopes=slopes, **terms)
        terms = without(terms, OF_THE_ORBIT)
        self.tracker = OrbitTracker(
            model, horizon, control_horizon=control_horizon, slopes=slopes, **terms
        )
        self.ring.level_weight.set_value(_LEVEL_WEIGHT)
        self._ring_solver = BlockSolver(self.ring, solver)
        self._tracker_solver = BlockSolver(self.tracker, solver)
        self._anchor = Anchor(self.period, self.corrections.pace, process.input_ranges)
        self._trust_region = TrustRegion(process.input_ranges)
        self._seen: Array = np.full((self.period, len(process.disturbance_names)), np.nan)
        self._orbit: tuple[Array, Array] | None = None
        self._orbit_age = 0

    @property
    def phase(self) -> int:
        """The phase of the coming step."""
        return (self.steps_taken + self._lead) % self.period

    def decide(self, reading: Reading) -> Decision:
        self._seen[self.phase] = reading.disturbances
        self.estimate = self.modifiers.update((self.phase - 1) % self.period, reading)
        forecast = self.forecast(max(self.period, self.tracker.horizon))
        failure = self._plan_or_keep(forecast)
        assert self._orbit is not None
        inputs, states = self._orbit
        if self.synchronize == "nearest":
            self._join_nearest(states, self.estimate.states)
        phases = (self.phase + np.arange(self.tracker.horizon)) % self.period
        probe = self.modifiers.probe(self._anchor.inputs, len(phases))
        tracker = self.tracker
        tracker.set_modifiers(self.corrections.shifts()[phases], self.corrections.slopes[phases])
        tracker.set_start(self.estimate.states, reading.inputs, forecast[: len(phases)])
        # Beyond the control horizon the targets are the inputs, and a probe would break limits.
        probe[tracker.control_horizon :] = 0.0
        assign(tracker.target_input, inputs[phases] + probe)
        assign(tracker.target_state, states[(phases + 1) % self.period])
        if tracker.is_warm:
            tracker.shift()
        self.solve(self._tracker_solver)
        heading = columns(self.process.input_names, target=inputs[phases[0]])
        details = {"phase": self.phase, **heading}
        plan = self._trusted(tracker.plan(), reading, self.estimate)
        return Decision(plan, "shifted" if failure else "ok", failure, details)

    def forecast(self, steps: int) -> Array:
        """The measured disturbances of the coming samples; unless told, the last period's."""
        rows = [self.disturbances]
        for ahead in range(1, steps):
            seen = self._seen[(self.phase + ahead) % self.period]
            rows.append(self._expected(ahead, np.where(np.isnan(seen), rows[-1], seen)))
        return np.array(rows)

    def outlook(self) -> Outlook:
        """That of the orbit, whose inputs at the coming phase are the heading."""
        if self._orbit is None or not self.ring.is_warm:
            return no_outlook(self.inputs)
        found = outlook_of_plan(self._ring_solver, is_a_mean=True)
        return found._replace(
            heading=self._orbit[0][self.phase], cost=value_of(self.ring.economics)
        )

    def _trusted(self, plan: Array, reading: Reading, estimate: Estimate) -> Array:
        """The plan with its moves cut to the trust region, unless a limit needs more at once."""
        model, region, estimator = self.model, self._trust_region, self.modifiers.estimator
        # The paper's observer stays as published, and an unstable plant needs every move in full.
        if not isinstance(estimator, PhaseKalmanFilter) or not (
            model.scales.is_stable or model.levels
        ):
            return plan
        noise = np.sqrt(estimator.noise.variances)
        # A total runs on whatever the move was, so its prediction would always seem to come true.
        outputs = np.where(model.running_outputs, np.nan, reading.outputs)
        region.learn(outputs, estimate.predicted_outputs, noise, model.scales.outputs)
        cut = region.limit(reading.inputs, plan)

        def excess(move: Array) -> Array:
            end = model.advance(estimate.states, estimate.conditions(move, reading.disturbances))
            room = self.tracker.room_at(end.limited).min(axis=0) / model.scales.limited
            return np.asarray(np.maximum(-room, NEGLIGIBLE))

        with suppress(SolveError):
            if (cut[0] != plan[0]).any() and (excess(cut[0]) > excess(plan[0])).any():
                return plan
        return cut

    def _plan_or_keep(self, forecast: Array) -> str:
        """Plan a new orbit, or else say why the last good one goes on."""
        try:
            self._orbit, self._orbit_age = self._plan(forecast), 0
        except SolveError as error:
            self._orbit_age += 1
            oldest = self.failure_policy.shifted_steps
            if self._orbit is None or (oldest is not None and self._orbit_age > oldest):
                raise
            return str(error)
        return ""

    def _plan(self, forecast: Array) -> tuple[Array, Array]:
        """The inputs and the states of the best orbit, by phase."""
        ring, anchor = self.ring, self._anchor
        ring.set_modifiers(self.corrections.shifts(), self.corrections.slopes)
        ring.set_time(self.steps_taken, self.phase)
        assign(ring.disturbance, np.roll(forecast[: self.period], self.phase, axis=0))
        self._place_levels_and_totals()
        self.solve(self._ring_solver)
        inputs, states = ring.plan(), ring.states()
        anchor.follow(self.phase, inputs.copy(), states[0])
        ring.anchor_weight.set_value(anchor.weight)
        ring.anchor_move_weight.set_value(self.modifiers.caution() if anchor.weight else 0.0)
        ring.smoothing.set_value(self.modifiers.smoothing())
        assign(ring.anchor_input, anchor.inputs)
        assign(ring.anchor_state, anchor.states)
        return inputs, states

    def _place_levels_and_totals(self) -> None:
        """Tell the ring of the states that its periodicity leaves open."""
        assert self.estimate is not None
        ring, model, now = self.ring, self.model, self.estimate.states
        if model.levels:
            aimed = self._anchor.states if len(self._anchor.states) else now
            assign(ring.anchor_state, model.levels.blend(now, aimed))
        if model.process.running:
            conditions = self.estimate.conditions(self.inputs, self.disturbances)
            gain = model.advance(now, conditions).states - now
            ring.set_totals(now - self.phase * gain)

    def _join_nearest(self, orbit: Array, states: Array) -> None:
        away = (orbit - states) / self.model.scales.states
        distances = np.linalg.norm(away[:, ~self.model.is_running], axis=1)
        margin = 1.0 if self.steps_taken == 0 else _NEARER
        if distances.min() < margin * distances[self.phase] - 1e-6:
            self._lead = (int(distances.argmin()) - self.steps_taken) % self.period

    def _check_phases(self, forecast: Mapping[str, Schedule] | None) -> None:
        check_names("synchronize", [self.synchronize], ["clock", "nearest"])
        if self._lead >= self.period:
            raise InputError(
                f"first_phase: {self._lead} lies beyond the period. Pass 0 to {self.period - 1}."
            )
        if self.synchronize == "nearest" and forecast:
            raise InputError(
                'synchronize: a forecast ties the orbit to the clock, and "nearest" would shift '
                'it. Pass "clock".'
            )


def _repeating(
    forecast: Mapping[str, Schedule] | None, model: SampledModel, period: int, first_phase: int
) -> dict[str, Schedule]:
    """`forecast`, with each list of one period made into a function of time."""

    def repeat(name: str, series: Any) -> Schedule:
        values = [finite(f"forecast[{name!r}]", value) for value in series]
        return lambda time: values[(round(time / model.sample_time) + first_phase) % period]

    given = model.process.source.mapping("forecast", forecast, model.process.disturbance_names)
    return {
        name: repeat(name, each) if np.shape(each) == (period,) else each
        for name, each in given.items()
    }
