"""The next iterate of dual modifier adaptation: Marchetti (2017), remark 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pymamodels.checks import Array
from pymamodels.controllers.rto.duality import LEAST_HEIGHT
from pymamodels.controllers.rto.modified_problem import ModifiedProblem
from pymamodels.errors import SolveError
from pymamodels.layers.values import assign, keep_values
from pymamodels.modifiers.settled.simplex import Face
from pymamodels.solver import BlockSolver
from pymamodels.solver.evaluation import value_of

_TOLERANCE = 1e-3
_MOST_EXCHANGES = 20
# Each solve starts within a step of its solution, where these halve IPOPT's work.
_OPTIONS = {"tol": 1e-6, "mu_init": 1e-3}
_OF_IPOPT = {
    "barrier_tol_factor": 1e4,
    "slack_bound_push": 0.5,
    "bound_push": 1e-8,
    "alpha_for_y": "bound-mult",
    "fast_step_computation": "yes",
    "mumps_scaling": 0,
}
_AFTER_EXCHANGE = {
    "mu_init": 1e-4,
    "warm_start_slack_bound_push": 1e-2,
    "warm_start_slack_bound_frac": 1e-3,
    "warm_start_mult_bound_push": 1e-6,
}


@dataclass(frozen=True)
class Candidate:
    """A solution of the modified problem. `relative_error` is E^L / E^U, or 1 if that is less."""

    inputs: Array
    objective: float
    meets_limits: bool
    relative_error: float

    @classmethod
    def of(cls, problem: ModifiedProblem, relative_error: float, objective: float) -> Self:
        """`objective` is what the solver reports. Pyomo takes long to evaluate it."""
        meets_limits = not problem.broken_limits()
        # Ranked limits that are broken were solved with heavier weights.
        if not (meets_limits and math.isfinite(objective)):
            objective = value_of(problem.objective)
        return cls(problem.inputs(), objective, meets_limits, relative_error)

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """The limits count most, then the duality constraint, and then the economics."""
        return not self.meets_limits, not self.meets_both, self.objective

    @property
    def meets_both(self) -> bool:
        return self.meets_limits and self.relative_error <= 1 + _TOLERANCE


def quick_solver(problem: ModifiedProblem, solver: Any) -> BlockSolver:
    """A solver that is tuned for the starting points of `best_of_both_sides`."""
    quick = BlockSolver(problem, solver, options=_OPTIONS, warm_options=_AFTER_EXCHANGE)
    if quick.is_ipopt:
        quick.options |= _OF_IPOPT
        # An adaptive barrier makes each iteration dearer, and saves some only with many pairs.
        if (duality := problem.component("duality")) is not None and not duality.holds_all_pairs:
            quick.options["mu_strategy"] = "adaptive"
    return quick


def best_of_both_sides(
    problem: ModifiedProblem, points: Array, box: tuple[Array, Array], solve: Callable[[], float]
) -> Candidate:
    """Solve on each side of the hyperplane, and leave the better solution in the block.

    Args:
        problem: A problem with the duality constraint.
        points: The n + 1 scaled points, the oldest last.
        box: The lowest and highest scaled inputs that one move can reach.
        solve: Solves `problem` and returns the objective, or raises `SolveError`.
    """
    process, duality, face = problem.process, problem.duality, Face.through(points[:-1])
    height = (points[-1] - face.center) @ face.normal
    candidates, failure = [], SolveError("The bounds on the inputs leave no room for a step.")
    duality.set_face(face)
    for side in (face.normal, -face.normal):
        farthest = np.where(side > 0, box[1], box[0])
        if (farthest - face.center) @ side < 2 * LEAST_HEIGHT * duality.step:
            continue
        # The oldest point and its mirror image meet the constraint if the present points do.
        start = np.clip(points[-1] - height * face.normal + abs(height) * side, *box)
        duality.set_side(side)
        assign(problem.input, process.input_lower + start * process.input_ranges)
        try:
            objective = _solve_for_all_pairs(problem, solve)
        except SolveError as error:
            failure = error
            continue
        candidate = Candidate.of(problem, 1 + duality.slack.value, objective)
        candidates.append((candidate, side, keep_values(problem)))
    if not candidates:
        raise failure
    best, best_side, restore = min(candidates, key=lambda each: each[0].rank)
    if best_side is not side:
        duality.set_side(best_side)
        restore()
    return best


def _solve_for_all_pairs(problem: ModifiedProblem, solve: Callable[[], float]) -> float:
    # The last solution is no guide: each iterate lies a whole step from the one before.
    problem.is_warm = False
    for _ in range(_MOST_EXCHANGES):
        objective = solve()
        if not problem.duality.exchange_pairs():
            return objective
    raise SolveError(f"{problem.name} did not settle on its pairs of subspaces.")
