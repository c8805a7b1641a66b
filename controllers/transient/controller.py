"""`SingleLayerEMPC`: estimate, update the modifiers, and solve one economic problem."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from pymamodels.checks import Array, check_names, count, fraction, listing
from pymamodels.controllers.transient.endpoint import EndpointProblem
from pymamodels.errors import InputError
from pymamodels.estimation.default import estimator_or_default
from pymamodels.estimation.estimator import Estimator, Reading
from pymamodels.estimation.moving_horizon import MovingHorizonEstimator
from pymamodels.explanation.outlook import Outlook
from pymamodels.layers.terms.aims import aims_of
from pymamodels.layers.values import assign, values_of
from pymamodels.loop.barrier import Barrier
from pymamodels.loop.controller import Controller
from pymamodels.loop.settings import Settings, lists_settings, split_settings
from pymamodels.modeling.process import Process, check_process
from pymamodels.modifiers.base import (
    Modifiers,
    check_learner,
    limit_rows,
    of_all_quantities,
    output_rows,
    unmodified,
    warn_of_unmeasured_economics,
)
from pymamodels.modifiers.learned import MismatchLearner, TransientRegression
from pymamodels.modifiers.settled.advice import Advice, Preview, over_estimate
from pymamodels.modifiers.transient.estimator import Guidance, TransientEstimator
from pymamodels.moves import Decision, columns
from pymamodels.schedules import Schedule, Schedules
from pymamodels.solver import BlockSolver
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.grid import with_smallest_grid
from pymamodels.stages.running import dependence_of
from pymamodels.stages.sampled import DEFAULT_SOLVER, SampledModel
from pymamodels.stages.scales import regular_rests

_REGRESSION = TransientRegression()


class SingleLayerEMPC(Controller):
    """Economic MPC that learns the plant's optimum without waiting for steady states.

    It is the controller of Oliveira-Silva (2023), problem 4: the economics at the end of the
    horizon, corrected by modifiers, plus a penalty on moves.

    Args:
        process: The controller's model. But for levels, it must settle under constant inputs.
        sample_time: In the model's unit of time. Optional unless the model is continuous.
        horizon: The prediction horizon, n_pred. By default 1.5 settling times after the last move.
        control_horizon: The number of free moves, n_u.
        modifiers: How they are estimated: `TransientRegression()`, `TMA()`, or None for none.
        modify: "outputs" corrects the outputs (problem 32), "cost" the cost and the limits. The
            default learner corrects the cost and the limits through the outputs, so for it the
            two are the same.
        filter_gain: K, the share of each new modifier that is taken over. By default 0.7 for
            `TMA`. It is 1 for `TransientRegression`, which does its own averaging, and of which
            only the slopes are filtered.
        barrier: Keeps IPOPT's barrier parameter at this cost; see `Controller`. "auto" keeps none.
        path_limits: Whether the limits hold along the horizon. False, as in the paper, holds them
            only at its end. By default each does from when a plan would first break it on the way.
        stride_growth: How fast the prediction's grid widens after the last move; 1 not at all.
        estimator: The state estimator. The default is `AdaptiveObserver`; the paper's is
            `MovingHorizonEstimator`.
        collocation: The grid within a stage.
        solver: A `SolverFactory` name or a solver.
        settings: `forecast`, `failure_policy` and `checks` of `Controller`, and those of `Terms`.
            `move_penalty` is β, and setpoints count at the horizon's end.

    Attributes:
        problem: The Pyomo block, an `EndpointProblem`.
        filtered: The modifiers after their filter.
        excitation: How far the inputs are led from the best known ones, to learn about the plant.
    """

    remembered = ("problem", "modifiers", "filtered", "excitation")

    @lists_settings()
    def __init__(
        self,
        process: Process,
        sample_time: float | None = None,
        horizon: int | None = None,
        *,
        control_horizon: int = 3,
        modifiers: MismatchLearner | TransientEstimator | None = _REGRESSION,
        modify: Literal["outputs", "cost"] = "outputs",
        filter_gain: float | None = None,
        barrier: Barrier = "auto",
        path_limits: bool | None = None,
        stride_growth: float = 1.6,
        estimator: Estimator | None = None,
        collocation: Collocation | None = None,
        solver: Any = DEFAULT_SOLVER,
        **settings: Unpack[Settings],
    ) -> None:
        check_names("modify", [modify], ["cost", "outputs"])
        terms, base = split_settings(check_process(process), settings)
        self.modify, self._terms, aims = modify, terms, aims_of(process, terms)
        model = SampledModel(
            process, sample_time, collocation=collocation, solver=solver, aims=aims
        )
        _check_model(model)
        model = with_smallest_grid(model, 1, collocation)
        estimator = estimator_or_default(estimator, model)
        # No economics presses the first move to a bound, so it would stay off by μ's root.
        barrier = None if barrier == "auto" else barrier
        super().__init__(model, estimator=estimator, barrier=barrier, **base)
        # The light move penalty under a trust region would let a plan put its moves off.
        is_guided = isinstance(modifiers, MismatchLearner)
        ends_at_rest = (horizon is None or is_guided) and not path_limits
        if horizon is None:
            settling = math.ceil(1.5 * (model.scales.settling_samples - model.scales.late_samples))
            horizon = count("control_horizon", control_horizon) + settling
        self.problem = EndpointProblem(
            model,
            horizon,
            control_horizon,
            stride_growth=stride_growth,
            path_limits=path_limits,
            ends_at_rest=ends_at_rest,
            guided=is_guided,
            **terms,
        )
        self._solver = BlockSolver(self.problem, solver)
        self.modifiers = None if modifiers is None else self._attach(modifiers)
        if filter_gain is None:
            filter_gain = (
                modifiers.usual_filter_gain if isinstance(modifiers, TransientEstimator) else 1
            )
        self.filter_gain = fraction("filter_gain", filter_gain)
        self.filtered = unmodified(process)
        self.excitation: Array = np.zeros(len(process.input_names))
        learner = self.modifiers
        expected = learner.residuals_at if isinstance(learner, MismatchLearner) else None
        self.watch_over(self.problem, terms, is_guided, expected)

    def decide(self, reading: Reading) -> Decision:
        estimate, problem = self.estimate, self.problem
        assert estimate is not None
        if isinstance(self.modifiers, MismatchLearner):
            return self._follow_learner(self.modifiers, reading)
        # The optimizer must not see the excitation, or it would carry it on as a move of its own.
        anchor = np.clip(reading.inputs - self.excitation, self.input_lower, self.input_upper)
        conditions = estimate.conditions(anchor, reading.disturbances)
        excitation, forecast = np.zeros(len(anchor)), self._near_forecast()
        if self.modifiers is not None:
            guidance = self.modifiers.update(reading, estimate, conditions)
            if guidance is None:
                return Decision(reading.inputs[None], "waiting", "Collecting the first samples.")
            self._follow(guidance)
            excitation = guidance.excitation
        problem.set_conditions(conditions)
        problem.set_start(estimate.states, anchor, forecast)
        self.solve(self._solver)
        plan = problem.plan()
        self.excitation = self._guard(plan[0] + excitation) - plan[0]
        return Decision(plan + self.excitation, details=self._details(plan))

    def _follow_learner(self, learner: MismatchLearner, reading: Reading) -> Decision:
        assert self.estimate is not None
        problem, forecast, estimate = self.problem, self._near_forecast(), self.estimate
        conditions = estimate.conditions(reading.inputs, forecast[-1])
        states = learner.as_estimate(estimate, self.estimator, conditions).states
        problem.set_start(states, reading.inputs, forecast)
        preview = Preview(problem, partial(self.solve, self._solver), forecast[-1])
        advice = self._filter(learner.steer(reading.inputs, preview), forecast[-1])
        near = values_of(problem.stages[-1].end)
        advice, conditions = over_estimate(
            advice, self.model, conditions, near, learner.mismatch.learned
        )
        self.estimate = learner.as_estimate(estimate, self.estimator, conditions)
        problem.set_conditions(conditions)
        assert problem.guidance is not None
        problem.guidance.follow(advice)
        self.solve(self._solver)
        plan, self.excitation = problem.plan(), learner.probe
        if learner.trouble:
            return learner.waiting(plan, reading.inputs, self._details(plan))
        return Decision(plan, "probing" if advice.is_probing else "ok", details=self._details(plan))

    def _filter(self, advice: Advice, disturbances: Array) -> Advice:
        """Its slopes after the filter. The offsets pass, since the limits rest on them."""
        new = of_all_quantities(self.model, advice, disturbances)
        self.filtered = self.filtered.towards(new, self.filter_gain, 1.0)
        return replace(advice, slopes=self.filtered.slopes[output_rows(self.process)])

    def outlook(self) -> Outlook:
        learned = None if self.modifiers is None else self.modifiers.learned()
        if learned is None and self.modifiers is not None:
            learned = Modifiers(self.filtered.slopes[output_rows(self.process)], self.inputs)
        return self.outlook_at_rest(self.problem, self._terms, learned)

    def probing(self) -> str:
        if isinstance(self.modifiers, MismatchLearner):
            return self.modifiers.probing
        shares = zip(
            self.process.input_names,
            np.abs(self.excitation) / self.process.input_ranges,
            strict=True,
        )
        waves = [f"{name} by {share:.1%} of its range" for name, share in shares if share > 5e-4]
        return listing(waves) if waves else ""

    def _near_forecast(self) -> Array:
        """The forecast until the present move has had its effect, and constant from then on.

        The horizon's end stands for the rest at which the present inputs aim. At the prices of that
        late time, the plant would always run at an optimum that is a whole horizon too early.
        """
        scales, horizon = self.model.scales, self.problem.horizon
        lag = round((scales.settling_samples - scales.dead_samples) / 4)
        rows = self.forecast(min(scales.idle_samples + lag + 1, horizon))
        return np.vstack([rows, np.tile(rows[-1], (horizon - len(rows), 1))])

    def _schedules(self, forecast: Mapping[str, Schedule] | None) -> Schedules:
        process, schedules = self.process, super()._schedules(forecast)
        if forecast and (stores := self.model.levels.movable):
            equations, given = process.equations, process.source.named("forecast", forecast)
            paid = dependence_of(process).now(equations.cost)
            if prices := [name for name in given if equations.disturbances[name] in paid]:
                raise InputError(
                    f"forecast: SingleLayerEMPC optimizes a steady state, so it cannot use "
                    f"{listing(stores)} to profit from the changes of {listing(prices)}. Use "
                    "OffsetFreeEMPC or PeriodicMA, or leave that forecast out."
                )
        return schedules

    def _estimate_and_decide(self, reading: Reading) -> Decision:
        # A fallback moves the inputs too, and a gap in their record would corrupt the gradients.
        if self.modifiers is not None:
            self.modifiers.observe(reading)
        return super()._estimate_and_decide(reading)

    def _attach(
        self, given: MismatchLearner | TransientEstimator
    ) -> MismatchLearner | TransientEstimator:
        ages = [0] * len(self.process.output_names)
        if isinstance(self.estimator, MovingHorizonEstimator):
            ages = self.estimator.output_delays
        warn_of_unmeasured_economics(self.process, and_limits=True)
        if isinstance(given, MismatchLearner):
            if not self.model.outputs_that_matter(self.problem.outputs_read()).any():
                raise InputError(
                    "outputs: no economics, limit or setpoint depends on any of them, so there is "
                    "nothing to learn. Measure what they depend on, or pass modifiers=None."
                )
            (told := copy.copy(given)).ages = ages
            return told.attach(self.model)
        check_learner(given, TransientEstimator, "TransientRegression(), TMA() or None")
        return given.attach(self.model, ages)

    def _follow(self, guidance: Guidance) -> None:
        new, problem, gain = guidance.modifiers, self.problem, self.filter_gain
        # The paper filters each value as it stands, wherever the inputs have gone since.
        self.filtered = now = replace(self.filtered, reference=new.reference).towards(
            new, gain, gain
        )
        limits, outputs = limit_rows(self.process), output_rows(self.process)
        offsets, on_cost = np.asarray(now.offsets), self.modify == "cost"
        # The unused ones too, since a checkpoint may have been made with another `modify`.
        assign(problem.cost_modifier, on_cost * now.slopes[0])
        assign(problem.limit_bias, on_cost * offsets[limits])
        assign(problem.limit_modifier, on_cost * now.slopes[limits])
        assign(problem.output_bias, (not on_cost) * offsets[outputs])
        assign(problem.output_modifier, (not on_cost) * now.slopes[outputs])
        problem.set_drift_modifiers(self.model.feedback @ now.slopes[outputs])
        assign(problem.backoff, guidance.backoff)

    def _details(self, plan: Array) -> dict[str, float]:
        learning = {"excitation": self.excitation, "cost_modifier": self.filtered.slopes[0]}
        others = {} if self.modifiers is None else learning
        return columns(self.process.input_names, target=plan[-1], **others)


def _check_model(model: SampledModel) -> None:
    model.process.require_economics("SingleLayerEMPC")
    rests = list(regular_rests(model))
    if not rests or any(pole >= 1 for _, _, pole in rests):
        raise InputError(
            "process: it does not settle when its inputs are held, and SingleLayerEMPC holds them "
            "over most of its horizon. Put a stabilizing loop into the model, or use "
            "OffsetFreeEMPC."
        )
