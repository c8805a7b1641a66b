"""Find the steady state that a process really settles at, not just any root of its equations."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from pymamodels.checks import Array, by_name, listing
from pymamodels.errors import SolveError
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.domain import Domain
from pymamodels.stages.levels import Levels
from pymamodels.stages.numeric import QUICK, Conditions, NumericStage, Response

_NEGLIGIBLE = 1e-8  # As a share of a state's size.
_WASHED_OUT = 1e-3  # As such a share: all that a trace in the feed leaves of a culture.
_BALANCING_STEPS = 20
_STAYING = 1e-4  # It picks the nearest of all balanced inputs, and is too small to leave a drift.


class SteadyStates:
    """Follows one branch of steady states from call to call.

    The first is found by marching in time from the initial states, with growing implicit steps.
    Any `levels` are held where they start, and the `running` states go on from there.
    """

    def __init__(
        self, domain: Domain, solver: Any, levels: Levels, running: Collection[str] = ()
    ) -> None:
        self.domain, self.levels, self._solver = domain, levels, solver
        self.process, self.sample_time = domain.process.with_running(running), domain.sample_time
        self._stage = NumericStage(self.process, "steady", Collocation(1), solver, levels)
        self._first: Response | None = None
        self._last: Response | None = None
        self._searched: dict[bytes, Response | SolveError] = {}

    @property
    def last_solutions(self) -> list[Array]:
        """Where the next solve starts, and then the two ends of the branch, once there is one."""
        ends = [end for end in (self._first, self._last) if end]
        return [self._stage.guess, *(part for end in ends for part in (end.solution, end.knowns))]

    @last_solutions.setter
    def last_solutions(self, saved: list[Array]) -> None:
        if len(saved[0]) != len(self._stage.guess):  # The same equations, in another form.
            return
        self._stage.guess, *ends = saved
        self._first = Response(self._stage, *ends[:2]) if ends else None
        self._last = Response(self._stage, *ends[-2:]) if ends else None

    def at(self, conditions: Conditions) -> Response:
        """The steady state under `conditions`. Raises `SolveError` if none is found."""
        found = self._follow(self._last, conditions)
        # A culture that was once washed out would stay so on its own branch.
        if found is None or not self._keeps_signs(found):
            found = self._follow(self._first, conditions) or found
        if found and self._has_negative_amounts(found):
            found = self._beyond_washout(found)
        self._last = found or self.search(conditions)
        self._first = self._first or self._last
        return self._last

    def near(self, states: Array, conditions: Conditions) -> Response:
        """The steady state that Newton's method finds from `states`, which may be unstable."""
        knowns = self._stage.pack(states, conditions, self.sample_time)
        found = self._stage.newton(self._stage.resting_at(states), knowns)
        if found is None or not self.domain.contains(found.states, conditions):
            raise SolveError("There is no steady state near the present states.")
        return found

    def search(self, conditions: Conditions) -> Response:
        """The steady state that the process comes to from its start, whatever was solved before."""
        knowns = self._pack(conditions)
        # Every default asks for the same one or two, and a search that fails takes long.
        if (key := knowns.tobytes()) not in self._searched:
            self._searched = dict(list(self._searched.items())[-1:])
            try:
                self._searched[key] = self._search(conditions, knowns)
            except SolveError as error:
                inputs = by_name(self.process.input_names, conditions.inputs)
                message = f"No steady state was found at the inputs {inputs}. {error}"
                self._searched[key] = SolveError(message)
        if isinstance(found := self._searched[key], SolveError):
            raise SolveError(str(found))
        return found

    def drifting(self, rest: Response) -> list[str]:
        """The levels that would leave `rest` if they were not held."""
        pairs = zip(self.levels.drifting, rest.drifts / self._drift_sizes, strict=True)
        return [name for name, drift in pairs if abs(drift) > _NEGLIGIBLE]

    def balanced(self, conditions: Conditions) -> tuple[Conditions, Response]:
        """The nearest inputs at which no level drifts, and the steady state there."""
        process, ranges = self.process, self.process.input_ranges
        for _ in range(_BALANCING_STEPS):
            rest, inputs = self.at(conditions), conditions.inputs
            if not self.levels:
                return conditions, rest
            effects = rest.derivative("drifts", "inputs") * ranges / self._drift_sizes[:, None]
            room = (np.array([process.input_lower, process.input_upper]) - inputs) / ranges
            if not np.isfinite(effects).all():
                break
            if not self.drifting(rest):
                if _moves_one_way(effects, room):
                    break
                return conditions, rest
            size = max(np.abs(effects).max(), _NEGLIGIBLE)
            rows = np.vstack([effects / size, _STAYING * np.eye(len(inputs))])
            wanted = np.append(-rest.drifts / self._drift_sizes / size, np.zeros(len(inputs)))
            step = lsq_linear(rows, wanted, (room[0] - 1e-14, room[1] + 1e-14), method="bvls").x
            conditions = replace(conditions, inputs=inputs + step * ranges)
        raise SolveError(f"No inputs within their bounds balance {listing(self.levels.drifting)}.")

    def march(self, conditions: Conditions) -> Response:
        """Where ever longer implicit Euler steps take the process from its start."""
        euler, duration = self._euler, self.sample_time / 8
        response = euler.solve(self.process.initial_states, conditions, duration)
        for _ in range(100 if self.process.kind == "continuous" else 2000):
            states = response.states
            knowns = euler.pack(states, conditions, duration)
            following = euler.newton(euler.resting_at(states, response.solution), knowns, QUICK)
            if following and not self.domain.contains(following.states, conditions):
                following = None
            if following and np.allclose(following.states, states, rtol=1e-6, atol=0):
                break
            response = following or response
            duration = min(duration * (1.5 if following else 0.25), 1e9 * self.sample_time)
        return response

    @cached_property
    def _euler(self) -> NumericStage:
        return NumericStage(self.process, "sample", Collocation(1), self._solver, self.levels)

    @cached_property
    def _drift_sizes(self) -> Array:
        return np.array([self.process.magnitudes[name] for name in self.levels.drifting], float)

    def _pack(self, conditions: Conditions) -> Array:
        return self._stage.pack(self.process.initial_states, conditions, self.sample_time)

    @cached_property
    def _sizes(self) -> Array:
        return np.array([self.process.magnitudes[n] for n in self._stage.stage.variable_names])

    @cached_property
    def _bounds(self) -> Array:
        """Of the variables in the user's model: lower ones in one row, upper ones in another."""
        names = self._stage.stage.variable_names
        return np.array([self.process.variable_bounds[n] for n in names], float).reshape(-1, 2).T

    def _keeps_signs(self, found: Response) -> bool:
        """Those of the states. A model without any has its amounts among the other variables."""
        first, rounding = (self._first or found).variables, _NEGLIGIBLE * self._sizes
        is_kept = (found.variables * np.sign(first) > rounding) | (abs(first) <= rounding)
        states = len(found.states)
        return bool((is_kept[:states] if states else is_kept[self._bounds[0] >= 0]).all())

    def _has_negative_amounts(self, found: Response) -> bool:
        is_negative = found.variables < -_NEGLIGIBLE * self._sizes
        return not len(found.states) and bool(is_negative[self._bounds[0] >= 0].any())

    def _follow(self, last: Response | None, conditions: Conditions) -> Response | None:
        knowns = self._pack(conditions)
        if last is None or np.array_equal(last.knowns, knowns):
            return last
        if (solution := self._stage.follow(last.solution, last.knowns, knowns)) is None:
            return None
        found = self._stage.accept(solution, knowns)
        return found if self.domain.contains(found.states, conditions) else None

    def _beyond_washout(self, found: Response) -> Response:
        """Where an amount passes zero its branch may meet another, on which it stays at zero. If
        there is none, the bound is only a limit, and the process does cross it.
        """
        floors = np.where(self._bounds[0] >= 0, 0.0, -np.inf)
        guess, bounds = (
            np.maximum(found.solution, floors),
            np.array([floors, np.full_like(floors, np.inf)]),
        )
        with suppress(SolveError):
            other = self._solve_within_bounds(guess, found.knowns, bounds)
            is_gone = np.abs(other.variables) <= _WASHED_OUT * self._sizes
            if (is_gone & (found.variables < floors)).any():
                return other
        return self._stage.accept(found.solution, found.knowns)

    def _search(self, conditions: Conditions, knowns: Array) -> Response:
        stage = self._stage

        def if_true(root: Response | None) -> Response | None:
            return root if root and self.domain.contains(root.states, conditions) else None

        guess = stage.resting_at(self.process.initial_states)
        found = if_true(stage.newton(guess, knowns, QUICK))
        if found and self._is_close(found.variables, guess):
            return found
        with suppress(SolveError):
            if self.process.state_names:
                marched = self.march(conditions)
                guess = np.concatenate([marched.states, marched.algebraics, 0 * marched.drifts])
            found = if_true(stage.newton(guess, knowns)) or found
        if found and (self.process.state_names or self._is_within_bounds(found)):
            return found
        try:
            found = if_true(self._solve_within_bounds(guess, knowns, self._bounds)) or found
        except SolveError:
            if not found:
                raise
        if not found:
            raise SolveError("Its equations have only a root that the process cannot reach.")
        return found

    def _is_close(self, variables: Array, guess: Array) -> bool:
        rounding = _NEGLIGIBLE * self._sizes
        return bool(np.allclose(variables, guess[: len(variables)], rtol=0.1, atol=rounding))

    def _is_within_bounds(self, response: Response) -> bool:
        excess = response.variables - np.clip(response.variables, *self._bounds)
        return bool((np.abs(excess) <= _NEGLIGIBLE * self._sizes).all())

    def _solve_within_bounds(self, guess: Array, knowns: Array, bounds: Array) -> Response:
        for variable, pair in zip(self._stage.stage.variables, bounds.T.tolist(), strict=True):
            variable.bounds = tuple(pair)
        return self._stage.solve_with_solver(guess, knowns)


def _moves_one_way(effects: Array, room: Array) -> bool:
    """Whether some level can only fill or only drain, as that of a fed batch does."""
    reach = effects[:, None] * np.clip(room, -1, 1)
    up, down = reach.max(axis=1).sum(axis=1), -reach.min(axis=1).sum(axis=1)
    return bool(((np.minimum(up, down) < _NEGLIGIBLE) & (up + down > 2 * _NEGLIGIBLE)).any())
