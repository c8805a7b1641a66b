"""An NLP's bounds and rows in the primal-dual interior-point method."""

import numpy as np

from pymamodels.checks import Array

# A limit yields by this much for each unit by which its multiplier changes in a step. That
# eliminates the multipliers, and leaves the solution as it is. Less would drown the Hessian.
_GIVE = 1e-10
_PUSH = 1e-8  # The least slack and force at the start.
_LEFT = 1e-6  # The share of a slack or a force that a step must leave.
# As in IPOPT, so that an input which rests on its bound ends there exactly, once it is clipped.
_RELAXED, _MOST_RELAXED = 1e-8, 1e-4
_SIGNS = np.array([-1.0, 1.0])


class Sides:
    """Each finite limit, the inequalities first, with its multiplier as a force on its quantity.

    An inequality's slack and force stay positive, and their product is to equal the barrier.

    Args:
        limits: A lower and an upper row, with a column for each quantity.
        multipliers: Those of the quantities, positive at an upper side.
        barrier: The barrier parameter.
    """

    def __init__(self, limits: Array, multipliers: Array, barrier: float) -> None:
        is_equation = limits[0] == limits[1]
        is_inequality = np.isfinite(limits) & ~is_equation
        sides, places = is_inequality.nonzero()
        equations = is_equation.nonzero()[0]
        self._barrier, self._size, self._count = barrier, len(is_equation), len(places)
        self._places = np.concatenate([places, equations])
        self._signs = np.concatenate([_SIGNS[sides], np.ones(len(equations))])
        given = limits[is_inequality]
        room = np.minimum(_RELAXED * np.maximum(np.abs(given), 1.0), _MOST_RELAXED)
        self._limits = np.concatenate([given + _SIGNS[sides] * room, limits[0][equations]])
        self._forces = self._signs * multipliers[self._places]
        self._pushing = self._forces[: self._count]  # A view of the inequalities' forces.
        np.maximum(self._pushing, _PUSH, out=self._pushing)
        self._excess, self._stiffness = np.full((2, len(self._places)), 1 / _GIVE)
        self._slacks: Array | None = None

    def multipliers(self) -> Array:
        """Those of the quantities."""
        return self._sum(self._signs * self._forces)

    def move_to(self, values: Array) -> None:
        """Take the quantities' values."""
        self._excess = self._signs * (values[self._places] - self._limits)

    def hold(self, tolerance: float, of_products: float) -> bool:
        """Whether all conditions are met. As in IPOPT, a force above 100 counts for less."""
        force, excess = self._pushing, self._excess[: self._count]
        products = np.abs(force * excess + self._barrier) / np.maximum(force / 100, 1.0)
        misses = np.concatenate([excess, np.abs(self._excess[self._count :])])
        return bool(misses.max(initial=0) <= tolerance and products.max(initial=0) <= of_products)

    def linearize(self) -> tuple[Array, Array]:
        """Each quantity's stiffness and pull: its multiplier changes by stiffness × move + pull."""
        count, force = self._count, self._pushing
        if self._slacks is None:
            self._slacks = np.maximum(-self._excess[:count], _PUSH)
        self._excess[:count] += self._barrier / force
        self._stiffness[:count] = force / (self._slacks + _GIVE * force)
        return self._sum(self._stiffness), self._sum(self._signs * self._excess * self._stiffness)

    def advance(self, moves: Array) -> float:
        """Follow these moves of the quantities. Returns the share of them that stays inside."""
        assert self._slacks is not None
        count, force = self._count, self._pushing
        changes = (self._excess + self._signs * moves[self._places]) * self._stiffness
        of_forces = changes[:count] / force
        of_slacks = self._barrier / (force * self._slacks) - 1 - of_forces
        share = _share_within(of_slacks)
        self._slacks *= 1 + share * of_slacks
        force *= 1 + _share_within(of_forces) * of_forces
        self._forces[count:] += share * changes[count:]
        return share

    def _sum(self, entries: Array) -> Array:
        return np.asarray(np.bincount(self._places, entries, self._size), float)


def _share_within(relative_changes: Array) -> float:
    """The share of these changes after which all quantities are still positive."""
    return float((_LEFT - 1) / relative_changes.min(initial=_LEFT - 1))
