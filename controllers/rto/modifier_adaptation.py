"""`ModifierAdaptation`: real-time optimization from one steady operating point to the next."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from pymamodels.checks import Array, by_name, finite, listing
from pymamodels.controllers.rto.at_rest import RestToRest, model_at_rest
from pymamodels.controllers.rto.levels import fit_levels, keep_level_readings, refuse_levels
from pymamodels.controllers.rto.modified_problem import ModifiedProblem
from pymamodels.controllers.rto.next_point import NextPoint
from pymamodels.controllers.rto.settings import (
    DEFAULT_LEARNER,
    check_model,
    check_move_limits,
    corrections_for,
    estimator_for,
    measured_prices,
)
from pymamodels.estimation.estimator import Reading
from pymamodels.explanation.outlook import Outlook
from pymamodels.layers.terms.settings import WITHOUT_END
from pymamodels.layers.values import assign, values_of
from pymamodels.loop.settings import FROM_REST_TO_REST, Settings, lists_settings, split_settings
from pymamodels.modeling.process import Process, check_process
from pymamodels.modifiers.base import Modifiers, limit_rows, output_rows
from pymamodels.modifiers.learned import MismatchLearner
from pymamodels.modifiers.settled.advice import Advice, Preview, Sample
from pymamodels.modifiers.settled.bounds import QuadraticBounds, RobustBounds, margins_for
from pymamodels.modifiers.settled.estimator import ModifierEstimator
from pymamodels.modifiers.settled.filter import ModifierFilter, plant_at
from pymamodels.modifiers.settled.gradients import GradientSource, OperatingPoint, PastPoints
from pymamodels.moves import Decision, columns
from pymamodels.solver import BlockSolver
from pymamodels.stages.numeric import Response
from pymamodels.stages.sampled import DEFAULT_SOLVER
from pymamodels.storage.saved import Saved

_PAIRS_PER_INPUT = 4  # Few pairs of subspaces are ever active, and each one slows the solver.


class ModifierAdaptation(RestToRest):
    """Steady-state modifier adaptation: Marchetti (2017).

    Each `step` takes the plant's outputs at rest, and returns the next operating point. By default
    it learns the mismatch, and keeps the limits with a stated confidence. With `PastPoints` and
    `RobustBounds` it is Algorithm 1, whose iterates never break a limit. It solves the block
    `problem`.

    Args:
        process: The model. A dynamic one is taken at rest. With an integrating level, the
            controller works only as the optimizer of a `TwoLayerRTO`.
        sample_time: The time between operating points. It matters only to `simulate` with a
            dynamic plant, which must settle within it.
        modifiers: Any estimator that learns from settled points. The default is `Safeguarded()`,
            or `PastPoints()` with `bounds`. With None it corrects only the outputs' values. It
            then makes no probe, and misses the plant's optimum.
        bounds: `RobustBounds` or `QuadraticBounds`. With None a limit holds only on convergence.
        modify: What `PastPoints`, `FiniteDifferences` and `ExactGradients` correct: by default
            "cost", with the constraints, or else "outputs". All others correct the outputs.
        filter_gain: For the same three: K, the share of a new gradient modifier of the cost or
            outputs that is taken. The default is 0.5.
        constraint_filter_gain: The same for the modifiers of the constraints and for all offsets,
            also with `modifiers=None`. The default is 1.
        solver: A `SolverFactory` name or a solver.
        settings: `forecast`, `failure_policy` and `checks` of `Controller`, and those of `Terms`,
            without the terminal ones. A move goes from one operating point to the next, and by
            default costs nothing. `back_off` is by default half the noise range.
    """

    remembered = ("problem", "modifiers", "_filter", "_refused_probes", "_prices")
    time: float | None = None
    """The time for the setpoints' schedules, where the points come at uneven intervals."""
    modifiers: ModifierEstimator | None
    problem: ModifiedProblem
    _solver: BlockSolver
    _next: NextPoint

    @lists_settings(WITHOUT_END)
    def __init__(
        self,
        process: Process,
        sample_time: float = 1.0,
        *,
        modifiers: ModifierEstimator | None = DEFAULT_LEARNER,
        bounds: QuadraticBounds | None = None,
        modify: Literal["cost", "outputs"] | None = None,
        filter_gain: float | None = None,
        constraint_filter_gain: float | None = None,
        solver: Any = DEFAULT_SOLVER,
        **settings: Unpack[Settings],
    ) -> None:
        terms, base = split_settings(check_process(process), settings, FROM_REST_TO_REST)
        model = model_at_rest(process, sample_time, terms, solver)
        if not model.levels.movable:
            # No copy of the model runs beside the plant, so an unstable one needs no feedback.
            model.feedback = np.zeros((len(process.state_names), len(process.output_names)))
        super().__init__(model, process, **base)
        process = model.process
        check_model(model)
        source = estimator_for(model, modifiers, bounds)
        corrections = corrections_for(source, bounds, modify, filter_gain, constraint_filter_gain)
        self._corrects_outputs = corrections.on_outputs
        self._offset_gain = corrections.constraint_gain
        self._has_default = modifiers is DEFAULT_LEARNER
        self.bounds, self._terms = bounds, terms
        self._margins = margins_for(process, bounds, terms.get("back_off"))
        self._filter = ModifierFilter(model, corrections.gain, corrections.constraint_gain)
        self._refused_probes = 0
        vars(self).update(self._parts_for(source))
        self._priced = [at for places in measured_prices(process).values() for at in places]
        self._prices: list[float] | None = None  # Those in the latest point's measured profit.
        expected = None if source is None else source.residuals_at
        self.watch_over(self.problem, terms, isinstance(source, MismatchLearner), expected)

    def upgrade_state(self, saved: Saved) -> None:
        """A run of release 0.1.0, whose default was `PastPoints`, goes on with that."""
        super().upgrade_state(saved)
        was = saved.values.get("modifiers")
        if self._has_default and was and was.tag == "PastPoints" != type(self.modifiers).__name__:
            source = PastPoints().attach_at_rest(self.model)
            on_outputs, *gains = corrections_for(source, None, None, None, None)
            saved.rebuilt |= self._parts_for(source) | {
                "_corrects_outputs": on_outputs,
                "_filter": ModifierFilter(self.model, *gains),
            }

    def _parts_for(self, source: ModifierEstimator | None) -> dict[str, Any]:
        """The attributes that depend on the kind of estimator."""
        problem = ModifiedProblem(
            self.model,
            accuracy=source.accuracy if isinstance(source, PastPoints) else None,
            guided=not isinstance(source, GradientSource),
            most_pairs=_PAIRS_PER_INPUT * len(self.process.input_names),
            **self._terms,
        )
        assign(problem.back_off, self._margins.back_off)
        assign(problem.mismatch_curvature, self._margins.mismatch_curvature)
        parts, solver = {"modifiers": source, "problem": problem}, self.model.solver
        if not isinstance(source, GradientSource):
            return parts | {"_solver": BlockSolver(problem, solver)}
        check_move_limits(by_name(self.process.input_names, self.move_limits), source)
        is_bounded = self.bounds is not None
        return parts | {"_next": NextPoint(problem, source, solver, self.solve, is_bounded)}

    def decide(self, reading: Reading) -> Decision:
        process, source = self.process, self.modifiers
        is_total = self.model.running_outputs
        if (is_absent := np.isnan(reading.outputs) & ~is_total).any():
            absent = np.array(process.output_names)[is_absent]
            message = f"There is no reading of {listing(absent)}, so the inputs stay."
            return Decision(reading.inputs[None], "waiting", message)
        then = self.model.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
        if self.model.levels.movable:
            residuals = fit_levels(self.model, then, reading.outputs)
            fitted = self.model.corrected(then.inputs, then.disturbances, residuals)
            keep_level_readings(self.problem, self.model.settled(fitted))
        else:
            residuals = np.where(is_total, 0.0, reading.outputs - self.model.steady(then).outputs)
        previous = np.clip(reading.inputs, self.input_lower, self.input_upper)
        assign(self.problem.previous_input, previous)
        if isinstance(source, GradientSource):
            prices = reading.past_disturbances[self._priced].tolist()
            source.starts_over |= self._prices not in (None, prices)
            self._prices = prices
            decision = self._follow_paper(source, OperatingPoint(reading.inputs, residuals))
        else:
            inputs, disturbances = reading.inputs, reading.past_disturbances
            point = Sample(inputs, disturbances, reading.outputs, residuals, self._proposed)
            decision = self._follow_advice(point)
        return replace(decision, details=self._details())

    def predict(self, inputs: Mapping[str, float]) -> dict[str, float]:
        """The outputs that the plant is expected to settle at. Inputs left out stay as they are."""
        names = self.process.input_names
        given = by_name(names, self.inputs) | self.process.source.mapping("inputs", inputs, names)
        values = np.array([finite(f"inputs[{name!r}]", given[name]) for name in names])
        return by_name(self.process.output_names, self._expect(values).outputs)

    def outlook(self) -> Outlook:
        learned = self._offsets() if self.modifiers is None else self.modifiers.learned()
        return self.outlook_at_rest(self.problem, self._terms, learned)

    def _start_guard(self) -> None:
        if not self.is_tracked:
            refuse_levels(self.model, "ModifierAdaptation alone")
        super()._start_guard()

    def _check_move_limits(self, move_limits: Mapping[str, float]) -> None:
        if isinstance(self.modifiers, GradientSource):
            check_move_limits(move_limits, self.modifiers)

    def _setpoint_step(self) -> float:
        return self.steps_taken if self.time is None else self.time / self.sample_time

    def _expect(self, inputs: Array) -> Response:
        source, now = self.modifiers, self.disturbances
        residuals = (
            self._offsets().at(inputs) if source is None else source.residuals_at(inputs, now)
        )
        if self.model.levels.movable:
            known = np.zeros(len(self.process.output_names)) if residuals is None else residuals
            # The levels are those at which the latest solution wants them.
            near = values_of(self.problem.stages[0].end) if self.problem.is_warm else None
            return self.model.rest(self.model.corrected(inputs, now, known), near)
        if residuals is None:
            return self.model.steady(self.model.conditions(inputs=inputs))
        return plant_at(self.model, OperatingPoint(inputs, residuals), self.disturbances)

    def _offsets(self) -> Advice:
        """The filtered errors of the outputs, which are all that is known without `modifiers`."""
        known, rows = self._filter.modifiers, output_rows(self.process)
        return Advice(known.slopes[rows], known.reference, offsets=np.asarray(known.offsets)[rows])

    def _follow_advice(self, point: Sample) -> Decision:
        preview = Preview(self.problem, partial(self.solve, self._solver), self.disturbances)
        if self.modifiers is None:
            known = self._filter.modifiers
            offsets = np.zeros(len(known.slopes))
            offsets[output_rows(self.process)] = point.residuals
            new = Modifiers(known.slopes, point.inputs, offsets=offsets)
            self._filter.modifiers = known.towards(new, 0.0, self._offset_gain)
        advice = (
            self._offsets() if self.modifiers is None else self.modifiers.advise(point, preview)
        )
        if advice.forced is not None:
            allowed = preview.allowed(advice, advice.forced, point.inputs)
            if allowed is not None:
                return Decision(allowed[None], "probing" if advice.is_probing else "ok")
        inputs = preview(advice)
        if broken := self.problem.broken_limits():
            cause = f"No new point is sure to meet the limits on {listing(broken)}"
            return Decision(inputs[None], "infeasible", f"{cause}. This one is the best guess.")
        return Decision(inputs[None], "probing" if advice.is_probing else "ok")

    def _follow_paper(self, source: GradientSource, point: OperatingPoint) -> Decision:
        before = source.points
        source.starts_over |= source.is_far(point.inputs, self._proposed)
        source.add(point)
        self._refused_probes = self._refused_probes + 1 if source.points is before else 0
        self._report(source)
        if source.probes():
            # The user's constraints on the outputs judge the probes by what is known so far.
            known = self._filter.through(source.points[0], self.disturbances)
            self._modify_problem(known)
            slopes = known.slopes[output_rows(self.process)]
            if probes := source.allowed_probes(self._next.allowed, slopes):
                return self._next.probe(probes, self._expect, self._refused_probes)
        old, new = self._filter.modifiers, self._filter.update(source, self.disturbances)
        self._report(source)
        alarm = self._audit(old, new)
        self._modify_problem(new)
        if isinstance(self.bounds, RobustBounds) and not source.is_exact:
            errors = self._margins.gradient_errors(source.scaled(source.points))
            assign(self.problem.gradient_error, errors)
        decision = self._next.choose()
        return replace(decision, message=f"{alarm} {decision.message}".strip())

    def _report(self, source: GradientSource) -> None:
        source.adopt(self._filter.modifiers.slopes[output_rows(self.process)])

    def _audit(self, old: Modifiers, new: Modifiers) -> str:
        """Say if the latest reading disproves the last robust bounds, and so their constants."""
        errors = values_of(self.problem.gradient_error)
        if errors.any() and (beyond := self._margins.exceeded(self.process, old, new, errors)):
            return (
                f"The reading of {listing(beyond)} is beyond its robust bound: the plant has "
                "changed, or the constants are too small."
            )
        return ""

    def _modify_problem(self, found: Modifiers) -> None:
        problem, process = self.problem, self.process
        problem.set_conditions(self.model.conditions(disturbances=self.disturbances))
        assign(problem.reference, found.reference)
        on_cost = not self._corrects_outputs
        # The unused ones too, since a checkpoint may have been made with another `modify`.
        for offset, slope, rows, is_used in (
            (problem.output_offset, problem.slope, output_rows(process), not on_cost),
            (problem.cost_offset, problem.cost_slope, slice(1), on_cost),
            (problem.limit_offset, problem.limit_slope, limit_rows(process), on_cost),
            (problem.signal_offset, problem.signal_slope, output_rows(process), on_cost),
        ):
            assign(offset, is_used * np.asarray(found.offsets)[rows])
            assign(slope, is_used * found.slopes[rows])

    def _details(self) -> dict[str, float]:
        kinds = ("back_off",) if self.bounds is None else ("gradient_error", "back_off")
        values = {kind: values_of(self.problem.component(kind)) for kind in kinds}
        return columns(self.process.limits, **values)
