"""Minimize one program: by Newton's method where that suffices, and else by IPOPT."""

import time
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymamodels.errors import InputError
from pymamodels.solver.buffered import BufferedFunction
from pymamodels.solver.ipopt import interruptible, ipopt_options, make_ipopt
from pymamodels.solver.newton import Newton, can_stand_in
from pymamodels.solver.program import Data, Point, Program
from pymamodels.solver.solution import SOLVED, ending

ELSEWHERE = "look_elsewhere"
"""An option that is not IPOPT's: solve once more from a large barrier, and keep the better."""
# Such a barrier smooths over the minima that limits make. Its solve takes about 20 iterations.
_AWAY_FROM_LIMITS: dict[str, Any] = {
    "warm_start_init_point": "no",
    "mu_init": 1.0,
    "barrier_tol_factor": 0.5,  # With its default of 10, IPOPT may lower the barrier at once.
    "bound_push": 1e-2,
    "slack_bound_push": 1e-2,
}
_MOST_ELSEWHERE = 50
_WORTH_A_CHANGE = 1e-3  # A share of the objective. With less, it is likely the same minimum.
_MOST_OPTION_SETS = 5


class Attempt(NamedTuple):
    """How a minimization ended. `status` is in IPOPT's words."""

    status: str
    iterations: int
    point: Point

    @property
    def is_solved(self) -> bool:
        return ending(self.status)[0] is SOLVED


class Minimizer:
    """Keeps what the methods have set up for `program`."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._solvers: dict[str, BufferedFunction] = {}

    def run(self, options: Mapping[str, Any], data: Data, start: Point, is_near: bool) -> Attempt:
        """`is_near` says that `start` comes from the solution of a similar problem."""
        options, started = dict(options), time.perf_counter()
        looks_elsewhere = options.pop(ELSEWHERE, False)
        found = self._by_newton(options, data, start) if is_near else None
        found = found or self._by_ipopt(options, data, start)
        if looks_elsewhere and found.is_solved:
            return self._better_than(found, options, data, time.perf_counter() - started)
        return found

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self._program)

    def _by_newton(self, options: dict[str, Any], data: Data, start: Point) -> Attempt | None:
        with np.errstate(all="ignore"):
            found = self._newton.solve(data, start, options) if can_stand_in(options) else None
        return None if found is None else Attempt("Solve_Succeeded", *found)

    def _by_ipopt(self, options: dict[str, Any], data: Data, start: Point) -> Attempt:
        solver = self._solver(options)
        with interruptible():
            found = solver(start.unknowns, data.parameters, *data.bounds, *data.limits, *start[1:])
        statistics = solver.statistics()
        if (status := statistics["return_status"]) == "Invalid_Option":
            given = ipopt_options(options)
            raise InputError(f"IPOPT cannot run with the options {given}. Check its manual.")
        count = len(statistics.get("iterations", {}).get("obj", [])) and statistics["iter_count"]
        return Attempt(status, count, Point(found[0].copy(), found[3].copy(), found[4].copy()))

    def _solver(self, options: dict[str, Any]) -> BufferedFunction:
        key = repr(options)
        solver = self._solvers.pop(key, None) or make_ipopt(self._program, ipopt_options(options))
        self._solvers[key] = solver
        if len(self._solvers) > _MOST_OPTION_SETS:
            del self._solvers[next(iter(self._solvers))]
        return solver

    def _better_than(
        self, first: Attempt, options: dict[str, Any], data: Data, seconds: float
    ) -> Attempt:
        """The minimum that a large barrier leads to from `first`, if it is lower. Else `first`."""
        options = options | _AWAY_FROM_LIMITS
        options["max_iter"] = min(float(options["max_iter"]), _MOST_ELSEWHERE)
        if limit := options.get("max_wall_time"):
            options["max_wall_time"] = half = float(limit) / 2
            if seconds > half:
                return first
        other, program = self._by_ipopt(options, data, first.point), self._program
        before, after = (
            program.scaling.objective * program.objective(each.point.unknowns, data.parameters)
            for each in (first, other)
        )
        is_lower = after < before - _WORTH_A_CHANGE * max(abs(before), 1.0)
        return first._replace(point=other.point) if other.is_solved and is_lower else first
