"""The advanced step of Zavala and Biegler (2009): correct a solution for new data at once."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import block_array, diags_array
from scipy.sparse.linalg import splu

from pymamodels.checks import Array
from pymamodels.solver.matching import pivot_rows
from pymamodels.solver.program import Program

_TOUCHING = 1e-10  # IPOPT puts a variable that is nearer than this on its bound.
_REGULARIZATION = 1e-11
# In scaled units: how far a correction may cross a bound or miss an equation, and how long it is.
_CROSSING, _MISSING, _LONGEST = 2e-3, 2e-3, 0.3
# A bound whose multiplier falls this far below zero should have been left.
_RELEASED = 1e-2


class Data(NamedTuple):
    """What a solve is given, scaled. Bounds and limits have a lower and an upper row."""

    parameters: Array
    bounds: Array
    limits: Array


class Point(NamedTuple):
    """A solution, with its multipliers as CasADi has them: positive at an upper side."""

    unknowns: Array
    of_bounds: Array
    of_rows: Array


class Correction:
    """The factored optimality system at one solution.

    Args:
        program: The NLP.
        data: For which it was solved.
        point: The solution.
        barrier: IPOPT's last barrier parameter.
    """

    def __init__(self, program: Program, data: Data, point: Point, barrier: float) -> None:
        self.program, self.data, self.point = program, data, point
        self._gradient, self._rows = self._residuals(data.parameters)
        self._at_bounds = _stiffness(point.unknowns, data.bounds, point.of_bounds, barrier)
        self._at_limits = _stiffness(self._rows, data.limits, point.of_rows, barrier)
        hessian, jacobian = program.matrices(point.unknowns, data.parameters, point.of_rows)
        # A variable whose bounds coincide is pinned, as is one that rests on a bound.
        diagonal = self._at_bounds.sum(axis=0) + _REGULARIZATION
        self._give = 1 / (self._at_limits.sum(axis=0) + _REGULARIZATION)
        self._give[data.limits[0] == data.limits[1]] = _REGULARIZATION
        blocks = [
            [hessian + diags_array(diagonal), jacobian.T],
            [jacobian, diags_array(-self._give)],
        ]
        self._factors = _factorize(block_array(blocks, format="csc"))

    def to(self, data: Data) -> Point | None:
        """The solution for `data` by one back-solve, or None if that cannot be trusted."""
        old, (unknowns, of_bounds, of_rows) = self.data, self.point
        pairs = (old.bounds, data.bounds), (old.limits, data.limits)
        if self._factors is None or any((np.isinf(a) != np.isinf(b)).any() for a, b in pairs):
            return None
        bounds, limits = (
            np.subtract(b, a, where=np.isfinite(a), out=0 * np.isinf(a) * 1.0) for a, b in pairs
        )
        gradient, rows = self._residuals(data.parameters)
        pushed = (self._at_bounds * bounds).sum(axis=0)
        is_equation = old.limits[0] == old.limits[1]
        moved = np.where(
            is_equation, limits[0], (self._at_limits * limits).sum(axis=0) * self._give
        )
        right = np.concatenate([self._gradient - gradient + pushed, self._rows - rows + moved])
        step, change = np.split(self._factors.solve(right), [len(unknowns)])
        within = np.clip(unknowns + step, *data.bounds)
        pressed = of_bounds + self._at_bounds.sum(axis=0) * step - pushed
        point = Point(within, pressed, of_rows + change)
        is_near = (
            np.abs(step).max() <= _LONGEST and np.abs(unknowns + step - within).max() <= _CROSSING
        )
        return point if is_near and self._holds(point, data) else None

    def _holds(self, point: Point, data: Data) -> bool:
        rows = self.program.rows(point.unknowns, data.parameters)
        old, sides = self.point, (data.bounds, data.limits)
        for before, after, (lower, upper) in zip(old[1:], point[1:], sides, strict=True):
            is_pressed = (np.abs(before) > _RELEASED) & (lower < upper)
            if (after * np.sign(before) < -_RELEASED - np.abs(before))[is_pressed].any():
                return False
        return bool(np.abs(rows - np.clip(rows, *data.limits)).max(initial=0.0) <= _MISSING)

    def _residuals(self, parameters: Array) -> tuple[Array, Array]:
        return self.program.stationarity(self.point.unknowns, parameters, self.point.of_rows)


def _stiffness(values: Array, sides: Array, multipliers: Array, barrier: float) -> Array:
    """How much each side's multiplier grows as a value nears it; zero for an open side."""
    signs = np.array([[-1.0], [1.0]])
    distances = np.maximum(signs * (sides - values), _TOUCHING)
    return np.asarray(np.maximum(signs * multipliers, barrier / distances) / distances)


def _factorize(matrix: Any) -> Any:
    if not np.isfinite(matrix.data).all() or pivot_rows(matrix) is None:
        return None
    try:
        return splu(matrix, relax=1)  # Supernodes cost more than they save on so sparse a matrix.
    except RuntimeError:
        return None
