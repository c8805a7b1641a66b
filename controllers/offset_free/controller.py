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
from pymamodels.estimation.observers import AdaptiveObserver
from pymamodels.explanation.outlook import Outlook, outlook_of_plan
from pymamodels.layers.terms.aims import aims_of
from pymamodels.layers.terms.settings import Terms, without
from pymamodels.layers.values import assign, values_of
from pymamodels.loop.barrier import Barrier
from pymamodels.loop.controller import Controller
from pymamodels.loop.settings import Settings, lists_settings, split_settings
from pymamodels.modeling.process import Process, check_process
from pymamodels.modifiers.base import check_learner, warn_of_unmeasured_economics
from pymamodels.modifiers.settled.advice import Advice, Preview, Sample
from pymamodels.modifiers.settled.estimator import ModifierEstimator
from pymamodels.modifiers.settled.residuals import Residuals
from pymamodels.modifiers.settled.safeguarded import Safeguarded
from pymamodels.moves import Decision, columns
from pymamodels.solver import BlockSolver
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.grid import with_smallest_grid
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import DEFAULT_SOLVER, SampledModel
from pymamodels.storage.saved import Saved

_SAFEGUARDED = Safeguarded()
# In the target, a cost to go would count the states' worth twice and move the optimum.
_NOT_HERE = {
    "terminal_cost": "the plan ends at the target, which setpoints= and terminal_limits= can move"
}
_SHORTEST_LINGERING = 10
_AT_TARGET = 2e-3  # As a share of the input ranges.
# Most steps start almost at their solution, and a larger barrier would only push them off it.
_NEARLY_SOLVED = {"mu_init": 1e-7, "bound_push": 1e-8, "slack_bound_push": 1e-8}
# A limit that the target touches repels the plan by the root of the barrier that is left.
_UP_TO_THE_LIMITS = {"mu_init": 1e-9, "compl_inf_tol": 1e-9}
_STIFFENING, _STIFFEST = 5.0, 1e4
_TRACKING = 20.0  # Inputs that creep to a held target would use up much of its time to settle.
# The room about the target, as a share of the input ranges. With much more than the second, a plan
# extrapolates the slopes across the whole range, and can run away from a limit on the wrong side.
_CORRIDORS = (0.02, 0.15)
_AT_STAKE = 0.08  # The excess, as a share of a limit's size, that widens the corridor.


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
            small, grows while the loop fails to settle, and is off while a forecast varies.
        collocation: The grid within a sample.
        solver: A `SolverFactory` name or a solver.
        settings: `forecast`, `failure_policy` and `checks` of `Controller`, and those of `Terms`
            but `terminal_cost`. The target weighs setpoints against the economics.
    """

    _best_inputs: Array

    remembered = ("target", "fhocp", "modifiers", "_residuals", "_aim", "_stiffness", "_lingering")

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
        is_wary = isinstance(self.modifiers, Safeguarded) and model.scales.is_stable
        if is_wary and target_penalty is None:
            self.fhocp.add_corridor()
        self._fhocp_solver = BlockSolver(self.fhocp, solver, options={"tol": 1e-6})
        self._residuals = Residuals(model)
        self._own_weights = values_of(self.fhocp.target_weight) if target_penalty is None else None
        self._aim: Array | None = None
        self._stiffness, self._lingering = 1.0, 0
        expected = None if self.modifiers is None else self.modifiers.residuals_at
        self.watch_over(self.target, terms, isinstance(self.modifiers, Safeguarded), expected)

    def upgrade_state(self, saved: Saved) -> None:
        """Release 0.1.0 ran a model that is not stable without modifiers. They start to learn."""
        super().upgrade_state(saved)
        if saved.is_version_1 and not self.model.scales.is_stable:
            saved.pop("modifiers")

    def decide(self, reading: Reading) -> Decision:
        assert self.estimate is not None
        forecast = self.forecast(self.fhocp.horizon)
        last_aim = reading.inputs if self._aim is None else self._aim
        conditions = self.estimate.conditions(last_aim, forecast[-1])
        self.target.keep_levels(self.estimate.states)
        advice = self._advice(reading, conditions)
        conditions = self._with_settled_offsets(conditions)
        if advice.forced is not None:
            self.fhocp.is_warm = False
            return Decision(advice.forced[None], "probing", "initial step for the gradients")
        self._aim = aim = self._solve_target(conditions, advice)
        self._follow_target(replace(conditions, inputs=aim))
        varies = bool(np.ptp(forecast, axis=0).any()) or self.fhocp.setpoint_term.varies
        self._set_weights(reading.inputs, last_aim, varies)
        self._aim_fhocp(conditions, advice, aim)
        states, held = self.estimate.states, replace(conditions, inputs=aim)
        assign(self.fhocp.target_state, self._terminal_states(states, held, forecast))
        self.fhocp.set_start(states, reading.inputs, forecast)
        if self.fhocp.is_warm:
            self.fhocp.shift()
        tighter = _UP_TO_THE_LIMITS if self.target.is_at_a_limit() else {}
        self._fhocp_solver.warm_options = _NEARLY_SOLVED | tighter
        self._solve_fhocp(reading.inputs, aim, varies)
        trouble = "" if self.modifiers is None else self.modifiers.trouble
        status = "stalled" if trouble else "probing" if advice.is_probing else "ok"
        details = columns(self.process.input_names, target=aim)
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
        sample = Sample(
            inputs=reading.inputs,
            disturbances=reading.past_disturbances,
            outputs=reading.outputs,
            residuals=self._residuals.update(reading),
            target=conditions.inputs,
        )
        solve = partial(self.solve, self._target_solver)
        advice = self.modifiers.update(sample, Preview(self.target, solve, conditions.disturbances))
        return replace(advice, slopes=advice.slopes + self._tilt(conditions, advice.reference))

    def _with_settled_offsets(self, conditions: Conditions) -> Conditions:
        point = None if self.modifiers is None else self.modifiers.settled_point
        if point is None or not isinstance(self.estimator, AdaptiveObserver):
            return conditions
        assert self.estimate is not None and point.errors is not None
        offsets = self.estimator.settle(point.inputs, point.residuals, point.errors)
        self.estimate = replace(self.estimate, output_offsets=offsets)
        return replace(conditions, output_offsets=offsets)

    def _solve_target(self, conditions: Conditions, advice: Advice) -> Array:
        self.target.set_conditions(conditions)
        self.target.set_advice(advice)
        self.solve(self._target_solver)
        return values_of(self.target.input)

    def _tilt(self, conditions: Conditions, inputs: Array) -> Array | float:
        """Modifiers are relative to the nominal model, but state offsets and estimated parameters
        change the gradients too. This takes their share out again.
        """
        model = self.model
        nominal = model.conditions(inputs=inputs, disturbances=conditions.disturbances)
        if conditions.state_offsets.any() or (conditions.parameters != nominal.parameters).any():
            near, learned = values_of(self.target.stages[0].end), self.modifiers
            residuals = (
                None if learned is None else learned.residuals_at(inputs, nominal.disturbances)
            )
            if residuals is not None:
                nominal = model.corrected(inputs, nominal.disturbances, residuals)
            with suppress(SolveError):
                plain = model.rest(nominal, near).derivative("outputs", "inputs")
                corrected = model.rest(replace(conditions, inputs=inputs), near)
                return plain - corrected.derivative("outputs", "inputs")
        return 0.0

    def _survey_optimum(self) -> None:
        """The model may be slower at its optimum than at its start, or unstable there."""
        with suppress(SolveError):
            self.target.initialize()
            if self._target_solver.solve(warm=False).ok:
                stage, self._best_inputs = self.target.stages[0], values_of(self.target.input)
                self.model.survey(values_of(stage.end), self.target.conditions_at(stage.ports))

    def _aim_fhocp(self, conditions: Conditions, advice: Advice, aim: Array) -> None:
        """Give the FHOCP the target, and the tangent of the target's modifiers there."""
        fhocp, away = self.fhocp, aim - advice.reference
        bend = 0.0 if advice.curvature is None else advice.curvature @ away
        shift = (advice.slopes + bend / 2) @ away
        on_states = conditions.state_offsets + self.model.feedback @ shift
        on_outputs = conditions.output_offsets + shift
        fhocp.set_conditions(
            replace(conditions, state_offsets=on_states, output_offsets=on_outputs)
        )
        assign(fhocp.slope, advice.slopes + bend)
        assign(fhocp.reference, aim)
        assign(fhocp.target_input, aim)

    def _solve_fhocp(self, inputs: Array, aim: Array, forecast_varies: bool) -> None:
        """Within a corridor from the inputs to the target, which widens if a limit is at stake.

        The modifiers correct the steady state alone. Moves that count on the model's dynamics, to
        earn a little more or to end an excess that is only noise, make a wrong model cycle.
        """
        fhocp = self.fhocp
        if fhocp.component("in_corridor") is None:
            self.solve(self._fhocp_solver)
            return
        for room in (np.inf,) if forecast_varies else _CORRIDORS:
            reach = room * self.process.input_ranges
            assign(fhocp.corridor_lower, np.minimum(inputs, aim - reach))
            assign(fhocp.corridor_upper, np.maximum(inputs, aim + reach))
            self.solve(self._fhocp_solver)
            sizes = fhocp.limit_term.sizes
            if all(size < _AT_STAKE * sizes[name] for _, name, size in fhocp.limit_term.broken()):
                break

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

    def _set_weights(self, inputs: Array, last_aim: Array, forecast_varies: bool) -> None:
        # Economics would lead away from a target that a step limit or a probe has displaced.
        tracks = self.target.is_held_by_region() and not forecast_varies
        self.fhocp.economic_weight.set_value(0.0 if tracks else 1.0)
        if self._own_weights is None:
            return
        ranges = self.process.input_ranges
        away = np.abs((inputs - last_aim) / ranges).max()
        moved = np.abs((values_of(self.target.input) - last_aim) / ranges).max()
        lingers = away > max(_AT_TARGET, 3 * moved) and not (tracks or forecast_varies)
        self._lingering = self._lingering + 1 if lingers else 0
        # Cycling can pay better than rest in the modified model, which then needs more convexity.
        if self._lingering > max(self.model.scales.settling_samples, _SHORTEST_LINGERING) // 2:
            self._stiffness, self._lingering = min(self._stiffness * _STIFFENING, _STIFFEST), 0
        stiffness = 0.0 if forecast_varies else self._stiffness
        stiffness = max(stiffness, _TRACKING * tracks)
        assign(self.fhocp.target_weight, stiffness * self._own_weights)


def _attach(modifiers: ModifierEstimator | None, model: SampledModel) -> ModifierEstimator | None:
    if modifiers is None:
        return None
    check_learner(modifiers, ModifierEstimator, "one such as Safeguarded(), or None")
    warn_of_unmeasured_economics(model.process)
    return modifiers.attach(model)
