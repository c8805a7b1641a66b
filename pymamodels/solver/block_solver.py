"""`BlockSolver`: the one door through which every layer is solved."""

import copy
import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import not_negative
from pymamodels.solver.foreign import find_solver, own_options, solve_foreign
from pymamodels.solver.interfaces import interface_of
from pymamodels.solver.ipopt import in_one_spelling
from pymamodels.solver.minimizer import ELSEWHERE
from pymamodels.solver.outcome import SolveOutcome
from pymamodels.solver.plugin import NAME, IpoptCasadi, LegacyIpoptCasadi
from pymamodels.solver.solution import CORRECTED, SOLVED, Iterate
from pymamodels.solver.survey import Surveyor
from pymamodels.solver.trial import try_once
from pymamodels.storage.blocks import note_built

_OPTIONS = {"tol": 1e-8, "acceptable_constr_viol_tol": 1e-6, "max_iter": 1000}
_IN_PROCESS = {"mumps_permuting_scaling": 0, "min_refinement_steps": 0}
_WARM = {"max_iter": 300}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
_FROM_VALUES = {
    **dict.fromkeys(_PUSHES, 1e-9),
    "mu_init": 1e-7,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 0.0,
}
_FROM_MULTIPLIERS = {
    **{f"warm_start_{push}": 1e-8 for push in (*_PUSHES, "mult_bound_push")},
    "mu_init": 1e-9,
    "warm_start_init_point": "yes",
}
_SUFFIXES = {
    "dual": pyo.Suffix.IMPORT_EXPORT,
    "ipopt_zL_out": pyo.Suffix.IMPORT,
    "ipopt_zU_out": pyo.Suffix.IMPORT,
    "ipopt_zL_in": pyo.Suffix.EXPORT,
    "ipopt_zU_in": pyo.Suffix.EXPORT,
}


class BlockSolver:
    """Solves one block again and again, with any Pyomo solver.

    Args:
        block: A model or a block of one.
        solver: A `SolverFactory` name, or a solver object of either API with its own options.
        options: IPOPT options for every solve. The solver object's own go before them.
        warm_options: IPOPT options for warm solves. They go before all others.

    A solver that does not follow IPOPT's options gets neither set. One that cannot solve a tiny
    problem of the block's kind raises `InputError` here.

    A controller sets `forced_options` and `forced_warm_options` on top of them, for its barrier.
    `outcome` is that of the latest solve. With `looks_elsewhere`, the next warm solve in process
    tries for another local minimum too, and keeps the better one.

    All that a warm start uses is kept in the block. An external solver finds the multipliers in
    suffixes. The in-process one uses the array `block.multipliers` if the block has one, as every
    layer does, because that is much faster.
    """

    def __init__(
        self,
        block: Any,
        solver: Any = NAME,
        *,
        options: Mapping[str, Any] | None = None,
        warm_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.block, self.solver = block, find_solver(solver)
        self.forced_options: dict[str, Any] = {}
        self.forced_warm_options: dict[str, Any] = {}
        self._iterate: Iterate | None = None
        self._surveyor, self.is_prepared = Surveyor(), False
        self.looks_elsewhere = False
        self.outcome: SolveOutcome | None = None
        self.options, self.warm_options = dict(options or {}), dict(warm_options or {})
        if not self._is_in_process or own_options(self.solver):
            try_once(solver, self.solver, block, self._solve_trial)
        note_built(block)  # So that a checkpoint can tell what was set on it during a run.

    @property
    def is_ipopt(self) -> bool:
        """Whether the solver is IPOPT itself, and not just one that takes its common options."""
        return self._is_in_process or interface_of(self.solver).is_ipopt

    def solve(self, *, warm: bool = True, time_limit: float | None = None) -> SolveOutcome:
        """Solve from the block's values, which change only if the solve succeeds.

        Args:
            warm: Whether those values are near the solution.
            time_limit: In seconds of wall time.
        """
        if time_limit is not None:
            time_limit = not_negative("time_limit", time_limit)
        if self._is_in_process:
            self.outcome = (warm and self._correct()) or self._solve_in_process(warm, time_limit)
        else:
            self.outcome = self._solve_foreign(warm, time_limit)
        return self.outcome

    def sensitivities(self) -> dict[int, float]:
        """From the latest solve: the objective's slope by the side of each constraint and by the
        bound of each variable, under their `id`. It is empty if the solver gives no multipliers.
        """
        if (iterate := self._iterate) is not None:
            members = map(id, [*iterate.variables, *iterate.constraints])
            return dict(zip(members, iterate.multipliers.tolist(), strict=True))
        slopes: dict[int, float] = defaultdict(float)
        for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
            for member, value in (self.block.component(name) or {}).items():
                slopes[id(member)] += value
        return slopes

    def _correct(self) -> SolveOutcome | None:
        started, is_prepared, self.is_prepared = time.perf_counter(), self.is_prepared, False
        solution = self.solver.translation(self.block).correct() if is_prepared else None
        if solution is None:
            return None
        self._iterate, self.looks_elsewhere = solution.iterate, False
        solution.iterate.load_values()
        self.block.multipliers = solution.iterate.multipliers
        seconds = time.perf_counter() - started
        return SolveOutcome(True, CORRECTED, 0, seconds, (), True, solution.iterate.objective)

    def _solve_foreign(self, warm: bool, time_limit: float | None) -> SolveOutcome:
        interface, options = interface_of(self.solver), {}
        if interface.takes_ipopt_options:
            for name, direction in _SUFFIXES.items():
                if self.block.component(name) is None:
                    self.block.add_component(name, pyo.Suffix(direction=direction))
            has_multipliers = warm and interface.takes_multipliers and self._pass_on_multipliers()
            options = self._ipopt_options(warm, has_multipliers)
            if interface.leaves_scaling_to_ipopt and self.block.component("scaling_factor"):
                options.setdefault("nlp_scaling_method", "user-scaling")
        return solve_foreign(self.solver, self.block, options, time_limit)

    def prepare(self, look_ahead: Callable[[], None], time_limit: float | None = None) -> None:
        """Solve for the values that `look_ahead` sets, so that the next warm solve need only
        correct that solution. The block is left as it is. Only the in-process solver does anything.
        """
        if self._is_in_process and (self.outcome is None or self.outcome.ok):
            looks_elsewhere = self.looks_elsewhere
            with self.solver.translation(self.block).preparing(self._surveyor.survey(self.block)):
                look_ahead()
                is_solved = self._solve_in_process(True, time_limit, loads=False).ok
            self.looks_elsewhere = looks_elsewhere
            self.is_prepared = is_solved and hasattr(self.block, "multipliers")

    @property
    def has_lost_preparation(self) -> bool:
        """Whether it `is_prepared` only by a checkpoint, which keeps no prepared solution."""
        is_expected = self.is_prepared and self._is_in_process
        return is_expected and not self.solver.translation(self.block).is_prepared

    def forget(self) -> None:
        """Drop the latest `outcome`, and a solution that was prepared."""
        self.outcome, self.is_prepared = None, False
        if self._is_in_process:
            self.solver.translation(self.block).forget()

    @property
    def _is_in_process(self) -> bool:
        is_ours = type(self.solver) in (IpoptCasadi, LegacyIpoptCasadi)
        return is_ours and "solve" not in vars(self.solver)

    def _solve_trial(self, problem: Any, time_limit: float) -> SolveOutcome:
        trial = copy.copy(self)
        trial.block, trial.options = problem, {}
        return trial.solve(warm=False, time_limit=time_limit)

    def _solve_in_process(
        self, warm: bool, time_limit: float | None, loads: bool = True
    ) -> SolveOutcome:
        started, config = time.perf_counter(), self.solver.config
        survey, kept = self._surveyor.survey(self.block), getattr(self.block, "multipliers", None)
        given = kept if isinstance(kept, np.ndarray) and len(kept) else None
        has_multipliers = given is not None or (warm and self._pass_on_multipliers())
        options = _IN_PROCESS | self._ipopt_options(warm, has_multipliers)
        limits = [
            _rounded_down(limit) for limit in (time_limit, config.time_limit) if limit is not None
        ]
        if warm and self.looks_elsewhere:
            options[ELSEWHERE], self.looks_elsewhere = True, False
        solution, _ = self.solver.run(
            self.block, survey, options, min(limits, default=None), config.tee, given
        )
        ok = solution.termination is SOLVED
        if ok and loads:
            self._iterate = solution.iterate
            solution.iterate.load_values()
            solution.iterate.load_suffixes(survey.suffixes)
            if isinstance(kept, np.ndarray):
                self.block.multipliers = solution.iterate.multipliers
        seconds = time.perf_counter() - started
        counts = solution.iterations, seconds, solution.violations
        found = solution.message == CORRECTED, solution.iterate.objective if ok else math.nan
        return SolveOutcome(ok, solution.message, *counts, *found)

    def _ipopt_options(self, warm: bool, has_multipliers: bool) -> dict[str, Any]:
        given = self.options, own_options(self.solver), self.warm_options
        usual, own, when_warm = map(in_one_spelling, given) if self._is_in_process else given
        chosen = usual | self.forced_options | own
        if not warm:
            return _OPTIONS | chosen
        start = _FROM_MULTIPLIERS if has_multipliers else _FROM_VALUES
        return _OPTIONS | _WARM | start | chosen | when_warm | self.forced_warm_options

    def _pass_on_multipliers(self) -> bool:
        """Make the last solve's multipliers the next one's start, if the block has them."""
        suffixes = {name: self.block.component(name) for name in _SUFFIXES}
        if not all(isinstance(suffix, pyo.Suffix) for suffix in suffixes.values()):
            return False
        for side in ("L", "U"):
            suffixes[f"ipopt_z{side}_in"].clear()
            suffixes[f"ipopt_z{side}_in"].update(suffixes[f"ipopt_z{side}_out"])
        return len(suffixes["dual"]) > 0


def _rounded_down(seconds: float) -> float:
    """Each new time limit sets IPOPT up again, so limits within 5% of each other become one."""
    return float(1.05 ** math.floor(math.log(seconds, 1.05))) if 0 < seconds < math.inf else seconds
