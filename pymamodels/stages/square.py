"""Solve a block that has as many equations as unknowns, and differentiate its solution."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, magnitude
from pymamodels.errors import SolveError
from pymamodels.solver import BlockSolver, SolveOutcome
from pymamodels.solver.compiled import CompiledExpressions
from pymamodels.solver.matching import factorize

_LARGEST_DENSE = 120
_TOLERANCE = 1e-10
_SMALLEST_DAMPING = 1e-3
_BESIDE_ZERO, _NEAR_ZERO, _OFF_ZERO = 1e-13, 1e-8, 1e-2  # As shares of a variable's size.
_STEEP, _ALMOST_INFINITE = 1e6, 1e30


class SquareSystem:
    """A block's equations as a function from its fixed variables to some results.

    Newton's method on the compiled equations is tens of times faster than an NLP solver, so it
    goes first. The solver takes over where Newton's method fails. Those `knowns` that are listed as
    `parameters` too switch terms off where they are zero.
    """

    def __init__(
        self,
        block: Any,
        unknowns: Sequence[Any],
        knowns: Sequence[Any],
        results: Sequence[Any],
        magnitudes: Array,
        solver: Any,
        parameters: Sequence[Any] = (),
    ) -> None:
        self.block, self.unknowns, self.knowns = block, list(unknowns), list(knowns)
        self._magnitudes, self._solver, self._size = magnitudes, solver, len(unknowns)
        residuals = [each.body for each in block.component_data_objects(pyo.Constraint)]
        self._compiled = CompiledExpressions(
            [*residuals, *results], [*unknowns, *knowns], parameters
        )
        block.objective = pyo.Objective(expr=0.0)

    @cached_property
    def _block_solver(self) -> BlockSolver:
        return BlockSolver(self.block, self._solver)

    def results(self, unknowns: Array, knowns: Array) -> Array:
        return self._compiled.values(np.concatenate([unknowns, knowns]))[self._size :]

    def is_defined(self, unknowns: Array, knowns: Array) -> bool:
        """Whether every equation has a value here."""
        values = self._compiled.values(np.concatenate([unknowns, knowns]))
        return bool(np.isfinite(values[: self._size]).all())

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
        if math.isfinite(_entries(square := jacobian[:size, :size]).sum()):
            return self._damped_step(point, values, square)
        # The infinite slope of a root at zero pins its variable, which would pass for convergence.
        if not _steep_rows_hold(values[:size], _dense(jacobian[:size]), point):
            return 1.0 if self._leave_infinite_slopes(point, _BESIDE_ZERO) else None
        start = point[:size].copy()
        if not values[:size].any():
            return 0.0
        if self._damped_step(point, values, _capped(square)) is None:
            return None
        return float((np.abs(point[:size] - start) / (self._magnitudes + np.abs(start))).max())

    def _damped_step(self, point: Array, values: Array, square: Any) -> float | None:
        size = self._size
        solve = factorize(square)
        if solve is None:
            return None
        start, step = point[:size].copy(), solve(values[:size])
        weights = 1 / (self._magnitudes + np.abs(start))
        length, damping = magnitude(step * weights), 1.0
        while math.isfinite(length) and damping >= _SMALLEST_DAMPING:
            point[:size] = start - damping * step
            # The next step's length tests progress whatever the scaling of the equations.
            correction = solve(self._compiled.values(point)[:size])
            remaining = magnitude(correction * weights)
            if remaining < _TOLERANCE:
                if np.abs(start * weights).min() < _NEAR_ZERO:
                    return self._finish_near_zero(point, correction, start, square)
                point[:size] -= correction
                return remaining
            if remaining <= (1 - damping / 4) * length:
                return remaining
            # Up the steep foot of a root each step is as long as the last, by the old slopes.
            is_climbing = ((start > 0) & (point[:size] > 4 * start)).any()
            if damping == 1 and is_climbing and remaining <= length < _OFF_ZERO:
                return remaining
            damping /= 2
        return None

    def _finish_near_zero(
        self, point: Array, correction: Array, start: Array, jacobian: Any
    ) -> float:
        """Apply the last correction, unless it takes the argument of a root below zero. A step
        that was short only because it began on the root's steep part has not converged.
        """
        size, before = self._size, point.copy()
        point[:size] -= correction
        if not np.isfinite(self._compiled.values(point)).all():
            point[:] = before
        if not ((start > 0) & (point[:size] > 4 * start)).any():
            return 0.0
        flattening = abs(jacobian) - 1.5 * abs(self._linearize(point)[1][:size, :size])
        return float(flattening.max() > _STEEP)

    def _leave_infinite_slopes(self, point: Array, share: float) -> bool:
        """Move the unknowns that have one, each to the side on which the equations are defined."""
        size = self._size
        slopes = _dense(self._linearize(point)[1][:size, :size])
        columns, moved = np.flatnonzero(~np.isfinite(slopes).all(axis=0)), False
        for rank, column in enumerate(columns):
            origin = point[column]
            # Equal moves would leave a difference such as sqrt(h1 - h2) at zero.
            move = share * (self._magnitudes[column] + abs(origin)) * (1 + rank / len(columns))
            for trial in (origin + move, origin - move, origin):
                point[column] = trial
                if np.isfinite(self._compiled.values(point)[:size]).all():
                    break
            moved |= bool(point[column] != origin)
        return moved

    def solve_with_solver(self, guess: Array, knowns: Array) -> Array:
        """The solution by the NLP solver, which respects the variables' bounds."""
        outcome = self._solve_from(guess, knowns)
        if is_undefined(outcome):
            point = np.concatenate([guess, knowns])
            if not self._leave_infinite_slopes(point, _OFF_ZERO):
                point[: self._size] = off_zero(guess, self._magnitudes)
            outcome = self._solve_from(point[: self._size], knowns)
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
        jacobian = _capped(jacobian)
        by_knowns = _dense(jacobian[:, size:])
        derivatives = by_knowns[size:]
        if size:
            solve = factorize(jacobian[:size, :size])
            if solve is None:
                raise SolveError(f"{self.block.name} has a singular Jacobian at this point.")
            derivatives = derivatives - jacobian[size:, :size] @ solve(by_knowns[:size])
        return derivatives

    def row_sizes(self, unknowns: Array, knowns: Array, sizes: Array) -> Array:
        """The largest term of each equation, to first order, if the unknowns have these sizes."""
        slopes = abs(
            self._linearize(np.concatenate([unknowns, knowns]))[1][: self._size, : self._size]
        )
        terms = slopes * sizes if isinstance(slopes, np.ndarray) else slopes.multiply(sizes)
        return np.nan_to_num(_dense(terms.max(axis=1)).ravel(), posinf=0.0)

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


def _capped(matrix: Any) -> Any:
    entries = _entries(matrix)
    entries[np.isinf(entries)] = np.copysign(_ALMOST_INFINITE, entries[np.isinf(entries)])
    return matrix


def _steep_rows_hold(residuals: Array, jacobian: Array, point: Array) -> bool:
    """Whether the equations that have infinite slopes hold to rounding, as an idle tank's do."""
    is_finite = np.isfinite(jacobian)
    rounding = 1e-14 * (np.abs(np.where(is_finite, jacobian, 0.0)) @ np.abs(point))
    is_steep = ~is_finite[:, : len(residuals)].all(axis=1)
    return bool((np.abs(residuals) <= rounding)[is_steep].all())
