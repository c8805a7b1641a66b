"""Match the rows of a sparse matrix to its columns, and factorize it."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow
from scipy.sparse.linalg import splu

from pymamodels.checks import Array


def pivot_rows(matrix: Any) -> NDArray[np.intp] | None:
    """An order of a square CSC matrix's rows with no zero on the diagonal, if there is one."""
    starts, rows = (each.astype(np.int32).tobytes() for each in (matrix.indptr, matrix.indices))
    return _pivot_rows(starts, rows)


@lru_cache(maxsize=16)
def _pivot_rows(starts: bytes, indices: bytes) -> NDArray[np.intp] | None:
    # SciPy's own matching can take hours on the pattern of a chain of tanks. Dinic's flow cannot.
    counts, rows = np.diff(np.frombuffer(starts, np.int32)), np.frombuffer(indices, np.int32)
    size, each = len(counts), np.arange(len(counts))
    source, sink = 2 * size, 2 * size + 1
    tails = np.concatenate(
        [np.full(size, source), np.repeat(each, counts.astype(int)), size + each]
    )
    heads = np.concatenate([each, size + rows, np.full(size, sink)])
    edges = np.ones(len(tails), np.int32), (tails.astype(np.int32), heads.astype(np.int32))
    found = maximum_flow(csr_array(edges, (sink + 1, sink + 1)), source, sink, method="dinic")
    if found.flow_value < size:
        return None
    return np.asarray((found.flow[:size, size:source] > 0).nonzero()[1], dtype=np.intp)


def factorize(matrix: Any) -> Callable[[Array], Array] | None:
    """What solves with a dense or a sparse matrix, or None if that is singular."""
    if isinstance(matrix, np.ndarray):
        factors, pivots, singular = dgetrf(matrix)
        return None if singular else lambda right: dgetrs(factors, pivots, right)[0]
    # SuperLU can end the interpreter on a matrix in which some column has no pivot to offer.
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all() or (rows := pivot_rows(matrix)) is None:
        return None
    try:
        solve = splu(matrix[rows]).solve
    except RuntimeError:
        return None
    return lambda right: solve(right[rows])
