"""`SingleLayerEMPC`: estimate, update the modifiers, and solve one economic problem."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np

from pymamodels.checks import Array, by_name, check_names, count, fraction, listing
from pymamodels.controllers.transient.endpoint import EndpointProblem
from pymamodels.errors import InputError
from pymamodels.estimation.default import estimator_or_default
from pymamodels.estimation.estimator import Estimator, Reading
from pymamodels.estimation.moving_horizon import MovingHorizonEstimator
from pymamodels.explanation.outlook import Outlook
from pymamodels.layers.terms.aims import aims_of
from pymamodels.layers.values import assign
from pymamodels.loop.barrier import Barrier
from pymamodels.loop.controller import Controller
from pymamodels.loop.settings import Settings, lists_settings, split_settings
from pymamodels.modeling.process import Process, check_process
from pymamodels.modifiers.base import (
    Modifiers,
    check_learner,
    limit_rows,
    output_rows,
    unmodified,
    warn_of_unmeasured_economics,
)
from pymamodels.modifiers.transient.estimator import Guidance, TransientEstimator
from pymamodels.modifiers.transient.recursive.regression import RecursiveRegression
from pymamodels.modifiers.transient.regression import TransientRegression
from pymamodels.moves import Decision, columns
from pymamodels.schedules import Schedule, Schedules
from pymamodels.solver import BlockSolver
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.grid import with_smallest_grid
from pymamodels.stages.running import dependence_of
from pymamodels.stages.sampled import DEFAULT_SOLVER, SampledModel
from pymamodels.stages.scales import regular_rests
from pymamodels.storage.saved import Saved

_REGRESSION = TransientRegression()
_RECURSIVE_SETTINGS = ("excitation", "least_excitation", "time_constant", "seed")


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
        modify: "outputs" corrects the outputs (problem 32), "cost" the cost and the limits.
        filter_gain: K, the share of each new modifier that is taken over. By default 0.7 for
            `TMA`, and 1 for `TransientRegression`, which does its own averaging.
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
        excitation: The part of the latest move that was added to learn about the plant.
    """

    remembered = ("problem", "modifiers", "filtered", "excitation")
    _seen_terms: list[Any] | None = None

    @lists_settings()
    def __init__(
        self,
        process: Process,
        sample_time: float | None = None,
        horizon: int | None = None,
        *,
        control_horizon: int = 3,
        modifiers: TransientEstimator | None = _REGRESSION,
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
        # The light move penalty that a learner may choose would let a plan put its moves off.
        self._chooses_pace = terms.get("move_penalty") is None
        is_paced = self._chooses_pace and isinstance(modifiers, TransientRegression)
        ends_at_rest = (horizon is None or is_paced) and not path_limits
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
            **terms,
        )
        self._solver = BlockSolver(self.problem, solver)
        self.modifiers: TransientEstimator | None = None
        if modifiers is not None:
            check_learner(modifiers, TransientEstimator, "TransientRegression(), TMA() or None")
            warn_of_unmeasured_economics(process, and_limits=True, depth=3)
            further = self._further_outputs() if isinstance(modifiers, TransientRegression) else ()
            self.modifiers = self._attach(modifiers, further)
        if filter_gain is None:
            filter_gain = 1.0 if modifiers is None else modifiers.usual_filter_gain
        self.filter_gain = fraction("filter_gain", filter_gain)
        self.filtered = unmodified(process)
        self.excitation: Array = np.zeros(len(process.input_names))
        self.watch_over(self.problem, terms, isinstance(self.modifiers, TransientRegression))

    def upgrade_state(self, saved: Saved) -> None:
        """A run of release 0.1.0 goes on with its own learner, and had five kinds of modifiers."""
        super().upgrade_state(saved)
        was, live = saved.values.get("modifiers"), self.modifiers
        if was and "regression" in was and isinstance(live, TransientRegression):
            settings = {name: getattr(live, name) for name in _RECURSIVE_SETTINGS}
            saved.rebuilt["modifiers"] = RecursiveRegression(**settings).attach(
                self.model, live.delays
            )
            was.tag = "RecursiveRegression"
        if was and "mismatches" in was and isinstance(live, TransientRegression):
            # Its state has a part for each output that it was learning.
            further = was.values.get("further_outputs", ())
            if further != live.further_outputs:
                saved.rebuilt |= {"modifiers": self._attach(live, further), "_seen_terms": None}
        if "filtered" in saved and "cost_modifier" in (old := saved["filtered"]):
            slopes = np.vstack([old[f"{of}_modifier"] for of in ("cost", "limit", "output")])
            offsets = np.concatenate([[0.0], old["limit_bias"], old["output_bias"]])
            old.values = {"slopes": slopes, "reference": saved["inputs"], "offsets": offsets}

    def decide(self, reading: Reading) -> Decision:
        estimate, problem = self.estimate, self.problem
        assert estimate is not None
        # The optimizer must not see the excitation, or it would carry it on as a move of its own.
        anchor = np.clip(reading.inputs - self.excitation, self.input_lower, self.input_upper)
        conditions = estimate.conditions(anchor, reading.disturbances)
        excitation, forecast = np.zeros(len(anchor)), self._near_forecast()
        if self.modifiers is not None:
            self._tell(self.modifiers, forecast[-1])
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

    def outlook(self) -> Outlook:
        learned = None if self.modifiers is None else self.modifiers.learned()
        if learned is None and self.modifiers is not None:
            learned = Modifiers(self.filtered.slopes[output_rows(self.process)], self.inputs)
        return self.outlook_at_rest(self.problem, self._terms, learned)

    def probing(self) -> str:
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
        learner, terms = self.modifiers, self.problem.own_variables.checked
        # It has no record of an output that only a new term reads, and so must start again.
        if isinstance(learner, TransientRegression) and terms is not self._seen_terms:
            self._seen_terms, further = terms, self._further_outputs()
            if not set(further) <= set(learner.further_outputs):
                self.modifiers = self._attach(learner, further)
        # A fallback moves the inputs too, and a gap in their record would corrupt the gradients.
        if self.modifiers is not None:
            self.modifiers.learn(reading)
        return super()._estimate_and_decide(reading)

    def _further_outputs(self) -> tuple[str, ...]:
        usual = by_name(self.process.output_names, self.model.outputs_that_matter())
        return tuple(name for name in self.problem.outputs_read() if not usual[name])

    def _attach(self, given: TransientEstimator, further: tuple[str, ...]) -> TransientEstimator:
        modifiers = copy.copy(given)
        modifiers.further_outputs = further
        if isinstance(self.estimator, MovingHorizonEstimator):
            return modifiers.attach(self.model, self.estimator.output_delays)
        return modifiers.attach(self.model, [0] * len(self.process.output_names))

    def _follow(self, guidance: Guidance) -> None:
        new, problem, gain = guidance.modifiers, self.problem, self.filter_gain
        # The paper filters each value as it stands, wherever the inputs have gone since.
        self.filtered = now = replace(self.filtered, reference=new.reference).towards(
            new, gain, gain
        )
        limits, outputs = limit_rows(self.process), output_rows(self.process)
        offsets, on_cost = np.asarray(now.offsets), self.modify == "cost"
        # The unused ones too, since a checkpoint may have been made with another `modify`.
        assign(problem.cost_modifier, on_cost * now.slopes[0] + guidance.tilt)
        assign(problem.limit_bias, on_cost * offsets[limits])
        assign(problem.limit_modifier, on_cost * now.slopes[limits])
        assign(problem.output_bias, (not on_cost) * offsets[outputs])
        assign(problem.output_modifier, (not on_cost) * now.slopes[outputs])
        problem.set_drift_modifiers(self.model.feedback @ now.slopes[outputs])
        assign(problem.backoff, guidance.backoff)
        if guidance.move_weight is not None and self._chooses_pace:
            problem.move_weight_factor.set_value(guidance.move_weight / problem.usual_move_weight)

    def _tell(self, learner: TransientEstimator, disturbances: Array) -> None:
        """What may have changed since the learner was attached."""
        limits = self.problem.room_at(np.zeros(len(self.process.limits))) * [[-1], [1]]
        learner.sides = np.hstack([limits, [self.input_lower, self.input_upper]])
        learner.coming_disturbances = disturbances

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
