"""Gradients from n + 1 operating points, and bounds on their error: Marchetti (2017), 8 to 16.

Points are rows of scaled inputs, with u_k first. Everything follows from the gradients g_j of the
barycentric coordinates. The estimate is Σ f_j g_j, and the affine subspace through a subset of the
points lies 1 / |Σ g_j| from the one through the others.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pymamodels.checks import Array, matrix, not_negative
from pymamodels.errors import InputError

MOST_INPUTS = 16


def check_input_count(setting: str, inputs: int) -> None:
    """Refuse more inputs than the 2^n - 1 pairs of subspaces allow."""
    if inputs > MOST_INPUTS:
        raise InputError(
            f"{setting}: {inputs} inputs give {2**inputs - 1} pairs of subspaces to bound the "
            f"gradient error with, and the limit is {MOST_INPUTS} inputs. Fix some inputs, or use "
            "modifiers=FiniteDifferences() without RobustBounds."
        )


@cache
def subsets(size: int) -> Array:
    """A row of zeros and ones for each subset of `size` things but the empty one."""
    return ((np.arange(1, 2**size)[:, None] >> np.arange(size)) & 1).astype(float)


def simplex_gradient(points: Array, values: Array) -> Array:
    """Equations 8 and 9. `values` has a row for each point; the result one for each quantity."""
    return np.asarray((values[1:] - values[0]).T @ _barycentric_gradients(points))


def thickness(points: Array) -> float:
    """A cheap measure of how far any number of points are from being affinely dependent."""
    return float(np.linalg.svd(points[1:] - points[0], compute_uv=False)[-1])


def radius(points: Array) -> float:
    """r, the radius of the sphere through the points: equation 14."""
    return float(np.linalg.norm(_squared_distances(points) @ _barycentric_gradients(points))) / 2


def worst_radius(points: Array) -> float:
    """Equation 14 with the worst sign on each squared distance.

    The plant may curve up towards one point and down towards another, so that remainders add
    which cancel in r. With this in place of r, equation 13 holds for every such plant.
    """
    signs = 2 * subsets(len(points) - 1) - 1
    errors = signs * _squared_distances(points) @ _barycentric_gradients(points)
    return float(np.linalg.norm(errors, axis=1).max()) / 2


def smallest_distance(points: Array) -> float:
    """l_min, the least distance between two complement affine subspaces: equation 15."""
    sums = subsets(len(points) - 1) @ _barycentric_gradients(points)
    return 1 / float(np.linalg.norm(sums, axis=1).max())


def gradient_error_bound(points: ArrayLike, curvature: float, noise_range: float) -> float:
    """E, the largest error of the gradient at the first point: Marchetti (2017), equation 16.

    The radius in it is taken with the worst sign of each term, without which it is no bound.

    Args:
        points: n + 1 rows of n inputs, scaled as `curvature` is.
        curvature: d, a bound on the spectral radius of the plant's Hessian.
        noise_range: δ, the width of the interval that holds the measurement error.
    """
    rows = matrix("points", points)
    if len(rows) != rows.shape[1] + 1:
        raise InputError(f"points: their shape is {rows.shape}. Pass n + 1 rows of n inputs.")
    check_input_count("points", rows.shape[1])
    if thickness(rows) <= 1e-12 * np.abs(rows).max():
        raise InputError("points: they lie in one hyperplane. Move one of them out of it.")
    truncation = not_negative("curvature", curvature) * worst_radius(rows)
    return truncation + not_negative("noise_range", noise_range) / smallest_distance(rows)


@dataclass(frozen=True)
class Face:
    """The n points that the next one will join, and the hyperplane through them.

    Attributes:
        center: The center of the smallest sphere through the points.
        radius: That sphere's radius.
        normal: The hyperplane's unit normal, with either sign.
        weights: The barycentric coordinates of `center`.
        slopes: Their gradients within the hyperplane, a row for each point.
    """

    center: Array
    radius: float
    normal: Array
    weights: Array
    slopes: Array

    @classmethod
    def through(cls, points: Array) -> Self:
        edges = points[1:] - points[0]
        normal = np.linalg.qr(edges.T, mode="complete").Q[:, -1]
        others = _barycentric_gradients(np.vstack([points, points[0] + normal]))[:-1]
        offset = _squared_distances(points) @ others / 2
        weights = others @ offset
        return cls(
            center=points[0] + offset,
            radius=float(np.linalg.norm(offset)),
            normal=normal,
            weights=np.concatenate([[1 - weights.sum()], weights]),
            slopes=np.vstack([-others.sum(axis=0), others]),
        )


def _barycentric_gradients(points: Array) -> Array:
    """A row for each point but the first, whose own is minus their sum."""
    return np.asarray(np.linalg.inv(points[1:] - points[0]).T, dtype=float)


def _squared_distances(points: Array) -> Array:
    return np.asarray(((points[1:] - points[0]) ** 2).sum(axis=1), dtype=float)
