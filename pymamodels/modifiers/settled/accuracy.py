"""The constants of the duality constraint, and the step that meets it."""

import math
from dataclasses import dataclass
from typing import Self

from pymamodels.checks import Array, count, positive
from pymamodels.errors import InputError
from pymamodels.modifiers.settled.simplex import radius, smallest_distance

# The error limit over the least error of forward differences, as in Marchetti (2017), section 4.
_ROOM = 4 / 3


@dataclass(frozen=True)
class GradientAccuracy:
    """How well the past points must give the gradient: Marchetti (2017), equations 17 and 18.

    The constants refer to the Lagrangian, with each input scaled to the interval from 0 to 1.

    Args:
        curvature: d^L, a bound on the spectral radius of its Hessian.
        noise_range: δ^L, the width of the interval that holds its measurement error.
        error_limit: E^U, the largest error of its gradient.
    """

    curvature: float
    noise_range: float
    error_limit: float

    def __post_init__(self) -> None:
        for name in ("curvature", "noise_range", "error_limit"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))

    @classmethod
    def for_step(cls, step: float, inputs: int) -> Self:
        """Constants for which `step` is the best one. Only their ratios shape the constraint."""
        step = positive("step", step)
        return cls(1.0, step**2 / 2, _ROOM * step * math.sqrt(count("inputs", inputs)))

    def error(self, points: Array) -> float:
        """E^L of equation 17 for n + 1 rows of scaled inputs."""
        return self.curvature * radius(points) + self.noise_range / smallest_distance(points)

    def step_range(self, inputs: int) -> tuple[float, float]:
        """The shortest and longest step h whose initial points (51) meet the constraint.

        Their error is √n (d h / 2 + δ / h). Raises `InputError` if it exceeds the limit for all h.
        """
        allowed = self.error_limit / math.sqrt(count("inputs", inputs))
        least = math.sqrt(2 * self.curvature * self.noise_range)
        if allowed < least:
            raise InputError(
                f"error_limit: no step meets {self.error_limit:g}, because the least error with "
                f"{inputs} inputs is {least * math.sqrt(inputs):.4g}. Raise it above that, or "
                "lower noise_range by averaging more readings."
            )
        spread = math.sqrt(allowed**2 - least**2)
        return (allowed - spread) / self.curvature, (allowed + spread) / self.curvature

    def best_step(self, inputs: int) -> float:
        """The step h with the least error. Raises `InputError` if that exceeds the limit."""
        return math.sqrt(math.prod(self.step_range(inputs)))
