"""Choose the next operating point, and put feasibility first where the problem has no answer."""

from collections.abc import Callable
from itertools import filterfalse, islice
from typing import Any

import numpy as np

from pymamodels.checks import Array, listing
from pymamodels.controllers.rto.dual_search import Candidate, best_of_both_sides, quick_solver
from pymamodels.controllers.rto.modified_problem import ModifiedProblem
from pymamodels.errors import SolveError
from pymamodels.layers.allowed import AllowedMoves
from pymamodels.layers.values import assign, values_of
from pymamodels.modifiers.settled.advice import weighted_excess
from pymamodels.modifiers.settled.filter import plant_at
from pymamodels.modifiers.settled.gradients import GradientSource, OperatingPoint, PastPoints
from pymamodels.moves import Decision
from pymamodels.solver import BlockSolver
from pymamodels.stages.numeric import Response

FEASIBILITY_FIRST = "feasibility first"
_PROBING = "A step for the gradients."
_NO_PROBE = "No step for the gradients is expected to keep the limits. Start further inside them."
_NO_ROOM = "No new point meets both the duality constraint and the limits"


class NextPoint:
    """Solves a modified problem whose modifiers are set.

    Args:
        problem: The block.
        source: It holds the points at which the plant has been.
        solver: A `SolverFactory` name or a solver.
        solve: Runs a solver as the controller's failure policy says, or raises `SolveError`.
        is_protected: Whether the problem has upper bounds, which promise feasible iterates.
    """

    def __init__(
        self,
        problem: ModifiedProblem,
        source: GradientSource,
        solver: Any,
        solve: Callable[[BlockSolver], None],
        is_protected: bool,
    ) -> None:
        self.problem, self.source, self.process = problem, source, problem.process
        self._solve, self._is_protected = solve, is_protected
        self._solver = BlockSolver(problem, solver)
        self._quick_solver = quick_solver(problem, solver)

    def allowed(self, inputs: Array) -> Array | None:
        """The nearest inputs that keep the problem's bounds, move limits, hard limits and the
        user's constraints, or None if there are none.
        """
        problem = self.problem
        given = values_of(problem.previous_input), values_of(problem.disturbance)
        return AllowedMoves([problem], *given).nearest(inputs, problem)

    def probe(
        self, probes: list[Array], expect: Callable[[Array], Response], turn: int
    ) -> Decision:
        """The first of `probes` that is expected to keep the limits.

        `turn` counts the probes that the plant did not follow, each of which passes on to the next.
        """

        def risk(inputs: Array) -> float:
            return self.problem.violation(expect(inputs).limited)

        if safe := list(islice(filterfalse(risk, probes), turn + 1)):
            return Decision(safe[turn % len(safe)][None], "probing", _PROBING)
        center = self.source.points[0].inputs
        if self._is_protected and not risk(center) and self.source.is_allowed(center, self.allowed):
            self.source.starts_over = True
            return Decision(center[None], FEASIBILITY_FIRST, _NO_PROBE)
        room = self.problem.room_at
        ranked = sorted(
            probes, key=lambda at: weighted_excess(self.problem, room(expect(at).limited))
        )
        choice = ranked[turn % len(probes)]
        return Decision(choice[None], "probing", f"{_PROBING} It is expected to break a limit.")

    def choose(self) -> Decision:
        """The solution if there is one, and otherwise the safest thing to do."""
        problem, source = self.problem, self.source
        best = self._optimize()
        if best.meets_both:
            return Decision(best.inputs[None])
        if isinstance(source, PastPoints) and not source.starts_over:
            # Going back to the oldest point keeps the set of points, and so its accuracy.
            error = source.accuracy.error(source.scaled(source.points))
            is_better = best.relative_error < error / source.accuracy.error_limit
            if not (best.meets_limits and is_better) and self._is_safe(source.points[-1]):
                message = f"{_NO_ROOM}, so the plant returns to one that was feasible."
                return Decision(source.points[-1].inputs[None], FEASIBILITY_FIRST, message)
            if best.meets_limits:
                message = f"{_NO_ROOM}, so the gradients' accuracy gives way."
                return Decision(best.inputs[None], FEASIBILITY_FIRST, message)
        cause = f"No new point is sure to meet the limits on {listing(problem.broken_limits())}"
        for point in filter(self._is_safe, source.points if self._is_protected else ()):
            message = f"{cause}, so the plant takes one that was feasible."
            return Decision(point.inputs[None], FEASIBILITY_FIRST, message)
        if values_of(problem.gradient_error).any():
            best = self._escape()
        return Decision(best.inputs[None], "infeasible", f"{cause}. This one is the best guess.")

    def _escape(self) -> Candidate:
        """The plant is outside already, where caution would only keep it. So trust the gradients,
        aim a step's worth inside the limits, and start anew from there.
        """
        problem, process, source = self.problem, self.process, self.source
        latest = plant_at(problem.sampled, source.points[0], values_of(problem.disturbance))
        slopes = values_of(problem.limit_slope).reshape(len(process.limits), -1)
        gradients = (latest.derivative("limited", "inputs") + slopes) * process.input_ranges
        back_offs = values_of(problem.back_off)
        assign(problem.gradient_error, np.zeros(len(back_offs)))
        assign(problem.back_off, back_offs + source.step * np.linalg.norm(gradients, axis=1))
        try:
            best = self._optimize()
        finally:
            assign(problem.back_off, back_offs)
        source.starts_over = True
        return best

    def _is_safe(self, point: OperatingPoint) -> bool:
        """Whether the limits held at a stored point, and the problem allows the move there."""
        if point.is_assumed or not self.source.is_allowed(point.inputs, self.allowed):
            return False
        measured = plant_at(self.problem.sampled, point, values_of(self.problem.disturbance))
        return not self.problem.violation(measured.limited)

    def _optimize(self) -> Candidate:
        problem, source = self.problem, self.source
        if not isinstance(source, PastPoints):
            return self._plain_optimum()
        if source.can_circle(problem.input_bounds()):
            points = source.scaled(source.points)
            return best_of_both_sides(problem, points, self._reach(), self._solve_one_side)
        source.starts_over, problem.is_warm = True, False
        problem.duality.deactivate()
        try:
            return self._plain_optimum()
        finally:
            problem.duality.activate()

    def _plain_optimum(self) -> Candidate:
        return Candidate.of(self.problem, relative_error=1.0, objective=self._minimum(self._solver))

    def _solve_one_side(self) -> float:
        try:
            return self._minimum(self._quick_solver)
        except SolveError:
            return self._minimum(self._solver)

    def _minimum(self, solver: BlockSolver) -> float:
        self._solve(solver)
        assert solver.outcome is not None
        return solver.outcome.objective

    def _reach(self) -> tuple[Array, Array]:
        """The lowest and highest scaled inputs after one move."""
        problem, process = self.problem, self.process
        most = np.array([problem.move_limit_of(name) for name in process.input_names])
        reach = np.clip(
            values_of(problem.previous_input) + [[-1], [1]] * most, *problem.input_bounds()
        )
        lowest, highest = (reach - process.input_lower) / process.input_ranges
        return lowest, highest
