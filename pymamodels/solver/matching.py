"""Match the rows of a sparse matrix to its columns."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow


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
