"""Say which constraints stood in the way of a solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymamodels.checks import Array

FEASIBLE = 1e-6
_MOST_KEPT = 10
_MOST_NAMED = 3


@dataclass(frozen=True)
class Violation:
    """A constraint that did not hold at the last iterate.

    Attributes:
        constraint: The Pyomo constraint.
        size: By how much, in the constraint's own units. NaN if it could not be evaluated.
    """

    constraint: Any
    size: float

    def __str__(self) -> str:
        if np.isnan(self.size):
            return f"{self.constraint.name} or its derivative evaluates to NaN or infinity"
        return f"{self.constraint.name} is violated by {self.size:.3g}"


def excess(bodies: Array, limits: Array) -> Array:
    """How far each body lies outside its limits; NaN where it is not finite."""
    bodies = np.where(np.isfinite(bodies), bodies, np.nan)
    return np.asarray(np.maximum(np.maximum(limits[0] - bodies, bodies - limits[1]), 0.0))


def worst_violations(
    constraints: Sequence[Any], sizes: Array, factors: Array | float = 1.0
) -> tuple[Violation, ...]:
    """The undefined constraints, then those with the largest scaled violations."""
    ranks = np.nan_to_num(sizes * factors, nan=np.inf)
    worst = np.argsort(-ranks, kind="stable")[:_MOST_KEPT]
    return tuple(
        Violation(constraints[row], float(sizes[row])) for row in worst if ranks[row] > FEASIBLE
    )


def explain(reason: str, violations: Sequence[Violation]) -> str:
    """One message from a solver's reason for stopping and the worst violations."""
    details = "; ".join(map(str, violations[:_MOST_NAMED]))
    return f"{reason.rstrip('.')}: {details}." if details else f"{reason.rstrip('.')}."
