"""A stage block used as a numeric function: arrays in, arrays and exact derivatives out."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from operator import attrgetter
from typing import Any, Literal, Self

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, listing
from pymamodels.errors import SolveError
from pymamodels.modeling.process import Process
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.levels import Levels, without_drifts
from pymamodels.stages.square import SquareSystem
from pymamodels.stages.stage import InstantStage, Ports, SampleStage, Stage, SteadyStage

Result = Literal["states", "algebraics", "outputs", "signals", "limited", "drifts", "cost"]
Known = Literal["start", "inputs", "disturbances", "parameters", "state_offsets", "output_offsets"]

QUICK = 7
"""Newton's method needs more iterations than this only when it wanders, perhaps to another root."""
_SMALLEST_PATH_STEP = 1 / 256
_FIRST_MOMENT = 2.0**-12  # The share of a sample over which even a stiff process hardly moves.


@dataclass(frozen=True)
class Conditions:
    """All that a stage is given besides its start, as arrays in the process's order of names."""

    inputs: Array
    disturbances: Array
    parameters: Array
    state_offsets: Array
    output_offsets: Array

    @classmethod
    def nominal(cls, process: Process) -> Self:
        """The values in the user's model, with no offsets."""
        return cls(
            process.initial_inputs,
            process.initial_disturbances,
            process.parameter_values,
            np.zeros(len(process.state_names)),
            np.zeros(len(process.output_names)),
        )


_fields_of = attrgetter(*(each.name for each in fields(Conditions)))


class Response:
    """A solved stage: the values at its end, and its mean rate of `cost`.

    `signals` are the `outputs` without their delays.
    `variables` fits `Stage.load` of any stage of the same form. At a rest with integrating levels,
    `drifts` says how far each would move in a sample if it were not held.
    """

    def __init__(self, stage: "NumericStage", solution: Array, knowns: Array) -> None:
        self._stage, self.solution, self.knowns = stage, solution, knowns
        self.variables = solution[: len(stage.stage.variables)]
        results = stage.system.results(solution, knowns)
        if not np.isfinite(results).all():
            pairs = zip(stage.result_names, results, strict=True)
            names = listing(dict.fromkeys(name for name, value in pairs if not np.isfinite(value)))
            raise SolveError(f"In {stage.block.name}, {names} is not a number.")
        self.states: Array = results[stage.rows["states"]]
        self.algebraics: Array = results[stage.rows["algebraics"]]
        self.outputs: Array = results[stage.rows["outputs"]]
        self.signals: Array = results[stage.rows["signals"]]
        self.limited: Array = results[stage.rows["limited"]]
        self.drifts: Array = results[stage.rows["drifts"]]
        self.cost = float(results[-1])

    @cached_property
    def _sensitivity(self) -> Array:
        return self._stage.system.sensitivity(self.solution, self.knowns)

    def derivative(self, of: Result, by: Known) -> Array:
        """An exact Jacobian. At steady state, outputs by inputs is Vaccari (2021), equation 31."""
        return self._sensitivity[self._stage.rows[of], self._stage.columns[by]]


class NumericStage:
    """One stage block with its ports fixed, compiled once and solved many times.

    A steady stage with `levels` holds them where `start` has them, and finds their drifts.
    """

    def __init__(
        self,
        process: Process,
        form: Literal["sample", "steady", "instant"],
        collocation: Collocation,
        solver: Any,
        levels: Levels | None = None,
    ) -> None:
        self.process = process
        self.block = pyo.ConcreteModel(name=f"{form}_stage")
        known = self._add_knowns()
        self.block.drift = pyo.Var(list(levels.drifting if levels else ()), initialize=0.0)
        drifts = dict(self.block.drift.items())
        offsets = without_drifts(known["state_offsets"], drifts)
        ports = Ports(**known | {"state_offsets": offsets}, sample_time=self.block.duration)
        self.stage = stage = self._add_stage(form, ports, collocation)
        if levels:
            distances = levels.distances(stage.end, ports.start)
            self.block.held = pyo.Constraint(
                range(len(levels)), rule=lambda _, k: (distances[k], 0)
            )
        self.block.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self.block.scaling_factor.update(stage.scaling_factors())
        results = {
            "states": stage.end,
            "algebraics": stage.points[-1].algebraics,
            "outputs": stage.outputs,
            "signals": stage.signals if process.equations.undelayed else {},
            "limited": stage.limited,
            "drifts": drifts,
            "cost": {"cost": stage.cost},
        }
        self.result_names = [name for group in results.values() for name in group]
        self.result_names[-1] = process.economics or "cost"
        self.rows, self.columns = _slices(results), _slices(known)
        if not process.equations.undelayed:
            self.rows["signals"] = self.rows["outputs"]
        self.system = SquareSystem(
            self.block,
            [*stage.variables, *drifts.values()],
            [*_flatten(known), self.block.duration],
            _flatten(results),
            np.array([process.magnitudes[name] for name in [*stage.variable_names, *drifts]]),
            solver,
            [*known["parameters"].values(), *known["disturbances"].values()],
        )
        self.guess = self.first_guess = np.append(stage.values(), np.zeros(len(drifts)))
        place = {name: index for index, name in enumerate(process.state_names)}
        places = [place.get(name, -1) for name in stage.variable_names] + [-1] * len(drifts)
        self._state_places = np.array(places, int)

    def _add_knowns(self) -> dict[str, dict[str, Any]]:
        process = self.process
        names = {
            "start": process.state_names,
            "inputs": process.input_names,
            "disturbances": process.disturbance_names,
            "parameters": process.parameter_names,
            "state_offsets": process.state_names,
            "output_offsets": process.output_names,
        }
        for port, members in names.items():
            self.block.add_component(port, pyo.Var(list(members), initialize=0.0))
        self.block.duration = pyo.Var(initialize=1.0)
        self.block.fix_all_vars()
        return {port: dict(self.block.component(port).items()) for port in names}

    def _add_stage(self, form: str, ports: Ports, collocation: Collocation) -> Stage:
        if form == "sample":
            return SampleStage(self.block, self.process, ports, self.block.duration, collocation)
        if form == "steady":
            return SteadyStage(self.block, self.process, ports, self.block.duration)
        return InstantStage(self.block, self.process, ports)

    @property
    def last_solutions(self) -> list[Array]:
        """Where the next solve starts."""
        return [self.guess]

    @last_solutions.setter
    def last_solutions(self, saved: list[Array]) -> None:
        # A simulator may resume on another grid.
        if len(saved[0]) == len(self.guess):
            self.guess = saved[0]

    def pack(self, start: Array, conditions: Conditions, duration: float) -> Array:
        """The known values in the order of the compiled block."""
        return np.concatenate([start, *_fields_of(conditions), [duration]])

    def resting_at(self, states: Array, guess: Array | None = None) -> Array:
        """`guess` or else the last solution, with the states at every point set to `states`."""
        guess = self.guess if guess is None else guess
        if not len(states):
            return guess
        return np.where(self._state_places >= 0, states[self._state_places], guess)

    def states_in(self, solution: Array) -> Array:
        """The states in a solution, with a row for each point."""
        states, own = solution[self._state_places >= 0], len(self.process.equations.rates)
        if not (registers := len(self.process.state_names) - own):
            return states.reshape(-1, own or 1)
        rows = states[:-registers].reshape(-1, own) if own else np.empty((1, 0))
        return np.hstack([rows, np.tile(states[-registers:], (len(rows), 1))])

    def newton(self, guess: Array, knowns: Array, iterations: int = 25) -> Response | None:
        solution = self.system.newton(guess, knowns, iterations)
        return None if solution is None else self.accept(solution, knowns)

    def solve_with_solver(self, guess: Array, knowns: Array) -> Response:
        return self.accept(self.system.solve_with_solver(guess, knowns), knowns)

    def solve(self, start: Array, conditions: Conditions, duration: float) -> Response:
        """Solve by Newton's method, or else by the solver. Raises `SolveError`."""
        guess, knowns = self.resting_at(start), self.pack(start, conditions, duration)
        return self.newton(guess, knowns) or self.solve_with_solver(guess, knowns)

    def follow(self, solution: Array, origin: Array, knowns: Array) -> Array | None:
        """The root at `knowns` on the branch that has `solution` at `origin`, in short steps."""
        reached, step = 0.0, 1.0
        while step >= _SMALLEST_PATH_STEP:
            share = min(1.0, reached + step)
            along = knowns if share == 1 else origin + share * (knowns - origin)
            found = self.system.newton(solution, along, QUICK)
            if found is None:
                step /= 2
            elif share == 1:
                return found
            else:
                solution, reached, step = found, share, step * 2
        return None

    def unfold(self, guess: Array, knowns: Array) -> Array | None:
        """The root that grows out of a sample's start as its duration grows from almost nothing."""
        if self.process.kind != "continuous":
            return self.system.newton(guess, knowns)

        def after(share: float) -> Array:
            # A state offset is spread over the duration, so it shrinks with it.
            shorter = knowns.copy()
            shorter[self.columns["state_offsets"]] *= share
            shorter[-1] *= share
            return shorter

        share = _FIRST_MOMENT
        found = self.system.newton(guess, after(share))
        while found is not None and share < 1:
            found = self.follow(found, after(share), after(share := 4 * share))
        return found

    def accept(self, solution: Array, knowns: Array) -> Response:
        """The response of a solution, from which the next solve then starts."""
        response = Response(self, solution, knowns)
        self.guess = solution
        return response


def _flatten(groups: Mapping[str, Mapping[str, Any]]) -> list[Any]:
    return [member for group in groups.values() for member in group.values()]


def _slices(groups: Mapping[str, Mapping[str, Any]]) -> dict[str, slice]:
    ends = np.cumsum([len(group) for group in groups.values()]).tolist()
    return {
        name: slice(end - len(group), end)
        for (name, group), end in zip(groups.items(), ends, strict=True)
    }
