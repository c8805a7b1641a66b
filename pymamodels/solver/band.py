"""Solve (H + JᵀWJ + D) x = b by Cholesky's method, for patterns that fit in a narrow band."""

from typing import Self

import numpy as np
from scipy.linalg.lapack import dpbsv
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pymamodels.checks import Array
from pymamodels.solver.program import Indices


class Band:
    """The layout of that matrix, in which W and D are diagonal.

    Args:
        order: Of the unknowns.
        curvatures: The rows and the columns of the entries in one triangle of H.
        slopes: Those of J.
    """

    def __init__(self, order: Indices, curvatures: Indices, slopes: Indices) -> None:
        self._order, self._ranks = order, np.argsort(order)
        self._slope_rows, self._pairs = slopes[0], _pairs_in_rows(slopes[0])
        diagonal = np.tile(np.arange(len(order)), (2, 1))
        places = self._ranks[np.hstack([slopes[1][self._pairs], curvatures, diagonal])]
        self._width = width = int(np.ptp(places, axis=0).max())
        self._targets = places.min(axis=0) * width + places.max(axis=0)  # As LAPACK stores a band.

    @classmethod
    def within(cls, work: float, size: int, curvatures: Indices, slopes: Indices) -> Self | None:
        """The layout for `size` unknowns, or None if a solve would take more operations."""
        if (np.bincount(slopes[0]) ** 3.0).max(initial=0.0) > work:
            return None  # Even the pattern of so long a row could fill the memory.
        shape = slopes[0].max(initial=0) + 1, size
        jacobian = csr_array((np.ones(slopes.shape[1]), tuple(slopes)), shape)
        hessian = csr_array((np.ones(curvatures.shape[1]), tuple(curvatures)), (size, size))
        pattern = csr_array(hessian + hessian.T + jacobian.T @ jacobian)
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.intp)
        rows, columns = np.argsort(order)[np.array(pattern.nonzero())]
        width = float(np.abs(rows - columns).max(initial=0))
        return cls(order, curvatures, slopes) if size * width**2 <= work else None

    def solve(
        self, curvatures: Array, slopes: Array, weights: Array, diagonal: Array, right: Array
    ) -> Array | None:
        """x from the entries of H, J, W, D and b; None unless the matrix is positive definite."""
        (first, second), size = self._pairs, len(right)
        products = (slopes * weights[self._slope_rows])[first] * slopes[second]
        entries = np.concatenate([products, curvatures, diagonal])
        band = np.bincount(self._targets, entries, size * (self._width + 1)).reshape(size, -1)
        _, solution, failure = dpbsv(band.T, right[self._order], lower=1, overwrite_ab=1)
        return None if failure else np.asarray(solution[self._ranks])


def _pairs_in_rows(rows: Indices) -> Indices:
    """Each two entries that share a row, once, and each entry with itself."""
    order = np.argsort(rows, kind="stable")
    ends = np.searchsorted(rows[order], rows[order], side="right")
    counts = ends - np.arange(len(rows))
    first = np.repeat(np.arange(len(rows)), counts)
    second = np.arange(len(first)) + np.repeat(ends - np.cumsum(counts), counts)
    return np.asarray(order[np.array([first, second])])
