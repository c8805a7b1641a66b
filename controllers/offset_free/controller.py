"""`OffsetFreeEMPC`: economic MPC that reaches the plant's optimum although its model is wrong."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from pymamodels.checks import Array, PerName, count
from pymamodels.controllers.offset_free.fhocp import FHOCP
from pymamodels.controllers.offset_free.target import NOT_AT_REST, Target
from pymamodels.errors import SolveError
from pymamodels.estimation.default import estimator_or_default
from pymamodels.estimation.estimator import Estimator, Reading
from pymamodels.explanation.outlook import Outlook, outlook_of_plan
from pymamodels.layers.allowed import SAME
from pymamodels.layers.terms.aims import aims_of
from pymamodels.layers.terms.settings import Terms, without
from pymamodels.layers.values import assign, values_of
from pymamodels.loop.barrier import Barrier
from pymamodels.loop.controller import Controller
from pymamodels.loop.settings import Settings, lists_settings, split_settings
from pymamodels.mismatch.residuals import Residuals
from pymamodels.modeling.process import Process, check_process
from pymamodels.modifiers.base import check_learner, warn_of_unmeasured_economics
from pymamodels.modifiers.learned import MismatchLearner, Safeguarded
from pymamodels.modifiers.settled.advice import Advice, Preview, Sample, over_estimate
from pymamodels.modifiers.settled.estimator import ModifierEstimator
from pymamodels.moves import Decision, columns
from pymamodels.solver import BlockSolver
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.grid import with_smallest_grid
from pymamodels.stages.modes import slowest_pole
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import DEFAULT_SOLVER, SampledModel

_SAFEGUARDED = Safeguarded()
# In the target, a cost to go would count the states' worth twice and move the optimum.
_NOT_HERE = {
    "terminal_cost": "the plan ends at the target, which setpoints= and terminal_limits= can move"
}
# Most steps start almost at their solution, and a larger barrier would only push them off it.
_NEARLY_SOLVED = {"mu_init": 1e-7, "bound_push": 1e-8, "slack_bound_push": 1e-8}
# A limit that the target touches repels the plan by the root of the barrier that is left.
_UP_TO_THE_LIMITS = {"mu_init": 1e-9, "compl_inf_tol": 1e-9}
_AT_TARGET = 2e-3  # As a share of the input ranges.
_TRACKING = 20.0  # Inputs that creep to a target would use up much of its time to settle.


class OffsetFreeEMPC(Controller):
    """Offset-free economic MPC with modifier adaptation: Vaccari (2021).

    Each step estimates the states and offsets, updates the modifiers, solves the block `target`
    for the best steady state, and solves the block `fhocp` for the most economic way there.

    Args:
        process: The controller's model.
        sample_time: In the model's unit of time. Optional unless the model is continuous.
        horizon: In samples. The default is the model's settling time, kept between 10 and 40.
        control_horizon: The number of free moves. The default is all.
        modifiers: How the plant's gradients are learned. With None the loop is free of offset in
            its outputs, but misses the plant's optimum.
        estimator: The state estimator. The default is `AdaptiveObserver` for a stable model, and
            `ExtendedKalmanFilter` for any other.
        barrier: Keeps IPOPT's barrier parameter at this cost in `fhocp`; see `Controller`.
        target_penalty: The cost of each input's squared distance from its target. The default is
            off while a forecast varies. Otherwise it is small, but the plan only tracks the target
            under the default learner, or once it has failed to get there within a horizon.
        collocation: The grid within a sample.
        solver: A `SolverFactory` name or a solver.
        settings: `forecast`, `failure_policy` and `checks` of `Controller`, and those of `Terms`
            but `terminal_cost`. The target weighs setpoints against the economics.
    """

    _best_inputs: Array

    remembered = ("target", "fhocp", "modifiers", "_residuals", "_aim", "_samples_away")

    @lists_settings(_NOT_HERE)
    def __init__(
        self,
        process: Process,
        sample_time: float | None = None,
        horizon: int | None = None,
        *,
        control_horizon: int | None = None,
        modifiers: ModifierEstimator | None = _SAFEGUARDED,
        estimator: Estimator | None = None,
        barrier: Barrier = "auto",
        target_penalty: PerName | None = None,
        collocation: Collocation | None = None,
        solver: Any = DEFAULT_SOLVER,
        **settings: Unpack[Settings],
    ) -> None:
        terms, base = split_settings(check_process(process), settings, _NOT_HERE)
        process.require_economics("economic MPC")
        aims, self._terms = aims_of(process, terms), terms
        model = SampledModel(
            process, sample_time, collocation=collocation, solver=solver, aims=aims
        )
        stages = model.scales.horizon if horizon is None else count("horizon", horizon)
        self.model = model = with_smallest_grid(model, stages, collocation)
        self._build_target(terms, solver)
        was_stable = model.scales.is_stable
        self._survey_optimum()
        if model.heading is not None or was_stable != model.scales.is_stable:
            self._build_target(terms, solver)  # With the model's new feedback.
        self.modifiers = _attach(modifiers, model)
        estimator = estimator_or_default(estimator, model)
        super().__init__(model, estimator=estimator, barrier=barrier, **base)
        if horizon is None:
            horizon = model.scales.horizon
        self.fhocp = FHOCP(
            model, horizon, control_horizon=control_horizon, target_penalty=target_penalty, **terms
        )
        self.target.looks_ahead = horizon
        self._learner = self.modifiers if isinstance(self.modifiers, MismatchLearner) else None
        if self._learner is not None and (model.scales.is_stable or model.levels):
            self.fhocp.add_trust_region()
        self._fhocp_solver = BlockSolver(self.fhocp, solver, options={"tol": 1e-6})
        self._residuals = Residuals(model)
        self._own_weights = values_of(self.fhocp.target_weight) if target_penalty is None else None
        self._aim: Array | None = None
        self._samples_away = 0
        expected = None if self.modifiers is None else self.modifiers.residuals_at
        self.watch_over(self.target, terms, self._learner is not None, expected)

    def decide(self, reading: Reading) -> Decision:
        assert self.estimate is not None
        forecast = self.forecast(self.fhocp.horizon)
        last_aim = reading.inputs if self._aim is None else self._aim
        conditions = self.estimate.conditions(last_aim, forecast[-1])
        self.target.keep_levels(self.estimate.states)
        advice = self._advice(reading, conditions)
        if advice.forced is not None:
            self.fhocp.is_warm = False
            return Decision(advice.forced[None], "probing", "initial step for the gradients")
        advice, conditions = self._over_estimate(advice, conditions)
        self._aim = aim = self._solve_target(conditions, advice)
        self._follow_target(replace(conditions, inputs=aim))
        varies = bool(np.ptp(forecast, axis=0).any()) or self.fhocp.setpoint_term.varies
        self._set_weights(varies, self._stays_away(reading.inputs, last_aim, varies))
        is_unstable = self._is_unstable(conditions, aim)
        self._aim_fhocp(conditions, advice, aim, is_unstable)
        self._confine_fhocp(reading.inputs, aim, varies, is_unstable)
        states, held = self.estimate.states, replace(conditions, inputs=aim)
        assign(self.fhocp.target_state, self._terminal_states(states, held, forecast))
        self.fhocp.set_start(states, reading.inputs, forecast)
        if self.fhocp.is_warm:
            self.fhocp.shift()
        tighter = _UP_TO_THE_LIMITS if self.target.is_at_a_limit() else {}
        self._fhocp_solver.warm_options = _NEARLY_SOLVED | tighter
        self.solve(self._fhocp_solver)
        trouble = "" if self.modifiers is None else self.modifiers.trouble
        details = columns(self.process.input_names, target=aim)
        if trouble and self._learner is not None:
            return self._learner.waiting(self.fhocp.plan(), reading.inputs, details)
        status = "stalled" if trouble else "probing" if advice.is_probing else "ok"
        return Decision(self.fhocp.plan(), status, trouble, details)

    def outlook(self) -> Outlook:
        learned = None if self.modifiers is None else self.modifiers.learned()
        found = self.outlook_at_rest(self.target, self._terms, learned)
        # Only the target itself knows of what the user has added to it.
        if self.target.own_variables.is_extended and self.target.is_warm:
            return outlook_of_plan(self._target_solver)._replace(gradients=found.gradients)
        return found

    def _build_target(self, terms: Terms, solver: Any) -> None:
        self.target = Target(self.model, **without(terms, NOT_AT_REST))
        if self.model.heading is not None:
            assign(self.target.input, self._best_inputs)
        # A target that is pinned against a limit stalls under a barrier that small.
        is_free = not (self.model.process.limits or self.model.levels)
        warm_options = _NEARLY_SOLVED if is_free else None
        self._target_solver = BlockSolver(self.target, solver, warm_options=warm_options)

    def _follow_target(self, conditions: Conditions) -> None:
        states = values_of(self.target.stages[0].end)
        self.heads_for(states, conditions)
        if not self.model.scales.is_stable:
            self.model.heading = states

    def _advice(self, reading: Reading, conditions: Conditions) -> Advice:
        if self.modifiers is None:
            return Advice(np.zeros((len(reading.outputs), len(reading.inputs))), conditions.inputs)
        solve = partial(self.solve, self._target_solver)
        preview = Preview(self.target, solve, conditions.disturbances)
        if self._learner is not None:
            return self._learner.steer(reading.inputs, preview)
        sample = Sample(
            inputs=reading.inputs,
            disturbances=reading.past_disturbances,
            outputs=reading.outputs,
            residuals=self._residuals.update(reading),
            target=conditions.inputs,
        )
        return self.modifiers.update(sample, preview)

    def _estimate_and_decide(self, reading: Reading) -> Decision:
        if self._learner is not None:
            self._learner.observe(reading)
        return super()._estimate_and_decide(reading)

    def _over_estimate(self, advice: Advice, conditions: Conditions) -> tuple[Advice, Conditions]:
        assert self.estimate is not None
        if self.modifiers is None:
            return advice, conditions
        near, learner = values_of(self.target.stages[0].end), self._learner
        learned = [] if learner is None else learner.mismatch.learned
        advice, conditions = over_estimate(advice, self.model, conditions, near, learned)
        if learner is not None:
            self.estimate = learner.as_estimate(self.estimate, self.estimator, conditions)
        return advice, conditions

    def _solve_target(self, conditions: Conditions, advice: Advice) -> Array:
        self.target.set_conditions(conditions)
        self.target.set_advice(advice)
        self.solve(self._target_solver)
        return values_of(self.target.input)

    def _survey_optimum(self) -> None:
        """The model may be slower at its optimum than at its start, or unstable there."""
        with suppress(SolveError):
            self.target.initialize()
            if self._target_solver.solve(warm=False).ok:
                stage, self._best_inputs = self.target.stages[0], values_of(self.target.input)
                self.model.survey(values_of(stage.end), self.target.conditions_at(stage.ports))

    def _aim_fhocp(
        self, conditions: Conditions, advice: Advice, aim: Array, is_unstable: bool
    ) -> None:
        """Give the FHOCP the target, and the tangent of the target's modifiers there."""
        fhocp, away = self.fhocp, aim - advice.reference
        bend = 0.0 if advice.curvature is None else advice.curvature @ away
        shift = (advice.slopes + bend / 2) @ away
        on_states = conditions.state_offsets + self.model.feedback @ shift
        on_outputs = conditions.output_offsets + shift
        fhocp.set_conditions(
            replace(conditions, state_offsets=on_states, output_offsets=on_outputs)
        )
        # An unstable plant shows its slopes at rest only under feedback, and never at once.
        assign(fhocp.slope, (not is_unstable) * (advice.slopes + bend))
        fhocp.learned_growth = self.target.learned_growth
        assign(fhocp.reference, aim)
        assign(fhocp.target_input, aim)
        is_economic = fhocp.economic_weight.value
        assign(fhocp.tilt, 0 * aim if advice.tilt is None else advice.tilt)
        assign(fhocp.margin, np.zeros(len(fhocp.margin)) + is_economic * advice.margins_at(aim))

    def _is_unstable(self, conditions: Conditions, aim: Array) -> bool:
        """Whether the model is unstable, and not merely has levels."""
        model, states = self.model, values_of(self.target.stages[0].end)
        if not model.levels:
            return not model.scales.is_stable
        return slowest_pole(model, states, replace(conditions, inputs=aim)) > 1 + SAME

    def _confine_fhocp(
        self, inputs: Array, aim: Array, forecast_varies: bool, is_unstable: bool
    ) -> None:
        """The trust region reaches from the present inputs to one radius beyond the target. A plan
        that follows a forecast leaves the target, so there it may grow to the whole range.
        """
        if self._learner is None or self.fhocp.component("in_region") is None:
            return
        reach = self._learner.region.reach(is_limited=not forecast_varies)
        reach = reach + np.inf if is_unstable else reach
        assign(self.fhocp.region_lower, np.minimum(inputs, aim - reach))
        assign(self.fhocp.region_upper, np.maximum(inputs, aim + reach))

    def _terminal_states(self, states: Array, held: Conditions, forecast: Array) -> Array:
        """The target's states. A horizon too short to reach them would drive the inputs from bound
        to bound, so it ends where the target's inputs would take the plant by then.
        """
        scales = self.model.scales
        if scales.is_stable and len(forecast) < scales.settling_samples - scales.late_samples:
            with suppress(SolveError):
                for row in forecast:
                    states = self.model.advance(states, replace(held, disturbances=row)).states
                return states
        return values_of(self.target.stages[0].end)

    def _stays_away(self, inputs: Array, last_aim: Array, forecast_varies: bool) -> bool:
        """Whether the plans have ever put off their end at a steady target for a whole horizon.

        They do so for good where cycling pays better than rest in the corrected model.
        """
        patience = max(self.fhocp.horizon, self.model.scales.settling_samples)
        if self._samples_away <= patience:
            steps = np.array([inputs, values_of(self.target.input)]) - last_aim
            away, moved = np.abs(steps / self.process.input_ranges).max(axis=1)
            is_away = away > max(_AT_TARGET, 3 * moved) and not forecast_varies
            self._samples_away = self._samples_away + 1 if is_away else 0
        return self._samples_away > patience

    def _set_weights(self, forecast_varies: bool, stays_away: bool) -> None:
        """Economics would lead away from a target that a margin, a region or a probe displaces."""
        is_displaced = self.target.is_held_by_region()
        is_displaced |= self._own_weights is not None and (self._learner is not None or stays_away)
        scales = self.model.scales
        if stays_away and self.model.reads_totals and scales.is_stable:
            # What a limit leaves of a total would be saved for a plan's end, which never comes.
            self.fhocp.terminal_weight.set_value(scales.cost)
        tracks = is_displaced and not forecast_varies
        self.fhocp.economic_weight.set_value(0.0 if tracks else 1.0)
        if self._own_weights is not None:
            factor = _TRACKING if tracks else 0.0 if forecast_varies else 1.0
            assign(self.fhocp.target_weight, factor * self._own_weights)


def _attach(modifiers: ModifierEstimator | None, model: SampledModel) -> ModifierEstimator | None:
    if modifiers is None:
        return None
    check_learner(modifiers, ModifierEstimator, "one such as Safeguarded(), or None")
    warn_of_unmeasured_economics(model.process)
    return modifiers.attach(model)
