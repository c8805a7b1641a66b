"""`Chain`: stages in a row, each starting where the one before it ends."""

from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, count
from pymamodels.errors import InputError, SolveError
from pymamodels.layers.layer import Layer, assign, settable, values_of
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named, Ports, SampleStage


class Chain(Layer):
    """The process over a horizon, with no objective yet.

    It holds the fixed variable `initial_state[name]`, the parameters `previous_input[name]` and
    `disturbance[step, name]`, the variable `input[step, name]` and the blocks `stage[step]`.
    Stages beyond the control horizon share the last free input.
    """

    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        control_horizon: int | None = None,
        name: str = "chain",
    ) -> None:
        super().__init__(model, name)
        process = self.process
        self.horizon = count("horizon", horizon)
        self.control_horizon = _control_horizon(control_horizon, self.horizon)
        self.initial_state = pyo.Var(list(process.state_names))
        assign(self.initial_state, process.initial_states)
        self.initial_state.fix()
        self.previous_input = settable(process.input_names, value=process.initial_inputs)
        self.disturbance = settable(
            range(horizon), process.disturbance_names, value=process.initial_disturbances
        )
        self.add_inputs("input", range(self.control_horizon))
        self.add_settings()
        self.stage = pyo.Block(range(horizon))
        start: Named = dict(self.initial_state.items())
        for step in range(horizon):
            ports = self.ports(step, start)
            self.add_stage(
                SampleStage(self.stage[step], process, ports, model.sample_time, model.collocation)
            )
            start = self.stages[-1].end

    def add_settings(self) -> None:
        """Add the components that `ports` needs. It runs before the stages are built."""

    def ports(self, step: int, start: Named) -> Ports:
        """What the stage at `step` is wired to."""
        names = self.process.disturbance_names
        disturbances = {name: self.disturbance[step, name] for name in names}
        return self.ports_for(self.inputs_at(step), disturbances, start)

    def inputs_at(self, step: int) -> dict[str, Any]:
        free_step = min(step, self.control_horizon - 1)
        return {name: self.input[free_step, name] for name in self.process.input_names}

    def moves(self) -> list[tuple[Named, Named]]:
        """The inputs before and after each move, for `add_moves`."""
        free = [self.inputs_at(step) for step in range(self.control_horizon)]
        return list(pairwise([dict(self.previous_input.items()), *free]))

    def set_start(self, states: Array, previous_inputs: Array, forecast: Array) -> None:
        """Start from `states`. `forecast` has a row of disturbances for each step."""
        process = self.process
        assign(self.initial_state, states)
        inside = np.clip(previous_inputs, process.input_lower, process.input_upper)
        assign(self.previous_input, inside)
        assign(self.disturbance, forecast)

    def plan(self) -> Array:
        """The inputs, a row for each step of the control horizon."""
        values = [member.value for member in self.input.values()]
        return np.array(values, dtype=float).reshape(self.control_horizon, -1)

    def shift(self) -> None:
        """Move the solution one sample earlier, as the start for the next solve."""
        for stage, following in pairwise(self.stages):
            stage.load(following.values())
        plan = self.plan()
        assign(self.input, np.vstack([plan[1:], plan[-1:]]))

    def initialize(self) -> None:
        """Simulate the horizon with the previous inputs held."""
        assign(self.input, np.tile(values_of(self.previous_input), self.control_horizon))
        states = values_of(self.initial_state)
        for step, stage in enumerate(self.stages):
            try:
                response = self.sampled.advance(states, self.conditions_at(stage.ports))
            except SolveError:
                for unreached in self.stages[step:]:
                    unreached.load(self.sampled.sample_stage.resting_at(states).tolist())
                return
            stage.load(response.variables.tolist())
            states = response.states


def _control_horizon(given: int | None, horizon: int) -> int:
    steps = horizon if given is None else count("control_horizon", given)
    if steps > horizon:
        raise InputError(f"control_horizon: {steps} exceeds the horizon. Pass at most {horizon}.")
    return steps
