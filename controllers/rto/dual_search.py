"""The next iterate of dual modifier adaptation, and what to do when there is none."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array
from pymamodels.controllers.rto.duality import LEAST_HEIGHT
from pymamodels.controllers.rto.modified_problem import ModifiedProblem
from pymamodels.errors import SolveError
from pymamodels.layers.layer import assign
from pymamodels.rto.simplex import Face

_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Candidate:
    """The solution on one side of the hyperplane.

    Attributes:
        relative_error: E^L / E^U, or 1 if that is less.
        variables: The values of all the problem's variables.
    """

    inputs: Array
    objective: float
    meets_limits: bool
    relative_error: float
    variables: list[float]

    @property
    def meets_duality(self) -> bool:
        return self.relative_error <= 1 + _TOLERANCE


def best_of_both_sides(
    problem: ModifiedProblem, points: Array, box: tuple[Array, Array], solve: Callable[[], None]
) -> Candidate:
    """Solve on each side, and leave the better solution in the block: Marchetti (2017), remark 1.

    Args:
        problem: A problem with the duality constraint.
        points: The n + 1 scaled points, the oldest last.
        box: The lowest and highest scaled inputs that one move can reach.
        solve: Solves `problem` from its inputs' values, or raises `SolveError`.
    """
    process, face = problem.process, Face.through(points[:-1])
    problem.duality.set_face(face)
    variables = list(problem.component_data_objects(pyo.Var))
    height = (points[-1] - face.center) @ face.normal
    candidates, failure = [], SolveError("The bounds on the inputs leave no room for a step.")
    for normal in (face.normal, -face.normal):
        if (np.where(normal > 0, box[1], box[0]) - face.center) @ normal < (
            2 * LEAST_HEIGHT * problem.duality.step
        ):
            continue
        # The oldest point and its mirror image meet the constraint if the present points do.
        start = np.clip(points[-1] - height * face.normal + abs(height) * normal, *box)
        assign(problem.duality.normal, normal)
        assign(problem.input, process.input_lower + start * process.input_ranges)
        try:
            solve()
        except SolveError as error:
            failure = error
            continue
        values = [variable.value for variable in variables]
        found = problem.objective(), problem.meets_limits(), 1 + problem.duality.slack.value
        candidates.append((Candidate(problem.inputs(), *found, values), normal))
    if not candidates:
        raise failure
    best, normal = min(candidates, key=lambda pair: _rank(pair[0]))
    assign(problem.duality.normal, normal)
    for variable, value in zip(variables, best.variables, strict=True):
        variable.set_value(value, skip_validation=True)
    return best


def _rank(candidate: Candidate) -> tuple[bool, bool, float]:
    meets_both = candidate.meets_limits and candidate.meets_duality
    return not candidate.meets_limits, not meets_both, candidate.objective
