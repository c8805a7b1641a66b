"""What an in-process solve found, in the model's own units and Pyomo's signs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.results import TerminationCondition

from pymamodels.checks import Array
from pymamodels.internals import load_solution
from pymamodels.solver.diagnosis import Violation

SOLVED = TerminationCondition.convergenceCriteriaSatisfied
CORRECTED = "Corrected from the solution that was prepared."

_ENDINGS = {
    "Solve_Succeeded": (SOLVED, "Solved"),
    "Feasible_Point_Found": (SOLVED, "Solved"),
    "Solved_To_Acceptable_Level": (SOLVED, "Solved to the acceptable tolerance only"),
    "Infeasible_Problem_Detected": (
        TerminationCondition.locallyInfeasible,
        "The problem is locally infeasible",
    ),
    "Search_Direction_Becomes_Too_Small": (
        TerminationCondition.minStepLength,
        "The steps became too small",
    ),
    "Diverging_Iterates": (TerminationCondition.unbounded, "The problem seems unbounded"),
    "Maximum_Iterations_Exceeded": (
        TerminationCondition.iterationLimit,
        "The iteration limit was reached",
    ),
    "Maximum_CpuTime_Exceeded": (TerminationCondition.maxTimeLimit, "The time limit was reached"),
    "Maximum_WallTime_Exceeded": (TerminationCondition.maxTimeLimit, "The time limit was reached"),
    "User_Requested_Stop": (TerminationCondition.interrupted, "The solve was interrupted"),
    "Invalid_Number_Detected": (TerminationCondition.error, "The model could not be evaluated"),
    "Not_Enough_Degrees_Of_Freedom": (
        TerminationCondition.error,
        "There are more equations than free variables",
    ),
}


def ending(status: str) -> tuple[Any, str]:
    """Pyomo's termination condition and a sentence for one of IPOPT's return statuses."""
    fallback = TerminationCondition.error, f"IPOPT stopped with {status}"
    return _ENDINGS.get(status, fallback)


@dataclass(frozen=True)
class Iterate:
    """The last point of a solve, with the objective's sensitivities to limits and bounds."""

    variables: Sequence[Any]
    constraints: Sequence[Any]
    values: Array
    objective: float
    duals: Array
    reduced_costs: Array
    sense: float

    @property
    def multipliers(self) -> Array:
        """The reduced costs, then the duals."""
        return np.append(self.reduced_costs, self.duals)

    def load_values(self) -> None:
        load_solution(self.variables, self.values.data)

    def load_suffixes(self, suffixes: Iterable[Any]) -> None:
        """Clear the importing suffixes, and fill the outermost one of each known name."""
        outermost: dict[str, Any] = {}
        for suffix in suffixes:
            if suffix.import_enabled():
                suffix.clear()
                outermost.setdefault(suffix.local_name, suffix)
        if not outermost:
            return
        costs = self.reduced_costs
        at_lower = np.where(costs * self.sense > 0, costs, 0.0)
        results = {
            "dual": (self.constraints, self.duals),
            "rc": (self.variables, costs),
            "ipopt_zL_out": (self.variables, at_lower),
            "ipopt_zU_out": (self.variables, costs - at_lower),
        }
        for name in outermost.keys() & results.keys():
            members, numbers = results[name]
            outermost[name].update(zip(members, numbers.tolist(), strict=True))


@dataclass(frozen=True)
class Solution:
    """How a solve ended. `iterate` is None if it never reached a point worth looking at."""

    termination: Any
    message: str
    iterations: int = 0
    iterate: Iterate | None = None
    violations: tuple[Violation, ...] = ()
    is_feasible: bool = False
