"""Radau collocation: the grid on which a sample is discretized."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from pyomo.dae.plugins.colloc import calc_adot, calc_cp

from pymamodels.checks import Array, count
from pymamodels.errors import InputError

# Pyomo works with monomials, whose rounding errors pass 1e-11 here and 1e-5 at degree 15.
_MOST_FOR_PYOMO = 10
_SAME_EDGE = 1e-4  # A shorter element would cost more in rounding than it gains.


@dataclass(frozen=True)
class Collocation:
    """Radau IIA collocation, of order 2 * degree - 1 at the ends of its elements.

    Args:
        degree: Collocation points per element. Degree 1 is the implicit Euler method.
        elements: Elements of equal length per sample.
        max_size: A chain with more collocation coefficients for each state is refused. A stage
            has elements * degree * (degree + 1), so the default allows 5,000 default stages.
    """

    degree: int = 3
    elements: int = 1
    max_size: int = field(default=60_000, repr=False, compare=False)

    def __post_init__(self) -> None:
        count("degree", self.degree)
        count("elements", self.elements)
        count("max_size", self.max_size)
        self.check_size("degree" if self.degree**2 > self.elements else "elements", 1)

    def check_size(self, setting: str, stages: int) -> None:
        """Refuse so many stages on this grid if they exceed `max_size`."""
        if (size := stages * self.elements * self.degree * (self.degree + 1)) > self.max_size:
            raise InputError(
                f"{setting}: {stages:,} stage{'s' * (stages > 1)} of {self} would take {size:,} "
                f"coefficients for each state, but max_size is {self.max_size:,}. Pass a smaller "
                f"{setting}, or raise the limit with collocation=Collocation(max_size=...)."
            )

    @cached_property
    def points(self) -> Array:
        """The collocation points of an element of length 1, as `dae.collocation` has them."""
        if self.degree <= _MOST_FOR_PYOMO:
            return np.array([*calc_cp(1, 0, self.degree - 1), 1.0])
        roots = legendre.legroots([0.0] * (self.degree - 1) + [-1.0, 1.0])
        return np.append((roots[:-1] + 1) / 2, 1.0)

    def edges(self, breaks: Iterable[float] = ()) -> Array:
        """Where the elements meet, as shares of a sample. They are split at the `breaks` too."""
        edges = np.arange(self.elements + 1) / self.elements
        further = [each for each in breaks if np.abs(edges - each).min() > _SAME_EDGE]
        return np.unique(np.append(edges, further))

    @cached_property
    def slopes(self) -> Array:
        """Row i gives the slope at point i from the values at the start and at every point."""
        nodes = np.append(0.0, self.points)
        if self.degree <= _MOST_FOR_PYOMO:
            return np.array(calc_adot(nodes.tolist())).T[1:]
        basis = np.linalg.inv(legendre.legvander(2 * nodes - 1, self.degree))
        return np.asarray(2 * legendre.legval(2 * self.points - 1, legendre.legder(basis)).T)

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights of the points; they sum to 1."""
        return np.asarray(np.linalg.inv(self.slopes[:, 1:])[-1], dtype=float)


def lagrange_weights(places: ArrayLike, at: float) -> list[float]:
    """The weights that give a polynomial's value `at` one place from its values at `places`."""
    known = np.asarray(places, dtype=float).tolist()
    return [math.prod((at - x) / (own - x) for x in known if x != own) for own in known]
