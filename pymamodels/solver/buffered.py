"""Call a CasADi function on NumPy arrays without converting them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


class BufferedFunction:
    """A CasADi function bound to arrays of its nonzeros. Each call overwrites the last results."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._buffer, self._evaluate = function.buffer()
        for index, array in enumerate(self._inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self._outputs):
            self._buffer.set_res(index, array.data)

    def __call__(self, *arguments: ArrayLike) -> list[NDArray[np.float64]]:
        for index, argument in enumerate(arguments):
            self._inputs[index][:] = argument
        self._evaluate()
        return self._outputs

    def statistics(self) -> dict[str, Any]:
        """Return what the function reports about its last call."""
        return dict(self._buffer.stats())

    def __deepcopy__(self, memo: dict[int, Any]) -> "BufferedFunction":
        # The function is immutable and can be shared; the buffer points at this object's arrays.
        return BufferedFunction(self._function)
