"""`ModifierAdaptation`: real-time optimization from one steady operating point to the next."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np

from pymamodels.checks import (
    Array,
    by_name,
    check_mapping,
    check_names,
    finite,
    fraction,
    instance,
    listing,
)
from pymamodels.controllers.rto.modified_problem import ModifiedProblem
from pymamodels.controllers.rto.next_point import NextPoint
from pymamodels.controllers.rto.settings import check_bounds, check_model, check_move_limits
from pymamodels.estimation.estimator import Reading
from pymamodels.layers.terms.settings import WITHOUT_END, Terms, lists_terms, read_terms
from pymamodels.layers.values import assign, values_of
from pymamodels.loop.controller import Controller
from pymamodels.loop.moves import Decision, FailurePolicy
from pymamodels.loop.schedules import Schedule
from pymamodels.modeling.process import Process
from pymamodels.rto.bounds import QuadraticBounds, RobustBounds, margins_for
from pymamodels.rto.gradients import GradientSource, OperatingPoint, PastPoints
from pymamodels.rto.modifiers import ModifierFilter, Modifiers, limit_rows, output_rows, plant_at
from pymamodels.stages.numeric import Response
from pymamodels.stages.sampled import DEFAULT_SOLVER, SampledModel

_PAST_POINTS = PastPoints()
_PAIRS_PER_INPUT = 4  # Few pairs of subspaces are ever active, and each one slows the solver.


class ModifierAdaptation(Controller):
    """Steady-state modifier adaptation: Marchetti (2017).

    Each `step` takes the plant's outputs at rest, and returns the next operating point. With
    `PastPoints` and `RobustBounds` it is Algorithm 1, whose iterates never break a limit. The block
    that it solves is `problem`.

    Args:
        process: The model. A dynamic one is taken at rest.
        sample_time: The time between operating points. It matters only to `simulate` with a
            dynamic plant, which must settle within it.
        modifiers: Where the plant's gradients come from: `PastPoints`, `FiniteDifferences` or
            `PlantGradients`.
        bounds: `RobustBounds` or `QuadraticBounds`. With None a limit holds only on convergence.
        modify: What is corrected: "cost", with the constraints, or "outputs".
        filter_gain: K, the share of a new gradient modifier of the cost or outputs that is taken.
        constraint_filter_gain: The same for the modifiers of the constraints and for all offsets.
        forecast: Schedules of measured disturbances and prices that are known ahead.
        solver: A `SolverFactory` name or a solver.
        failure_policy: What to do when a solve fails.
        terms: Those of `Terms`, without the terminal ones. A move goes from one operating point to
            the next, and by default costs nothing. `back_off` is by default half the noise range.
    """

    remembered = ("problem", "modifiers", "_filter", "_refused_probes", "_proposed")

    @lists_terms(WITHOUT_END)
    def __init__(
        self,
        process: Process,
        sample_time: float = 1.0,
        *,
        modifiers: GradientSource = _PAST_POINTS,
        bounds: QuadraticBounds | None = None,
        modify: Literal["cost", "outputs"] = "cost",
        filter_gain: float = 0.5,
        constraint_filter_gain: float = 1.0,
        forecast: Mapping[str, Schedule] | None = None,
        solver: Any = DEFAULT_SOLVER,
        failure_policy: FailurePolicy | None = None,
        **terms: Unpack[Terms],
    ) -> None:
        model = SampledModel(process, sample_time, solver=solver)
        terms = read_terms(process, terms, WITHOUT_END)
        move_limits = terms.get("move_limits")
        super().__init__(
            model, move_limits=move_limits, forecast=forecast, failure_policy=failure_policy
        )
        check_model(model)
        instance("modifiers", modifiers, GradientSource, "PastPoints() or FiniteDifferences()")
        check_names("modify", [modify], ["cost", "outputs"])
        gain = fraction("filter_gain", filter_gain)
        constraint_gain = fraction("constraint_filter_gain", constraint_filter_gain)
        self._corrects_outputs = modify == "outputs"
        self.modifiers, self.bounds = modifiers.attach(process), bounds
        if bounds is not None:
            check_bounds(
                bounds, self.modifiers, not self._corrects_outputs and constraint_gain == 1
            )
        check_move_limits(self.move_limits, self.modifiers)
        self._margins = margins_for(process, bounds, terms.get("back_off"))
        self._filter = ModifierFilter(model, gain, constraint_gain)
        self._refused_probes, self._proposed = 0, process.initial_inputs
        self.problem = ModifiedProblem(
            model,
            accuracy=self.modifiers.accuracy if isinstance(self.modifiers, PastPoints) else None,
            most_pairs=_PAIRS_PER_INPUT * len(process.input_names),
            **terms,
        )
        assign(self.problem.back_off, self._margins.back_off)
        assign(self.problem.mismatch_curvature, self._margins.mismatch_curvature)
        self._next = NextPoint(self.problem, self.modifiers, solver, self.solve, bounds is not None)

    def decide(self, reading: Reading) -> Decision:
        process, source = self.process, self.modifiers
        if np.isnan(reading.outputs).any():
            absent = np.array(process.output_names)[np.isnan(reading.outputs)]
            message = f"There is no reading of {listing(absent)}, so the inputs stay."
            return Decision(reading.inputs[None], "waiting", message)
        then = self.model.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
        before, residuals = source.points, reading.outputs - self.model.steady(then).outputs
        source.starts_over |= source.is_far(reading.inputs, self._proposed)
        source.add(OperatingPoint(reading.inputs, residuals))
        self._refused_probes = self._refused_probes + 1 if source.points is before else 0
        if probes := source.probes():
            decision = self._next.probe(probes, self._expect, self._refused_probes)
        else:
            decision = self._iterate()
        self._proposed = decision.plan[0]
        return replace(decision, details=self._details())

    def predict(self, inputs: Mapping[str, float]) -> dict[str, float]:
        """The outputs that the plant is expected to settle at. Inputs left out stay as they are."""
        names = self.process.input_names
        given = by_name(names, self.inputs) | check_mapping("inputs", inputs, names)
        values = np.array([finite(f"inputs[{name!r}]", given[name]) for name in names])
        return by_name(self.process.output_names, self._expect(values).outputs)

    def _expect(self, inputs: Array) -> Response:
        if not self.modifiers.points:
            return self.model.steady(self.model.conditions(inputs=inputs))
        latest = self.modifiers.points[0]
        slopes = self._filter.modifiers.slopes[output_rows(self.process)]
        point = OperatingPoint(inputs, latest.residuals + slopes @ (inputs - latest.inputs))
        return plant_at(self.model, point, self.disturbances)

    def _iterate(self) -> Decision:
        old, new = self._filter.modifiers, self._filter.update(self.modifiers, self.disturbances)
        alarm = self._audit(old, new)
        self._modify_problem(new)
        decision = self._next.choose()
        return replace(decision, message=f"{alarm} {decision.message}".strip())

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
        problem, process, source = self.problem, self.process, self.modifiers
        problem.set_conditions(self.model.conditions(disturbances=self.disturbances))
        assign(problem.previous_input, np.clip(self.inputs, self.input_lower, self.input_upper))
        assign(problem.reference, found.reference)
        corrections = (
            [(problem.output_offset, problem.slope, output_rows(process))]
            if self._corrects_outputs
            else [
                (problem.cost_offset, problem.cost_slope, slice(1)),
                (problem.limit_offset, problem.limit_slope, limit_rows(process)),
                (problem.signal_offset, problem.signal_slope, output_rows(process)),
            ]
        )
        for offset, slope, rows in corrections:
            assign(offset, found.offsets[rows])
            assign(slope, found.slopes[rows])
        if isinstance(self.bounds, RobustBounds) and not source.is_exact:
            errors = self._margins.gradient_errors(source.scaled(source.points))
            assign(problem.gradient_error, errors)

    def _details(self) -> dict[str, float]:
        problem, process = self.problem, self.process
        details: dict[str, float] = {}
        if self.bounds is not None:
            names = (f"{name}_gradient_error" for name in process.limits)
            details |= by_name(names, values_of(problem.gradient_error))
        names = (f"{name}_back_off" for name in process.limits)
        return details | by_name(names, values_of(problem.back_off))
