"""Keep a block's translation up to date, and solve it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.dae import DerivativeVar
from pyomo.environ import Constraint, Var

from pymamodels.checks import Array
from pymamodels.internals import (
    components_of,
    is_active,
    is_fixed,
    store_values,
    stored_lower,
    stored_upper,
    stored_value,
    suffix_values,
)
from pymamodels.solver.bounds import Bounds, as_number
from pymamodels.solver.correction import Correction
from pymamodels.solver.diagnosis import FEASIBLE, excess, explain, worst_violations
from pymamodels.solver.ipopt import final_barrier, ipopt_options
from pymamodels.solver.minimizer import Attempt, Minimizer
from pymamodels.solver.program import Data, Point, Program, Zeros
from pymamodels.solver.recording import Recording
from pymamodels.solver.scaling import Scaling, scaling_suffixes
from pymamodels.solver.snapshot import identical
from pymamodels.solver.solution import CORRECTED, SOLVED, Iterate, Solution, ending
from pymamodels.solver.survey import Survey, UnsupportedModelError

_LARGEST = np.finfo(float).max
_TRACE = 1e-100  # Its tenth root is negligible, and the second derivative of that is finite.
_ROUNDING = 1e-8  # The NL writer allows so much.


class Translation:
    """One block's NLP. Each solve redoes only what the edits since the last one require."""

    def __init__(self) -> None:
        self._problem: _Problem | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy belongs to another block, and translates that when it is first solved.
        return Translation, ()

    def solve(
        self, survey: Survey, options: Mapping[str, Any], multipliers: Array | None = None
    ) -> Solution:
        """Solve the surveyed block from its present values, and leave it as it is.

        A warm start takes an earlier iterate's `multipliers`, or else those in the suffixes.
        """
        return self._current(survey).solve(survey, options, multipliers)

    def check_fixed(self, survey: Survey) -> Solution | None:
        """Refuse a variable that is fixed outside its bounds, as Pyomo's NL writer does."""
        for variable in filter(is_fixed, self._current(survey).recording.variables):
            value, (lower, upper) = as_number(variable.value), variable.bounds
            is_below = lower is not None and value < lower - _ROUNDING
            if is_below or (upper is not None and value > upper + _ROUNDING):
                return Solution(
                    TerminationCondition.provenInfeasible,
                    f"{variable.name} is fixed at {value:g}, outside its bounds {lower, upper}.",
                )
        return None

    def _current(self, survey: Survey) -> "_Problem":
        if self._problem is None or not self._problem.fits(survey):
            with PauseGC():
                self._problem = _Problem(survey)
        return self._problem

    @property
    def is_prepared(self) -> bool:
        """Whether it holds a solution to correct."""
        return self._problem is not None and self._problem.ahead is not None

    def forget(self) -> None:
        """Drop the solution that was prepared."""
        if self._problem is not None:
            self._problem.ahead = None

    def correct(self) -> Solution | None:
        """The prepared solution, corrected for the present values. Unlike `solve` it trusts that
        the constraints, and the bounds within sub-blocks, are those that were prepared.
        """
        return None if self._problem is None else self._problem.correct()

    @contextmanager
    def preparing(self, survey: Survey) -> Iterator[None]:
        """A solve within this context is kept for the next one to correct, and every value that
        the block's equations hold is put back afterwards.
        """
        problem = self._current(survey)
        leaves = problem.recording.leaves
        before, problem.is_preparing = list(map(stored_value, leaves)), True
        try:
            yield
        finally:
            problem.is_preparing = False
            store_values(leaves, before)


class _Problem:
    def __init__(self, survey: Survey) -> None:
        self._survey, self.recording = survey, Recording(survey)
        self._fixed: list[bool] | None = None
        self._scaling_sources: list[Any] | None = None
        self.is_preparing = False
        self.ahead: Correction | None = None
        self._spent: Correction | None = None
        self._program: Program
        self._bounds: Bounds
        self._minimizer: Minimizer
        self._zeros: Zeros

    def fits(self, survey: Survey) -> bool:
        if not (survey.matches(self._survey) and self.recording.is_current()):
            return False
        self._survey = survey  # If it comes again, it need not be compared.
        return True

    def solve(self, survey: Survey, options: Mapping[str, Any], given: Array | None) -> Solution:
        recording, values = self.recording, self.recording.values()
        self._update_program(survey, values)
        self._guard_zeros(values)
        program, bounds, limits = self._program, self._bounds.read(), recording.limits.read()
        parameters, factors = values[program.known], program.scaling.leaves[program.free]
        refusal = self._check_numbers(parameters, bounds, limits)
        if refusal is not None:
            return refusal
        start = np.where(np.isfinite(values), values, 0.0)[program.free] * factors
        if not len(start) or len(program.live) < len(recording.constraints):
            refusal = self._check_constant_rows(start, parameters, limits)
            if refusal is not None:
                return refusal
        if not len(start):
            nothing = Attempt("Solve_Succeeded", 0, Point(start, start, start))
            return self._conclude(nothing, parameters, limits)
        data = Data(parameters, bounds * factors, program.scaled_limits(limits))
        _loosen_idle_equations(program, data, start)
        ahead, self.ahead = self.ahead, None
        if options.get("warm_start_init_point") != "yes":
            point = Point(start, 0 * start, np.zeros(len(program.live)))
        elif ahead is None or ahead.program is not program:
            point = Point(start, *self._multipliers(survey, given))
        elif not self.is_preparing and (corrected := ahead.to(data)) is not None:
            return self._corrected(corrected, parameters)
        else:
            point = ahead.point
        attempt = self._minimizer.run(options, data, point, is_near=given is not None)
        if attempt.status == "Invalid_Number_Detected" and (
            beside := _off_zero(program, data, point)
        ):
            attempt = self._minimizer.run(options, *beside, is_near=False)
        solution, point = self._conclude(attempt, parameters, limits), attempt.point
        if self.is_preparing and solution.termination is SOLVED:
            self._keep(data, point, final_barrier(ipopt_options(options)))
        return solution

    def correct(self) -> Solution | None:
        if (ahead := self.ahead) is None or not identical(self._outer_state(), self._outer_was):
            return None
        program = ahead.program
        limits = program.scaled_limits(self.recording.limits.read())
        bounds = self._bounds.evaluate() * program.scaling.leaves[program.free]
        parameters = np.array(list(map(stored_value, self._known)), dtype=float)
        if (corrected := ahead.to(Data(parameters, bounds, limits))) is None:
            return None
        # To free the factors takes as long as the correction, so the next `_keep` does it.
        self.ahead, self._spent = None, ahead
        return self._corrected(corrected, parameters)

    def _corrected(self, point: Point, parameters: Array) -> Solution:
        iterate = self._iterate(point, self._program.objective(point.unknowns, parameters))
        return Solution(SOLVED, CORRECTED, 0, iterate, is_feasible=True)

    def _outer_state(self) -> list[Any]:
        """What tells whether the block itself was edited, or one of its own variables."""
        found = components_of(self._survey.block())
        for read in (stored_lower, stored_upper, is_fixed):
            found += map(read, self._outer)
        return [*found, *map(is_active, self._outer_rows)]

    def _keep(self, data: Data, point: Point, barrier: float) -> None:
        block, leaves, program = self._survey.block(), self.recording.leaves, self._program
        self._known = [leaves[at] for at in program.known]
        self._outer, self._outer_rows = (
            list(block.component_data_objects(kind, descend_into=False))
            for kind in (Var, Constraint)
        )
        self._outer_was = self._outer_state()
        # The block's own rows are demands on the decision, and not predictions of a model.
        own, rows = set(map(id, self._outer_rows)), self.recording.constraints
        is_own = np.array([id(rows[at]) in own for at in program.live], bool)
        self.ahead, self._spent = Correction(program, data, point, barrier, is_own), None

    def _update_program(self, survey: Survey, values: Array) -> None:
        recording, objective = self.recording, survey.objective
        fixed = list(map(is_fixed, recording.variables))
        suffixes = scaling_suffixes(survey)
        sources = [None if objective is None else objective.sense]
        for suffix in suffixes:
            sources += suffix_values(suffix)
        is_same = fixed == self._fixed
        if is_same and identical(sources, self._scaling_sources or []):
            return
        scaling = Scaling(recording, survey, suffixes)
        if not (is_same and scaling.equals(self._program.scaling)):
            self._fixed = None
            free = recording.variable_places[~np.array(fixed, dtype=bool)]
            variables = [recording.leaves[place] for place in free]
            _refuse_derivatives(variables)
            self._zeros, self._bounds = Zeros(recording, free), Bounds(variables)
            self._use(Program(recording, free, scaling, self._zeros.groups(values)))
        self._fixed, self._scaling_sources = fixed, sources

    def _guard_zeros(self, values: Array) -> None:
        """Guards stay once they were needed, so a price that is often zero costs one assembly."""
        program = self._program
        if self._is_watching and ((needed := self._zeros.groups(values)) > program.guarded).any():
            guarded = needed | program.guarded
            self._use(Program(self.recording, program.free, program.scaling, guarded))

    def _use(self, program: Program) -> None:
        self._program, self._minimizer = program, Minimizer(program)
        self._is_watching = bool((self._zeros.are_possible > program.guarded).any())

    def _check_numbers(self, parameters: Array, bounds: Array, limits: Array) -> Solution | None:
        for place in self._program.known[np.isnan(parameters)]:
            name = self.recording.leaves[place].name
            return Solution(TerminationCondition.error, f"{name} has no value, or is NaN.")
        pairs = (self._bounds.variables, bounds), (self.recording.constraints, limits)
        for members, (lower, upper) in pairs:
            is_possible = np.maximum(lower, -_LARGEST) <= np.minimum(upper, _LARGEST)
            for place in (~is_possible).nonzero()[0]:
                is_undefined = np.isnan([lower[place], upper[place]]).any()
                return Solution(
                    TerminationCondition["error" if is_undefined else "provenInfeasible"],
                    f"No value lies within the bounds of {members[int(place)].name}, "
                    f"{lower[place]:g} and {upper[place]:g}.",
                )
        return None

    def _check_constant_rows(
        self, start: Array, parameters: Array, limits: Array
    ) -> Solution | None:
        program = self._program
        sizes = excess(program.bodies(start, parameters), limits)
        sizes[program.live] = 0.0
        broken = worst_violations(self.recording.constraints, sizes, program.scaling.constraints)
        if not broken:
            return None
        message = explain("A constraint that has no free variable does not hold", broken)
        return Solution(TerminationCondition.provenInfeasible, message, violations=broken)

    def _multipliers(self, survey: Survey, given: Array | None) -> tuple[Array, Array]:
        """The starting multipliers of the bounds and of the constraints, as CasADi takes them."""
        program, scaling = self._program, self._program.scaling
        variables, constraints = self._bounds.variables, self.recording.constraints
        if given is None:
            lower, upper = (_exported(survey, f"ipopt_z{side}_in", variables) for side in "LU")
            given = np.append(lower + upper, _exported(survey, "dual", constraints))
        if len(given) != len(variables) + len(constraints):
            # They belong to the block as it was before an edit.
            given = np.zeros(len(variables) + len(constraints))
        costs, duals = given[: len(variables)], given[len(variables) :]
        return (
            -costs * scaling.objective / scaling.leaves[program.free],
            (-duals * scaling.objective / scaling.constraints)[program.live],
        )

    def _iterate(self, point: Point, objective: float) -> Iterate:
        program, scaling = self._program, self._program.scaling
        constraints, factors = self.recording.constraints, scaling.leaves[program.free]
        duals = np.zeros(len(constraints))
        duals[program.live] = point.of_rows
        return Iterate(
            self._bounds.variables,
            constraints,
            (point.unknowns / factors).clip(*self._bounds.last),
            objective,
            -duals * scaling.constraints / scaling.objective,
            -point.of_bounds * factors / scaling.objective,
            np.sign(scaling.objective),
        )

    def _conclude(self, attempt: Attempt, parameters: Array, limits: Array) -> Solution:
        status, iterations, point = attempt
        program, scaling, unknowns = self._program, self._program.scaling, point.unknowns
        objective = program.objective(unknowns, parameters)
        iterate, constraints = self._iterate(point, objective), self.recording.constraints
        termination, reason = ending(status)
        if termination is SOLVED and np.isfinite(objective):
            return Solution(termination, f"{reason}.", iterations, iterate, is_feasible=True)
        sizes = excess(program.bodies(unknowns, parameters), limits)
        sizes[program.rows_without_slope(unknowns, parameters)] = np.nan
        if status == "Invalid_Number_Detected" and not np.isnan(sizes).any():
            sizes[program.rows_without_curvature(unknowns, parameters)] = np.nan
        violations = worst_violations(constraints, sizes, scaling.constraints)
        is_undefined = status == "Invalid_Number_Detected" and not np.isnan(sizes).any()
        if is_undefined or not np.isfinite(objective):
            name = getattr(self._survey.objective, "name", "the objective")
            termination = TerminationCondition.error if termination is SOLVED else termination
            reason = f"{name} or a derivative evaluates to NaN or infinity"
        holds = bool((sizes * scaling.constraints <= FEASIBLE).all())
        # Iterates that diverge are so large that constraints hold by rounding alone.
        is_feasible = holds and status != "Diverging_Iterates"
        message = explain(reason, violations)
        return Solution(termination, message, iterations, iterate, violations, is_feasible)


def _loosen_idle_equations(program: Program, data: Data, start: Array) -> None:
    """Make an inequality of each equation that says nothing, such as 0 * x == 0. IPOPT counts the
    equations: it refuses more than it has unknowns, and with as many it ignores the objective.
    """
    is_idle = data.limits[0] == data.limits[1]
    if np.count_nonzero(is_idle) < np.count_nonzero(data.bounds[0] < data.bounds[1]):
        return
    beside = start + np.random.default_rng(0).uniform(0.01, 0.02, len(start)) * (1 + abs(start))
    for point in (start, beside):
        if is_idle.any():
            slopes = program.first_order(point, data.parameters, np.zeros(len(is_idle)))[2]
            is_idle[program.patterns[0][0][slopes != 0]] = False
    data.limits[:, is_idle] += [[-_ROUNDING], [_ROUNDING]]


def _off_zero(program: Program, data: Data, start: Point) -> tuple[Data, Point] | None:
    """The problem with a trace in each variable that its bounds hold at zero, such as a shut valve.
    A root of it has a value there, but a slope that is infinite, though IPOPT has no use for it.
    """
    is_shut = ~data.bounds.any(axis=0)
    at_zero = np.where(is_shut, 0.0, start.unknowns), data.parameters
    values = np.append(program.rows(*at_zero), program.objective(*at_zero))
    if not is_shut.any() or not np.isfinite(values).all():
        return None
    bounds, unknowns = (np.where(is_shut, _TRACE, each) for each in (data.bounds, start.unknowns))
    return data._replace(bounds=bounds), start._replace(unknowns=unknowns)


def _refuse_derivatives(variables: Sequence[Any]) -> None:
    for variable in (each for each in variables if each.ctype is DerivativeVar):
        raise UnsupportedModelError(
            f"{variable.name} is a derivative that no equation ties to its state. Discretize the "
            "model first, for example with TransformationFactory('dae.collocation')."
        )


def _exported(survey: Survey, name: str, members: Sequence[Any]) -> Array:
    """An entry for an indexed component stands for the members that have none."""
    suffixes = (each for each in survey.suffixes if each.local_name == name)
    given = {id(key): n for each in suffixes if each.export_enabled() for key, n in each.items()}
    if not given:
        return np.zeros(len(members))
    found = (given.get(id(each), given.get(id(each.parent_component()))) for each in members)
    return np.array([each or 0.0 for each in found], dtype=float)
