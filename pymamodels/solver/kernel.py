"""The values and derivatives of one shape, as CasADi functions that many blocks share."""

from functools import lru_cache
from typing import Any

import casadi
import numpy as np

from pymamodels.solver.switches import Switches
from pymamodels.solver.tape import Shape, differentiate, has_branches, replay


class Kernel:
    """Functions of a tape's leaves, followed by those of its numbers that vary between tapes.

    With `is_guarded` they allow for terms that a zero switches off, which takes a little longer.

    Attributes:
        values: The results.
        first: The results and the nonzeros of their Jacobian.
        second: Given weights too, the upper nonzeros of the Hessian of the weighted results.
        jacobian_places: The result and the leaf of each nonzero of the Jacobian.
        hessian_places: The two leaves of each nonzero of the Hessian.
    """

    def __init__(
        self,
        shape: Shape,
        numbers: tuple[float | None, ...],
        is_free: tuple[bool, ...],
        is_guarded: bool,
    ) -> None:
        point, symbols, scalars = _symbols(len(is_free), numbers)
        if is_guarded:
            switches = Switches(shape, [not each for each in is_free], numbers)
            results = switches.replay(symbols, scalars)
        else:
            results = replay(shape, symbols, scalars)
        free = np.flatnonzero(is_free)
        unknowns = casadi.vertcat(casadi.SX(0, 1), *[symbols[place] for place in free])
        weights = casadi.SX.sym("weights", results.numel())
        jacobian = differentiate(shape, results, unknowns)
        if has_branches(shape):
            hessian = differentiate(shape, casadi.mtimes(jacobian.T, weights), unknowns)
        else:
            hessian = casadi.hessian(casadi.dot(weights, results), unknowns)[0]
        hessian = casadi.triu(hessian)
        self.values = casadi.Function("values", [point], [results])
        self.first = _function("first", [point], [results, _nonzeros(jacobian)])
        self.second = _function("second", [point, weights], [_nonzeros(hessian)])
        rows, columns = _places(jacobian)
        self.jacobian_places = rows, free[columns]
        rows, columns = _places(hessian)
        self.hessian_places = free[rows], free[columns]


shared_kernel = lru_cache(maxsize=64)(Kernel)


@lru_cache(maxsize=64)
def count_of_zeros(
    shape: Shape, numbers: tuple[float | None, ...], is_known: tuple[bool, ...]
) -> Any:
    """A function like a kernel's: how many of the `Switches` are zero. None if there are none."""
    switches = Switches(shape, is_known, numbers)
    if not switches.positions:
        return None
    point, symbols, scalars = _symbols(len(is_known), numbers)
    count = casadi.densify(casadi.sum1(switches.values(symbols, scalars) == 0))
    return casadi.Function("zeros", [point], [count])


def _symbols(leaves: int, numbers: tuple[float | None, ...]) -> tuple[Any, list[Any], list[Any]]:
    """A function's argument, and the scalar in it or the constant for each leaf and number."""
    point = casadi.SX.sym("point", leaves + numbers.count(None))
    symbols = point.elements()
    varying = iter(symbols[leaves:])
    return point, symbols[:leaves], [next(varying) if each is None else each for each in numbers]


def _function(name: str, inputs: list[Any], outputs: list[Any]) -> Any:
    return casadi.Function(name, inputs, outputs, {"cse": True})


def _nonzeros(matrix: Any) -> Any:
    return casadi.sparsity_cast(matrix, casadi.Sparsity.dense(matrix.nnz(), 1))


def _places(matrix: Any) -> Any:
    return np.array(matrix.sparsity().get_triplet(), dtype=int).reshape(2, -1)
