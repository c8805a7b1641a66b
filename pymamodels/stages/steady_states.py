"""Find the steady state that a process really settles at, not just any root of its equations."""

from contextlib import suppress
from typing import Any

import numpy as np

from pymamodels.checks import Array, by_name
from pymamodels.errors import SolveError
from pymamodels.modeling.process import Process
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.numeric import Conditions, NumericStage, Response

# Newton's method needs more iterations than this only when it wanders, perhaps to another root.
_QUICK = 7
_SMALLEST_PATH_STEP = 1 / 256


class SteadyStates:
    """Follows one branch of steady states from call to call.

    The first is found by marching in time from the initial states, with growing implicit steps.
    """

    def __init__(self, process: Process, sample_time: float, solver: Any) -> None:
        self.process, self.sample_time, self._solver = process, sample_time, solver
        self._stage = NumericStage(process, "steady", Collocation(1), solver)
        self._first: Response | None = None
        self._last: Response | None = None

    @property
    def last_solutions(self) -> list[Array]:
        """Where the next solve starts, and then the two ends of the branch, once there is one."""
        ends = [end for end in (self._first, self._last) if end]
        return [self._stage.guess, *(part for end in ends for part in (end.variables, end.knowns))]

    @last_solutions.setter
    def last_solutions(self, saved: list[Array]) -> None:
        if len(saved[0]) != len(self._stage.guess):  # The same equations, in another form.
            return
        self._stage.guess, *ends = saved
        self._first = Response(self._stage, *ends[:2]) if ends else None
        self._last = Response(self._stage, *ends[-2:]) if ends else None

    def at(self, conditions: Conditions) -> Response:
        """The steady state under `conditions`. Raises `SolveError` if none is found."""
        knowns = self._stage.pack(self.process.initial_states, conditions, self.sample_time)
        found = None if self._last is None else self._follow(self._last, knowns)
        self._last = self._on_the_first_branch(found or self._search(conditions, knowns))
        return self._last

    def near(self, states: Array, conditions: Conditions) -> Response:
        """The steady state that Newton's method finds from `states`, which may be unstable."""
        knowns = self._stage.pack(states, conditions, self.sample_time)
        if (found := self._stage.newton(self._stage.resting_at(states), knowns)) is None:
            raise SolveError("There is no steady state near the present states.")
        return found

    def _on_the_first_branch(self, found: Response) -> Response:
        """One wild estimate can lead to a root with negative concentrations, which would then be
        followed for ever. So a change of sign stands only if the first root leads to one too.
        """
        first = self._first = self._first or found

        def keeps_signs(response: Response) -> bool:
            return bool((response.states * first.states >= 0).all())

        if found is self._last or keeps_signs(found):
            return found
        direct = self._follow(first, found.knowns)
        return direct if direct and keeps_signs(direct) else found

    def _follow(self, last: Response, knowns: Array) -> Response | None:
        origin, reached, step = last.knowns, 0.0, 1.0
        if np.array_equal(origin, knowns):
            return last
        while step >= _SMALLEST_PATH_STEP:
            share = min(1.0, reached + step)
            along = knowns if share == 1 else origin + share * (knowns - origin)
            found = self._stage.newton(last.variables, along, _QUICK)
            if found is None:
                step /= 2
            elif share == 1:
                return found
            else:
                last, reached, step = found, share, step * 2
        return None

    def _search(self, conditions: Conditions, knowns: Array) -> Response:
        stage = self._stage
        guess = stage.resting_at(self.process.initial_states)
        found = stage.newton(guess, knowns, _QUICK)
        if found and self._is_close(found.variables, guess):
            return found
        with suppress(SolveError):
            if self.process.state_names:
                marched = self._march(conditions)
                guess = np.concatenate([marched.states, marched.algebraics])
            found = stage.newton(guess, knowns) or found
        if found and (self.process.state_names or self._is_within_bounds(found)):
            return found
        try:
            return self._solve_within_bounds(guess, knowns)
        except SolveError as error:
            if found:
                return found
            inputs = by_name(self.process.input_names, conditions.inputs)
            raise SolveError(f"No steady state was found at the inputs {inputs}. {error}") from None

    def _is_close(self, solution: Array, guess: Array) -> bool:
        return bool(np.allclose(solution, guess, rtol=0.1, atol=0))

    def _is_within_bounds(self, response: Response) -> bool:
        bounds = (self.process.variable_bounds[name] for name in self._stage.stage.variable_names)
        pairs = zip(bounds, response.variables, strict=True)
        return all(lower <= value <= upper for (lower, upper), value in pairs)

    def _solve_within_bounds(self, guess: Array, knowns: Array) -> Response:
        stage = self._stage.stage
        for name, variable in zip(stage.variable_names, stage.variables, strict=True):
            variable.bounds = self.process.variable_bounds[name]
        return self._stage.solve_with_solver(guess, knowns)

    def _march(self, conditions: Conditions) -> Response:
        euler = NumericStage(self.process, "sample", Collocation(1), self._solver)
        duration = self.sample_time / 8
        response = euler.solve(self.process.initial_states, conditions, duration)
        for _ in range(100 if self.process.kind == "continuous" else 2000):
            states = response.states
            knowns = euler.pack(states, conditions, duration)
            following = euler.newton(euler.resting_at(states), knowns, _QUICK)
            if following and np.allclose(following.states, states, rtol=1e-6, atol=0):
                break
            response = following or response
            duration = min(duration * (1.5 if following else 0.25), 1e9 * self.sample_time)
        return response
