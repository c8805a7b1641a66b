"""`Solving`: how a controller solves a layer, so that a failed or false solution is never used."""

import time
from contextlib import suppress
from typing import Any

from pymamodels.checks import instance, listing
from pymamodels.errors import SolveError
from pymamodels.layers.diagnosis import describe_failure
from pymamodels.layers.horizon import Horizon
from pymamodels.layers.layer import move_off_zero
from pymamodels.layers.roots import Fence, domain_fences, false_roots, fenced
from pymamodels.loop.barrier import Barrier, note_outcome
from pymamodels.loop.layered import Layered
from pymamodels.moves import FailurePolicy
from pymamodels.solver import BlockSolver
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.square import is_undefined

_MOST_FENCINGS = 3  # Behind one fence, a solver may find the next false root.
_OF_A_PLANNER = (
    "forced_options",
    "forced_warm_options",
    "looks_elsewhere",
    "is_prepared",
    "warm_options",
)


class Solving(Layered):
    """The part of `Controller` that retries, and keeps to the time limit."""

    remembered: tuple[str, ...] = ("_latest_planners",)

    def __init__(
        self, model: SampledModel, barrier: Barrier, failure_policy: FailurePolicy | None
    ) -> None:
        super().__init__(model, barrier)
        self.failure_policy = FailurePolicy() if failure_policy is None else failure_policy
        instance("failure_policy", self.failure_policy, FailurePolicy, "FailurePolicy(...)")
        self.time_limit = self.failure_policy.time_limit
        self._planners: list[BlockSolver] = []
        self._start_clock()

    def solve(self, solver: BlockSolver) -> None:
        """Solve a layer warm and then cold, on the process's own branch, or raise `SolveError`."""
        layer = solver.block
        was_warm = layer.is_warm
        self._start_solve(solver)
        if isinstance(layer, Horizon):
            layer.between.note_start()
        self._solve_on_branch(solver)
        if isinstance(layer, Horizon):
            while layer.between.wake():
                self._solve_on_branch(solver)
            self._planners += [solver] * (solver not in self._planners)
            note_outcome(solver, was_warm)
        solver.block.limit_term.insist_on_ranks(lambda: self._solve_on_branch(solver))

    @property
    def _latest_planners(self) -> dict[str, list[Any]]:
        """By attribute, each solver that `prepare` would use, and all that it would go by.

        A prepared solution is not among that. A solver that `is_prepared` has to find it again.
        """
        return {
            name: [getattr(each, attribute) for attribute in _OF_A_PLANNER]
            for name, each in self._solvers().items()
            if each in self._planners and (each.outcome is None or each.outcome.ok)
        }

    @_latest_planners.setter
    def _latest_planners(self, saved: dict[str, list[Any]]) -> None:
        self._planners = []
        for name, each in self._solvers().items():
            each.forget()
            if name in saved:
                vars(each).update(zip(_OF_A_PLANNER, saved[name], strict=True))
                self._planners.append(each)

    def _solvers(self) -> dict[str, BlockSolver]:
        return {name: each for name, each in vars(self).items() if isinstance(each, BlockSolver)}

    def _start_clock(self) -> None:
        # What was prepared for a step that failed before its plan is out of date.
        for each in self._solvers().values():
            if each.is_prepared and each not in self._planners:
                each.forget()
        self._step_started = time.perf_counter()
        self._retries: list[str] = []
        self._planners = []
        self._last_solver: BlockSolver | None = None

    def _solve_on_branch(self, solver: BlockSolver) -> None:
        layer, fences, start = solver.block, self._solve_freely_or_fenced(solver), None
        for _ in range(_MOST_FENCINGS + 1):
            if not (found := false_roots(layer)):
                return
            start, fences = start or found, fences + found
            try:
                with fenced(layer, fences):
                    layer.restart()
                    self._solve_with_retries(solver)
            except SolveError:
                break
        assert start is not None
        layer.restart()
        if any(each.is_false for each in start):
            values = listing(f"{each.name} = {each.value:.3g}" for each in start if each.is_false)
            raise SolveError(
                f"{layer.name} found only a root that the process cannot reach, with {values}."
            )
        # The process itself crosses these bounds, so they can only be soft.
        self._solve_with_retries(solver)

    def _solve_freely_or_fenced(self, solver: BlockSolver) -> list[Fence]:
        """Returns the fences that it took. Beyond a pole, a false branch may earn without end."""
        layer = solver.block
        try:
            self._solve_with_retries(solver)
        except SolveError as error:
            self._seconds_left(layer.name)  # Raises if no time is left to survey the domain.
            if self.failure_policy.retry_cold and (fences := domain_fences(layer)):
                with suppress(SolveError), fenced(layer, fences):
                    self._solve_with_retries(solver)
                    self._retries.append(f"{error} It was solved within the states' own bounds.")
                    return fences
            raise
        return []

    def _solve_with_retries(self, solver: BlockSolver) -> None:
        layer = solver.block
        was_warm, layer.is_warm = layer.is_warm, False
        if not was_warm:
            layer.initialize()
        outcome = solver.solve(warm=was_warm, time_limit=self._seconds_left(layer.name))
        if not outcome.ok and was_warm and self.failure_policy.retry_cold:
            reason = describe_failure(layer, outcome)
            self._retries.append(f"{layer.name} needed a cold start after: {reason}")
            layer.initialize()
            outcome = solver.solve(warm=False, time_limit=self._seconds_left(layer.name))
        if is_undefined(outcome) and (self.failure_policy.retry_cold or not was_warm):
            move_off_zero(layer)
            outcome = solver.solve(warm=False, time_limit=self._seconds_left(layer.name))
        if not outcome.ok:
            reason = describe_failure(layer, outcome)
            raise SolveError(f"{layer.name} could not be solved: {reason}")
        layer.is_warm = True
        self._last_solver = solver

    def _seconds_left(self, name: str) -> float | None:
        if self.time_limit is None:
            return None
        left = self.time_limit - (time.perf_counter() - self._step_started)
        if left <= 0:
            raise SolveError(f"{name} was not solved within the time limit, {self.time_limit:g} s.")
        return left
