"""The advanced step of Zavala and Biegler (2009): correct a solution for new data at once."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, triu
from scipy.sparse.linalg import splu

from pymamodels.checks import Array, Mask, magnitude
from pymamodels.solver.program import Data, Point, Program

_TOUCHING = 1e-10  # IPOPT puts a variable that is nearer than this on its bound.
# A row is as stiff as a spring at most, so that its multiplier can be eliminated. A stiffer one
# would drown the Hessian in rounding.
_STIFFEST, _REGULARIZATION = 1e9, 1e-11
# In scaled units: how far a correction may cross a bound or miss an equation, and how long it is.
_CROSSING, _MISSING, _LONGEST = 5e-4, 2e-3, 0.3
_ROUNDING = 1e-6  # As much as a full solve may miss a row by.
# A bound whose multiplier falls this far below zero should have been left.
_RELEASED = 1e-2


class Correction:
    """The factored optimality system at one solution.

    Args:
        program: The NLP.
        data: For which it was solved.
        point: The solution.
        barrier: IPOPT's last barrier parameter.
        is_strict: The rows that a correction must keep as exactly as a full solve does.
    """

    def __init__(
        self, program: Program, data: Data, point: Point, barrier: float, is_strict: Mask
    ) -> None:
        self.program, self.data, self.point = program, data, point
        self._leeway = np.where(is_strict, _ROUNDING, _MISSING)
        given, size = (point.unknowns, data.parameters, point.of_rows), len(point.unknowns)
        self._gradient, self._rows, slopes = map(np.copy, program.first_order(*given))
        self._of_objective = program.objective_gradient(*given[:2]).copy()
        self._shapes_slopes = program.shapes_slopes
        slope_places, curvature_places = map(tuple, program.patterns)
        self._jacobian = jacobian = csr_array((slopes, slope_places), (len(self._rows), size))
        self._transposed = csr_array(jacobian.T)
        self._bounds = _Springs(point.unknowns, data.bounds, point.of_bounds, barrier)
        self._limits = _Springs(self._rows, data.limits, point.of_rows, barrier)
        upper = csr_array((program.curvatures(*given), curvature_places), (size, size))
        of_bounds = diags_array(self._bounds.stiffness + _REGULARIZATION)
        of_limits = self._transposed @ diags_array(self._limits.stiffness) @ jacobian
        self._factors = _factorize((upper + triu(upper, 1).T + of_bounds + of_limits).tocsc())

    def to(self, data: Data) -> Point | None:
        """The solution for `data` by one back-solve, or None if that cannot be trusted."""
        unknowns, bounds, limits = self.point.unknowns, self._bounds, self._limits
        at_bounds, at_limits = bounds.pushed_by(data.bounds), limits.pushed_by(data.limits)
        if self._factors is None or at_bounds is None or at_limits is None:
            return None
        of_gradient, of_rows = self._changes(data.parameters)
        at_limits -= limits.stiffness * of_rows
        step = self._factors.solve(at_bounds - of_gradient + self._transposed @ at_limits)
        within = np.minimum(np.maximum(unknowns + step, data.bounds[0]), data.bounds[1])
        if not (magnitude(step) <= _LONGEST and magnitude(unknowns + step - within) <= _CROSSING):
            return None
        forces = bounds.forces(step, at_bounds), limits.forces(self._jacobian @ step, at_limits)
        if bounds.lets_go(forces[0]) or limits.lets_go(forces[1]):
            return None
        rows = self.program.rows(within, data.parameters)
        missing = np.maximum(data.limits[0] - rows, rows - data.limits[1])
        return Point(within, *forces) if (missing <= self._leeway).all() else None

    def _changes(self, parameters: Array) -> tuple[Array, Array]:
        """What these parameters do to the gradient of the Lagrangian, and to the rows."""
        program, (unknowns, _, of_rows) = self.program, self.point
        if self._shapes_slopes[parameters != self.data.parameters].any():
            gradient, rows, _ = program.first_order(unknowns, parameters, of_rows)
            return gradient - self._gradient, rows - self._rows
        # A start or an offset leaves the Jacobian as it is, and that takes longest to evaluate.
        gradient = program.objective_gradient(unknowns, parameters)
        return gradient - self._of_objective, program.rows(unknowns, parameters) - self._rows


class _Springs:
    """Limits near a solution: a side's multiplier grows linearly as its quantity nears it."""

    def __init__(self, values: Array, sides: Array, multipliers: Array, barrier: float) -> None:
        self._sides, self._multipliers, signs = sides, multipliers, np.array([[-1.0], [1.0]])
        distances = np.maximum(signs * (sides - values), _TOUCHING)
        each = np.maximum(signs * multipliers, barrier / distances) / distances
        self._by_side = np.where(sides[0] == sides[1], _STIFFEST / 2, np.minimum(each, _STIFFEST))
        self.stiffness: Array = self._by_side.sum(axis=0)
        self._pressed = np.flatnonzero((multipliers != 0) & (sides[0] < sides[1]))

    def pushed_by(self, sides: Array) -> Array | None:
        """What the multipliers lose if the limits become these. None if one opens or closes."""
        moved = np.divmod(np.flatnonzero(sides != self._sides), len(self.stiffness))
        moves = sides[moved] - self._sides[moved]
        if not np.isfinite(moves).all():
            return None
        pushes = np.bincount(moved[1], self._by_side[moved] * moves, len(self.stiffness))
        return np.asarray(pushes, float)

    def forces(self, moves: Array, pushes: Array) -> Array:
        """The multipliers after the quantities have made these moves."""
        return np.asarray(self._multipliers + self.stiffness * moves - pushes)

    def lets_go(self, forces: Array) -> bool:
        """Whether a limit that was pressed, however lightly, would have to pull hard."""
        before, after = self._multipliers[self._pressed], forces[self._pressed]
        return bool((after * np.sign(before) < -_RELEASED - np.abs(before)).any())


def _factorize(matrix: Any) -> Any:
    """At a minimum the matrix is positive definite, and needs no search for pivots."""
    if not np.isfinite(matrix.data).all() or not (matrix.diagonal() > 0).all():
        return None
    symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    try:
        # Supernodes and panels cost more than they save on so sparse a matrix.
        return splu(matrix, "MMD_AT_PLUS_A", relax=1, panel_size=1, **symmetric)
    except RuntimeError:
        return None
