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
from pymamodels.errors import InputError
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
from pymamodels.solver.bounds import Bounds
from pymamodels.solver.buffered import BufferedFunction
from pymamodels.solver.correction import Correction, Data, Point
from pymamodels.solver.diagnosis import FEASIBLE, excess, explain, worst_violations
from pymamodels.solver.ipopt import interruptible, ipopt_options, make_ipopt
from pymamodels.solver.program import Program
from pymamodels.solver.recording import Recording
from pymamodels.solver.scaling import Scaling, scaling_suffixes
from pymamodels.solver.solution import CORRECTED, SOLVED, Iterate, Solution, ending
from pymamodels.solver.survey import Survey, UnsupportedModelError, identical

_MOST_OPTION_SETS = 5
_LAST_BARRIER = 1e-9  # About where IPOPT ends when it has no `mu_target`.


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
        if self._problem is None or not self._problem.fits(survey):
            with PauseGC():
                self._problem = _Problem(survey)
        return self._problem.solve(survey, ipopt_options(options), multipliers)

    def correct(self) -> Solution | None:
        """The prepared solution, corrected for the present values. Unlike `solve` it trusts that
        the constraints, and the bounds within sub-blocks, are those that were prepared.
        """
        return None if self._problem is None else self._problem.correct()

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """A solve within this context is kept for the next one to correct, and every value that
        the block's equations hold is put back afterwards.
        """
        assert self._problem is not None
        problem, leaves = self._problem, self._problem.recording.leaves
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
        self._solvers: dict[str, BufferedFunction] = {}
        self.is_preparing = False
        self._ahead: Correction | None = None
        self._program: Program
        self._bounds: Bounds

    def fits(self, survey: Survey) -> bool:
        return survey.matches(self._survey) and self.recording.is_current()

    def solve(self, survey: Survey, options: dict[str, Any], given: Array | None) -> Solution:
        self._update_program(survey)
        program, recording = self._program, self.recording
        values, bounds, limits = recording.values(), self._bounds.read(), recording.limits.read()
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
            return self._conclude(
                "Solve_Succeeded", 0, Point(start, start, start), parameters, limits
            )
        data = Data(
            parameters, bounds * factors, (limits * program.scaling.constraints)[:, program.live]
        )
        ahead, self._ahead = self._ahead, None
        if options.get("warm_start_init_point") != "yes":
            point = Point(start, 0 * start, np.zeros(len(program.live)))
        elif ahead is None or ahead.program is not program:
            point = Point(start, *self._multipliers(survey, given))
        elif not self.is_preparing and (corrected := ahead.to(data)) is not None:
            iterate = self._iterate(corrected, np.nan)
            return Solution(SOLVED, CORRECTED, 0, iterate, is_feasible=True)
        else:
            point = ahead.point
        return self._run(options, data, point, limits)

    def correct(self) -> Solution | None:
        if (ahead := self._ahead) is None or not identical(self._outer_state(), self._outer_was):
            return None
        program = ahead.program
        limits = (self.recording.limits.read() * program.scaling.constraints)[:, program.live]
        bounds = self._bounds.evaluate() * program.scaling.leaves[program.free]
        parameters = np.array(list(map(stored_value, self._known)), dtype=float)
        if (corrected := ahead.to(Data(parameters, bounds, limits))) is None:
            return None
        self._ahead = None
        return Solution(SOLVED, CORRECTED, 0, self._iterate(corrected, np.nan), is_feasible=True)

    def _outer_state(self) -> list[Any]:
        """What tells whether the block itself was edited, or one of its own variables."""
        found = components_of(self._survey.block())
        for read in (stored_lower, stored_upper, is_fixed):
            found += map(read, self._outer)
        return [*found, *map(is_active, self._outer_rows)]

    def _keep(self, correction: Correction) -> None:
        block, leaves = self._survey.block(), self.recording.leaves
        self._ahead, self._known = correction, [leaves[at] for at in correction.program.known]
        self._outer, self._outer_rows = (
            list(block.component_data_objects(kind, descend_into=False))
            for kind in (Var, Constraint)
        )
        self._outer_was = self._outer_state()

    def _run(self, options: dict[str, Any], data: Data, start: Point, limits: Array) -> Solution:
        solver, parameters = self._solver(options), data.parameters
        with interruptible():
            results = solver(start.unknowns, parameters, *data.bounds, *data.limits, *start[1:])
        statistics = solver.statistics()
        status = statistics["return_status"]
        if status == "Invalid_Option":
            raise InputError(f"IPOPT cannot run with the options {options}. Check its manual.")
        iterations = (
            len(statistics.get("iterations", {}).get("obj", [])) and statistics["iter_count"]
        )
        point = Point(results[0].copy(), results[3].copy(), results[4].copy())
        solution = self._conclude(status, iterations, point, parameters, limits)
        if self.is_preparing and solution.termination is SOLVED:
            barrier = options.get("mu_target", _LAST_BARRIER)
            self._keep(Correction(self._program, data, point, barrier))
        return solution

    def _update_program(self, survey: Survey) -> None:
        recording, objective = self.recording, survey.objective
        fixed = list(map(is_fixed, recording.variables))
        suffixes = scaling_suffixes(survey)
        sources = [None if objective is None else objective.sense]
        for suffix in suffixes:
            sources += suffix_values(suffix)
        is_same = fixed == self._fixed
        if is_same and identical(sources, self._scaling_sources or []):
            return
        scaling = Scaling(recording, objective, suffixes)
        if not (is_same and scaling.equals(self._program.scaling)):
            self._fixed = None
            free = recording.variable_places[~np.array(fixed, dtype=bool)]
            variables = [recording.leaves[place] for place in free]
            _refuse_derivatives(variables)
            self._program, self._bounds = Program(recording, free, scaling), Bounds(variables)
            self._solvers.clear()
        self._fixed, self._scaling_sources = fixed, sources

    def _solver(self, options: dict[str, Any]) -> BufferedFunction:
        key = repr(options)
        solver = self._solvers.pop(key, None) or make_ipopt(self._program, options)
        self._solvers[key] = solver
        if len(self._solvers) > _MOST_OPTION_SETS:
            del self._solvers[next(iter(self._solvers))]
        return solver

    def _check_numbers(self, parameters: Array, bounds: Array, limits: Array) -> Solution | None:
        for place in self._program.known[np.isnan(parameters)]:
            name = self.recording.leaves[place].name
            return Solution(TerminationCondition.error, f"{name} has no value, or is NaN.")
        pairs = (self._bounds.variables, bounds), (self.recording.constraints, limits)
        for members, (lower, upper) in pairs:
            for place in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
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
        sizes = excess(program.evaluate(start, parameters)[1], limits)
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
            np.clip(point.unknowns / factors, *self._bounds.last),
            objective,
            -duals * scaling.constraints / scaling.objective,
            -point.of_bounds * factors / scaling.objective,
            np.sign(scaling.objective),
        )

    def _conclude(
        self, status: str, iterations: int, point: Point, parameters: Array, limits: Array
    ) -> Solution:
        program, scaling, unknowns = self._program, self._program.scaling, point.unknowns
        objective, bodies = program.evaluate(unknowns, parameters)
        iterate, constraints = self._iterate(point, objective), self.recording.constraints
        termination, reason = ending(status)
        if termination is SOLVED and np.isfinite(objective):
            return Solution(termination, f"{reason}.", iterations, iterate, is_feasible=True)
        sizes = excess(bodies, limits)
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


def _refuse_derivatives(variables: Sequence[Any]) -> None:
    for variable in (each for each in variables if each.ctype is DerivativeVar):
        raise UnsupportedModelError(
            f"{variable.name} is a derivative that no equation ties to its state. Discretize the "
            "model first, for example with TransformationFactory('dae.collocation')."
        )


def _exported(survey: Survey, name: str, members: Sequence[Any]) -> Array:
    for suffix in survey.suffixes:
        if suffix.local_name == name and suffix.export_enabled():
            return np.array([suffix.get(member, 0.0) for member in members], dtype=float)
    return np.zeros(len(members))
