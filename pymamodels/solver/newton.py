"""Newton's method on the optimality conditions, for a start that is near the solution.

These are IPOPT's steps at its last barrier, without its line search. On a small problem IPOPT
spends most of its time setting itself up. Here a step is one banded factorization, which succeeds
only where the curvature is that of a minimum. The result must meet IPOPT's tolerance. In any other
case IPOPT solves the problem, from the same start.
"""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymamodels.checks import Array
from pymamodels.solver.band import Band
from pymamodels.solver.ipopt import final_barrier
from pymamodels.solver.program import Data, Point, Program
from pymamodels.solver.sides import Sides

_MOST_STEPS = 15
# A long step, in scaled units, may lead to another minimum than IPOPT's line search would. So the
# next one must be shorter by this factor, as it is where the problem is almost quadratic.
_LONG, _CONTRACTION = 0.3, 0.05
_LOOSEST = 1e-4  # IPOPT allows a constraint no more than this, whatever its `tol`.
# Operations of the factorization for each entry of the derivatives. With more, MUMPS is faster.
_MOST_WORK = 4000
# The options that are obeyed here, and those that only steer IPOPT's way from its start.
_OBEYED = {"tol", "compl_inf_tol", "mu_target", "max_iter", "max_wall_time"}
_OF_THE_WAY = ("warm_start_", "mumps_", "acceptable_", "bound_push", "slack_bound_push", "mu_init")
_OF_NO_EFFECT = [
    ("print_level", 0),
    ("min_refinement_steps", 0),
    ("nlp_scaling_method", "user-scaling"),
]


def can_stand_in(options: Mapping[str, Any]) -> bool:
    """Whether these options ask for nothing that only IPOPT does, such as a log."""
    return options.get("warm_start_init_point") == "yes" and all(
        isinstance(value, int | float) and value > 0
        if name in _OBEYED
        else name.startswith(_OF_THE_WAY) or (name, value) in _OF_NO_EFFECT
        for name, value in options.items()
    )


class Newton:
    """The method for one program."""

    def __init__(self, program: Program) -> None:
        self._program, self._size = program, len(program.free)
        self._slope_places, curvatures = program.patterns
        work = _MOST_WORK * (self._slope_places.shape[1] + curvatures.shape[1] + self._size)
        self._band = Band.within(work, self._size, curvatures, self._slope_places)

    def solve(
        self, data: Data, start: Point, options: Mapping[str, Any]
    ) -> tuple[int, Point] | None:
        """The number of steps and the solution, or None."""
        if self._band is None:
            return None
        deadline = time.perf_counter() + options.get("max_wall_time", math.inf)
        tolerance = min(options["tol"], _LOOSEST)
        of_products = min(tolerance, options.get("compl_inf_tol", _LOOSEST))
        barrier = options.get("mu_target", min(final_barrier(options), of_products / 10))
        limits = np.concatenate([data.bounds, data.limits], axis=1)
        sides = Sides(limits, np.concatenate(start[1:]), barrier)
        iterates = self._iterates(start.unknowns, data.parameters, sides)
        for steps, (point, gradient) in enumerate(iterates):
            if steps and np.abs(gradient).max() <= tolerance and sides.hold(tolerance, of_products):
                return steps, point
            if steps >= min(options["max_iter"], _MOST_STEPS) or time.perf_counter() > deadline:
                break
        return None

    def _iterates(
        self, unknowns: Array, parameters: Array, sides: Sides
    ) -> Iterator[tuple[Point, Array]]:
        """Each point with the gradient of its Lagrangian, while the steps can be trusted."""
        program, size, allowed = self._program, self._size, math.inf
        while True:
            multipliers = sides.multipliers()
            point = Point(unknowns, multipliers[:size], multipliers[size:])
            gradient, rows, slopes = program.first_order(unknowns, parameters, point.of_rows)
            gradient = gradient + point.of_bounds
            sides.move_to(np.concatenate([unknowns, rows]))
            yield point, gradient
            curvatures = program.curvatures(unknowns, parameters, point.of_rows)
            if (moves := self._moves(sides, gradient, slopes, curvatures)) is None:
                return
            step = sides.advance(moves) * moves[:size]
            if not (length := np.abs(step).max()) <= allowed:
                return
            unknowns, allowed = unknowns + step, _CONTRACTION * length if length > _LONG else _LONG

    def _moves(
        self, sides: Sides, gradient: Array, slopes: Array, curvatures: Array
    ) -> Array | None:
        """The step of the unknowns, and then of the rows. None without positive curvature."""
        assert self._band is not None
        size, (rows, columns) = self._size, self._slope_places
        stiffness, pulls = sides.linearize()
        right = gradient + pulls[:size] + np.bincount(columns, slopes * pulls[size:][rows], size)
        step = self._band.solve(curvatures, slopes, stiffness[size:], stiffness[:size], -right)
        if step is None:
            return None
        return np.concatenate([step, np.bincount(rows, slopes * step[columns], len(pulls) - size)])
