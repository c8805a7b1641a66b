"""`SolveOutcome`: how a solve of a block ended, whichever solver ran it."""

import math
from dataclasses import dataclass

from pymamodels.solver.diagnosis import Violation


@dataclass(frozen=True)
class SolveOutcome:
    """How a solve ended.

    Attributes:
        ok: Whether the solver converged. Only then does the block hold new values.
        message: Why the solver stopped, with the worst violations if it failed.
        iterations: The solver's count, or 0 if it reports none.
        seconds: The wall time of the whole call.
        violations: After a failure, up to ten constraints that did not hold, the worst first.
        is_corrected: Whether a prepared solution was corrected, in place of a full solve.
        objective: Its value after a solve in process, and else not finite.
    """

    ok: bool
    message: str
    iterations: int
    seconds: float
    violations: tuple[Violation, ...] = ()
    is_corrected: bool = False
    objective: float = math.inf
