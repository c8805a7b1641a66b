"""`Dynamics`: a process at a sample time, as numeric functions with exact derivatives."""

from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymamodels.checks import Array, Mask, by_name, instance, listing, positive
from pymamodels.errors import InputError, SolveError
from pymamodels.modeling.process import Process, check_process
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.domain import Domain
from pymamodels.stages.levels import Levels
from pymamodels.stages.numeric import Conditions, NumericStage, Response
from pymamodels.stages.running import dependence_of, find_running, running_outputs
from pymamodels.stages.steady_states import SteadyStates

DEFAULT_SOLVER = "ipopt_casadi"
_PARTS = {"sample": "sample_stage", "instant": "instant_stage", "steady": "_steady_states"}
# The way from the initial inputs to mid-range at which a shut flow is open and little else differs.
_OPENED = 0.07


class Dynamics:
    """The part of `SampledModel` that solves the process's equations."""

    remembered = ("_last_solutions",)

    def __init__(
        self,
        process: Process,
        sample_time: float | None = None,
        *,
        collocation: Collocation | None = None,
        solver: Any = DEFAULT_SOLVER,
        aims: Collection[int] = (),
        may_be_batch: bool = False,
    ) -> None:
        check_process(process)
        if sample_time is None and process.kind == "continuous":
            raise InputError("sample_time: a continuous model needs one. Pass sample_time=.")
        self.sample_time = positive("sample_time", 1.0 if sample_time is None else sample_time)
        self.collocation = Collocation() if collocation is None else collocation
        instance("collocation", self.collocation, Collocation, "Collocation(degree, elements)")
        self.solver, self.process = solver, process.sampled(self.sample_time)
        self._foreseen: Response | None = None
        self.nominal = Conditions.nominal(self.process)
        self.domain = Domain(self.process, self.sample_time, lambda: self.instant_stage)
        running = find_running(self.domain, solver, aims, may_be_batch)
        self.process = self.process.with_running(running)
        self.is_running = np.isin(self.process.state_names, self.process.running)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # It holds only compiled functions and starting guesses, so a cloned layer can share it.
        return self

    def conditions(self, **changes: Array) -> Conditions:
        """The nominal conditions, with the given fields of `Conditions` replaced."""
        return Conditions(**vars(self.nominal) | changes)

    def middle(self) -> Conditions:
        """The nominal conditions, with each bounded input in the middle of its range."""
        process = self.process
        bounded = np.isfinite(process.input_upper - process.input_lower)
        middle = process.input_lower + process.input_ranges / 2
        return self.conditions(inputs=np.where(bounded, middle, process.initial_inputs))

    @cached_property
    def stepped(self) -> Conditions:
        """`middle`, but with any levels in balance: no plan empties a drum and runs on."""
        with suppress(SolveError):
            if self.levels.movable:
                return self.balanced(self.middle())[0]
        return self.middle()

    def advance(self, states: Array, conditions: Conditions) -> Response:
        """The end of one sample that starts at `states`."""
        stage = self.sample_stage
        knowns, foreseen = stage.pack(states, conditions, self.sample_time), self._foreseen
        if foreseen is not None and np.array_equal(foreseen.knowns, knowns):
            return foreseen
        found = stage.system.newton(guess := stage.resting_at(states), knowns)
        if found is None or not self.domain.contains(stage.states_in(found), conditions):
            unfolded = stage.unfold(guess, knowns)
            found = found if unfolded is None else unfolded
        if found is None:
            return stage.solve_with_solver(guess, knowns)
        return stage.accept(found, knowns)

    def foresee(self, states: Array, conditions: Conditions) -> Response:
        """As `advance`, which then has this answer ready."""
        self._foreseen = self.advance(states, conditions)
        return self._foreseen

    def observe(self, states: Array, conditions: Conditions) -> Response:
        """The outputs and the rate of cost at `states`."""
        return self.instant_stage.solve(states, conditions, self.sample_time)

    def continued(self, states: Array, conditions: Conditions) -> Response:
        """As `observe`, on the branch of the algebraic roots on which the process starts."""
        stage, start = self.instant_stage, self._first_instant
        knowns = stage.pack(states, conditions, self.sample_time)
        if (found := stage.follow(start.solution, start.knowns, knowns)) is None:
            raise SolveError("The algebraic variables cannot be followed to these states.")
        return Response(stage, found, knowns)

    def steady(self, conditions: Conditions, near: Array | None = None) -> Response:
        """The steady state that the process settles at, or else the one `near` some states."""
        rest = self.rest(conditions, near)
        if drifting := self._steady_states.drifting(rest):
            inputs = by_name(self.process.input_names, conditions.inputs)
            raise SolveError(
                f"No steady state was found at the inputs {inputs}. They leave {listing(drifting)} "
                "out of balance."
            )
        return rest

    def rest(self, conditions: Conditions, near: Array | None = None) -> Response:
        """As `steady`, with any `levels` held where `near` or else the start has them."""
        if near is None:
            return self._steady_states.at(conditions)
        return self._steady_states.near(near, conditions)

    def balanced(self, conditions: Conditions) -> tuple[Conditions, Response]:
        """The nearest inputs at which no level drifts, and the steady state there."""
        return self._steady_states.balanced(conditions)

    def initial_states(self, conditions: Conditions) -> Array:
        """Where the process starts under `conditions`."""
        process, states = self.process, self.process.initial_states
        if process.starts_steady:
            states = np.where(self.is_running, states, self.rest(conditions).states)
        return self.with_constant_past(states, conditions)

    def with_constant_past(self, states: Array, conditions: Conditions) -> Array:
        """`states`, with every delay's line filled with the present value of its signal."""
        process, registers = self.process, self.process.equations.registers
        if not registers:
            return states
        own = states[: len(states) - len(registers)]
        now = by_name(process.output_names, np.zeros(len(process.output_names)))
        now |= by_name(process.input_names, conditions.inputs)
        now |= by_name(process.disturbance_names, conditions.disturbances)
        if process.equations.undelayed:
            felt = np.append(own, [now[name] for name in registers.values()])
            plain = self.conditions(
                inputs=conditions.inputs,
                disturbances=conditions.disturbances,
                parameters=conditions.parameters,
            )
            now |= by_name(process.output_names, self.observe(felt, plain).signals)
        return np.append(own, [now[name] for name in registers.values()])

    @cached_property
    def running_outputs(self) -> Mask:
        """For each output, whether it is a total or a clock."""
        return running_outputs(self.process)

    @cached_property
    def reads_totals(self) -> bool:
        """Whether the economics or a limit depends on a total or a clock."""
        equations = self.process.equations
        return self._depend_on_totals(equations.cost, *equations.limited.values())

    @cached_property
    def ages(self) -> bool:
        """Whether the economics do, so that the optimum changes as they run on."""
        return self._depend_on_totals(self.process.equations.cost)

    def _depend_on_totals(self, *nodes: int) -> bool:
        running = [self.process.equations.states[name] for name in self.process.running]
        return bool(running) and not dependence_of(self.process).ever(*nodes).isdisjoint(running)

    @cached_property
    def steered_states(self) -> tuple[str, ...]:
        """The states that a plan is to bring to their targets.

        The others run on, or only hold what has had its effect on the process already.
        """
        equations, idle = self.process.equations, set(self.process.running)
        for name, line in equations.lines.items():
            is_read = name in equations.undelayed
            idle.update(line.registers if is_read else () if line.share else line.registers[-1:])
        return tuple(name for name in self.process.state_names if name not in idle)

    def settling_part(self, transition: Array) -> Array:
        """A transition matrix in which the running states have no memory and no coupling."""
        runs = self.is_running
        if not runs.any():
            return transition
        return np.where((runs[:, None] != runs) | np.diag(runs), 0.0, transition)

    @property
    def levels(self) -> Levels:
        """The integrating levels and conserved quantities; empty, and false, if there are none."""
        return self._steady_states.levels

    @property
    def _last_solutions(self) -> dict[str, list[Array]]:
        """Newton's method starts from these, so they decide between roots, and the last digits."""
        built = vars(self)
        return {form: built[part].last_solutions for form, part in _PARTS.items() if part in built}

    @_last_solutions.setter
    def _last_solutions(self, saved: dict[str, list[Array]]) -> None:
        for form in _PARTS.keys() & saved.keys():
            getattr(self, _PARTS[form]).last_solutions = saved[form]

    @cached_property
    def sample_stage(self) -> NumericStage:
        return NumericStage(self.process, "sample", self.collocation, self.solver)

    @cached_property
    def instant_stage(self) -> NumericStage:
        return NumericStage(self.process, "instant", self.collocation, self.solver)

    @cached_property
    def _first_instant(self) -> Response:
        stage, before = self.instant_stage, self._last_solutions
        knowns = stage.pack(self.initial_states(self.nominal), self.nominal, self.sample_time)
        self._last_solutions = before  # A run that resumes comes here later than it first did.
        if (found := stage.system.newton(stage.first_guess, knowns)) is None:
            found = stage.system.solve_with_solver(stage.first_guess, knowns)
        return Response(stage, found, knowns)

    @cached_property
    def _steady_states(self) -> SteadyStates:
        start = self.process.initial_states
        inputs = (1 - _OPENED) * self.nominal.inputs + _OPENED * self.middle().inputs
        opened = self.conditions(inputs=inputs)
        if held := self._holding(self._levels_at(start, opened)):
            return held
        plain = self._rests_with(Levels())
        if not len(start):
            return plain
        # A conserved product of states, such as volume times concentration, shows only at rest.
        with suppress(SolveError):
            if not self._levels_at(plain.search(self.nominal).states, self.nominal):
                return plain
        with suppress(SolveError):
            return self._holding(self._levels_at(plain.march(opened).states, opened)) or plain
        return plain

    def _rests_with(self, levels: Levels) -> SteadyStates:
        return SteadyStates(self.domain, self.solver, levels, self.process.running)

    def _holding(self, levels: Levels) -> SteadyStates | None:
        """Steady states with these levels, if inputs within their ranges can balance them."""
        for conditions in (self.nominal, self.middle()) if levels else ():
            with suppress(SolveError):
                held = self._rests_with(levels)
                conditions, rest = held.balanced(conditions)
                if (there := self._levels_at(rest.states, conditions)).matches(levels):
                    return held
                if 0 < len(there) <= len(levels):
                    return self._rests_with(there)
        return None

    def _levels_at(self, states: Array, conditions: Conditions) -> Levels:
        process = self.process
        if not len(states):
            return Levels()
        stage = self.sample_stage
        guess, knowns = stage.resting_at(states), stage.pack(states, conditions, self.sample_time)
        if (found := stage.system.newton(guess, knowns)) is None:
            found = stage.unfold(guess, knowns)
        with suppress(SolveError, np.linalg.LinAlgError):
            if found is not None:
                sample = Response(stage, found, knowns)
                effects = sample.derivative("states", "inputs") * process.input_ranges
                sizes = np.maximum(self.domain.sizes, np.abs(sample.states))
                transition = self.settling_part(sample.derivative("states", "start"))
                return Levels.of(process.state_names, transition, effects, sizes)
        return Levels()
