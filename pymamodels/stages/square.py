"""Solve a block that has as many equations as unknowns, and differentiate its solution."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.solver import BlockSolver
from pymamodels.solver.compiled import CompiledExpressions

_LARGEST_DENSE = 120
_TOLERANCE = 1e-10
_SMALLEST_DAMPING = 1e-3


class SquareSystem:
    """A block's equations as a function from its fixed variables to some results.

    Newton's method on the compiled equations is tens of times faster than an NLP solver, so it
    goes first. The solver takes over where Newton's method fails.
    """

    def __init__(
        self,
        block: Any,
        unknowns: Sequence[Any],
        knowns: Sequence[Any],
        results: Sequence[Any],
        magnitudes: Array,
        solver: Any,
    ) -> None:
        self.block, self.unknowns, self.knowns = block, list(unknowns), list(knowns)
        self._magnitudes, self._solver, self._size = magnitudes, solver, len(unknowns)
        residuals = [each.body for each in block.component_data_objects(pyo.Constraint)]
        self._compiled = CompiledExpressions([*residuals, *results], [*unknowns, *knowns])
        block.objective = pyo.Objective(expr=0.0)

    @cached_property
    def _block_solver(self) -> BlockSolver:
        return BlockSolver(self.block, self._solver)

    def results(self, unknowns: Array, knowns: Array) -> Array:
        return self._compiled.values(np.concatenate([unknowns, knowns]))[self._size :]

    def newton(self, guess: Array, knowns: Array, iterations: int = 25) -> Array | None:
        """The solution near `guess` by damped Newton steps, or None."""
        if not self._size:
            return guess
        point = np.concatenate([guess, knowns])
        with np.errstate(all="ignore"):
            for _ in range(iterations):
                remaining = self._newton_step(point)
                if remaining is None:
                    return None
                if remaining < _TOLERANCE:
                    return point[: self._size]
        return None

    def _newton_step(self, point: Array) -> float | None:
        """Improve `point` in place, and return the relative size of its remaining error."""
        size = self._size
        values, jacobian = self._linearize(point)
        solve = _factorize(jacobian[:size, :size])
        if solve is None:
            return None
        start, step = point[:size].copy(), solve(values[:size])
        weights = 1 / (self._magnitudes + np.abs(start))
        length, damping = np.abs(step * weights).max(), 1.0
        while np.isfinite(length) and damping >= _SMALLEST_DAMPING:
            point[:size] = start - damping * step
            # The next step's length tests progress whatever the scaling of the equations.
            correction = solve(self._compiled.values(point)[:size])
            remaining = float(np.abs(correction * weights).max())
            if remaining < _TOLERANCE:
                point[:size] -= correction
                return remaining
            if remaining <= (1 - damping / 4) * length:
                return remaining
            damping /= 2
        return None

    def solve_with_solver(self, guess: Array, knowns: Array) -> Array:
        """The solution by the NLP solver, which respects the variables' bounds."""
        values = np.concatenate([guess, knowns]).tolist()
        for variable, value in zip(self.unknowns + self.knowns, values, strict=True):
            variable.set_value(value, skip_validation=True)
        outcome = self._block_solver.solve(warm=False)
        if not outcome.ok:
            raise SolveError(f"{self.block.name} could not be solved: {outcome.message}")
        solution = np.array([variable.value for variable in self.unknowns], dtype=float)
        polished = self.newton(solution, knowns, iterations=3)
        return solution if polished is None else polished

    def sensitivity(self, unknowns: Array, knowns: Array) -> Array:
        """The derivatives of the results by the knowns, from the implicit function theorem."""
        size = self._size
        _, jacobian = self._linearize(np.concatenate([unknowns, knowns]))
        by_knowns = _dense(jacobian[:, size:])
        derivatives = by_knowns[size:]
        if size:
            solve = _factorize(jacobian[:size, :size])
            if solve is None:
                raise SolveError(f"{self.block.name} has a singular Jacobian at this point.")
            derivatives = derivatives - jacobian[size:, :size] @ solve(by_knowns[:size])
        return derivatives

    def _linearize(self, point: Array) -> tuple[Array, Any]:
        if self._size <= _LARGEST_DENSE:
            return self._compiled.linearize_dense(point)
        return self._compiled.linearize(point)


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def _factorize(matrix: Any) -> Callable[[Array], Array] | None:
    if isinstance(matrix, np.ndarray):
        factors, pivots, singular = dgetrf(matrix)
        return None if singular else lambda right: dgetrs(factors, pivots, right)[0]
    try:
        solve: Callable[[Array], Array] = splu(matrix).solve
    except RuntimeError:
        return None
    return solve
