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
from pymamodels.solver import BlockSolver, SolveOutcome
from pymamodels.solver.compiled import CompiledExpressions

_LARGEST_DENSE = 120
_TOLERANCE = 1e-10
_SMALLEST_DAMPING = 1e-3
_BESIDE_ZERO, _OFF_ZERO = 1e-14, 1e-2  # As shares of a variable's size.
_STEEP, _ALMOST_INFINITE = 1e6, 1e30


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
        if not np.isfinite(_entries(square := jacobian[:size, :size])).all():
            return self._step_off_zero(point, values[:size])
        solve = _factorize(square)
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
                self._polish(point, correction)
                return 1.0 if self._was_too_steep(start, square, point) else remaining
            if remaining <= (1 - damping / 4) * length:
                return remaining
            damping /= 2
        return None

    def _polish(self, point: Array, correction: Array) -> None:
        """Apply a last, tiny correction, unless it takes the argument of a root below zero."""
        size, before = self._size, point[: self._size].copy()
        point[:size] -= correction
        has_crossed = ((before >= 0) & (point[:size] < 0)).any()
        if has_crossed and not np.isfinite(self._compiled.values(point)).all():
            point[:size] = before

    def _step_off_zero(self, point: Array, residuals: Array) -> float | None:
        """The infinite slope of a root at zero gives a step of zero, as if it had converged."""
        if not residuals.any():
            return 0.0
        at_zero = np.flatnonzero(point[: self._size] == 0)
        point[at_zero] = _BESIDE_ZERO * self._magnitudes[at_zero]
        return 1.0 if len(at_zero) else None

    def _was_too_steep(self, start: Array, jacobian: Any, point: Array) -> bool:
        """Whether a step was short only because it began just beside the zero of a root."""
        size = self._size
        if not ((start > 0) & (point[:size] > 4 * start)).any():
            return False
        flattening = abs(jacobian) - 1.5 * abs(self._linearize(point)[1][:size, :size])
        return bool(flattening.max() > _STEEP)

    def solve_with_solver(self, guess: Array, knowns: Array) -> Array:
        """The solution by the NLP solver, which respects the variables' bounds."""
        outcome = self._solve_from(guess, knowns)
        if is_undefined(outcome):
            outcome = self._solve_from(off_zero(guess, self._magnitudes), knowns)
        if not outcome.ok:
            raise SolveError(f"{self.block.name} could not be solved: {outcome.message}")
        solution = np.array([variable.value for variable in self.unknowns], dtype=float)
        polished = self.newton(solution, knowns, iterations=3)
        return solution if polished is None else polished

    def _solve_from(self, guess: Array, knowns: Array) -> SolveOutcome:
        values = np.concatenate([guess, knowns]).tolist()
        for variable, value in zip(self.unknowns + self.knowns, values, strict=True):
            variable.set_value(value, skip_validation=True)
        return self._block_solver.solve(warm=False)

    def sensitivity(self, unknowns: Array, knowns: Array) -> Array:
        """The derivatives of the results by the knowns, from the implicit function theorem."""
        size = self._size
        _, jacobian = self._linearize(np.concatenate([unknowns, knowns]))
        # An infinite slope would turn even what does not depend on it into NaN.
        entries = _entries(jacobian)
        entries[np.isinf(entries)] = np.copysign(_ALMOST_INFINITE, entries[np.isinf(entries)])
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


def is_undefined(outcome: SolveOutcome) -> bool:
    """Whether a solve stopped where a constraint or its derivative has no value."""
    return any(np.isnan(violation.size) for violation in outcome.violations)


def off_zero(guess: Array, sizes: Array) -> Array:
    """`guess`, lifted where it is about zero, since roots and powers have no derivatives there."""
    return np.where(np.abs(guess) < _OFF_ZERO * sizes, _OFF_ZERO * sizes, guess)


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def _entries(matrix: Any) -> Array:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.data)


def _factorize(matrix: Any) -> Callable[[Array], Array] | None:
    if isinstance(matrix, np.ndarray):
        factors, pivots, singular = dgetrf(matrix)
        return None if singular else lambda right: dgetrs(factors, pivots, right)[0]
    try:
        solve: Callable[[Array], Array] = splu(matrix).solve
    except RuntimeError:
        return None
    return solve
