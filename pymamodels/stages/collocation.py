"""Radau collocation: the grid on which a sample is discretized."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import roots_jacobi

from pymamodels.checks import Array, count


@dataclass(frozen=True)
class Collocation:
    """Radau IIA collocation, of order 2 * degree - 1 at the ends of its elements.

    Args:
        degree: Collocation points per element. Degree 1 is the implicit Euler method.
        elements: Elements of equal length per sample.
    """

    degree: int = 3
    elements: int = 1

    def __post_init__(self) -> None:
        count("degree", self.degree)
        count("elements", self.elements)

    @cached_property
    def points(self) -> Array:
        """The collocation points of an element of length 1."""
        inner = roots_jacobi(self.degree - 1, 1, 0)[0] if self.degree > 1 else np.empty(0)
        return np.append((inner + 1) / 2, 1.0)

    @cached_property
    def slopes(self) -> Array:
        """Row i gives the slope at point i from the values at the start and at every point."""
        nodes = np.append(0.0, self.points)
        gaps = nodes[:, None] - nodes + np.eye(len(nodes))
        products = gaps.prod(axis=1)
        matrix: Array = products[:, None] / (products * gaps) - np.eye(len(nodes))
        matrix -= np.diag(matrix.sum(axis=1))
        return matrix[1:]

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights of the points; they sum to 1."""
        return np.asarray(np.linalg.inv(self.slopes[:, 1:])[-1], dtype=float)
