"""`SteadyLayer`: the choice of inputs for a process at rest."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from pymamodels.checks import Array
from pymamodels.errors import InputError, SolveError
from pymamodels.layers.layer import Layer
from pymamodels.layers.terms.levels import Balances
from pymamodels.layers.terms.modifiers import add_output_modifiers, with_output_modifiers
from pymamodels.layers.trajectories import signals_of
from pymamodels.layers.values import assign, settable, values_of
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.scales import regular_rests
from pymamodels.stages.stage import Point, Ports, SteadyStage


class SteadyLayer(Layer):
    """The process at rest, with no objective yet.

    It holds the variable `input[name]`, the parameter `disturbance[name]` and the block `stage`.
    With integrating levels or conserved quantities it also holds the components of `Balances`.
    Totals and clocks go on from the parameter `total_now[name]`.

    Attributes:
        looks_ahead: Its setpoints are those of so many samples from now.
    """

    def __init__(self, model: SampledModel, name: str = "steady") -> None:
        super().__init__(model, name)
        process, self.ends, self.looks_ahead = self.process, [0], 0
        self.disturbance = settable(process.disturbance_names, value=process.initial_disturbances)
        self.add_inputs("input")
        if process.running:
            self.total_now = settable(
                process.running, value=process.initial_states[model.is_running]
            )
        # At a flow that starts out shut any state is at rest, and a solver would stay there.
        if rest := next(regular_rests(model), None):
            assign(self.input, rest[0].inputs)
        self.add_settings()
        self.stage = pyo.Block()
        ports, self.balances = self.ports(), Balances(self)
        ports = replace(ports, state_offsets=self.balances.less_imbalances(ports.state_offsets))
        self.add_stage(SteadyStage(self.stage, process, ports, model.sample_time))
        self.balances.close(self.stages[0].end)

    def set_objective(self, economics: Any, penalty: Any) -> None:
        super().set_objective(economics, penalty + self.balances.penalty)

    def keep_levels(self, states: Array) -> None:
        """Take the totals and what is conserved from `states`, and aim at the last levels."""
        if self.process.running:
            assign(self.total_now, states[self.sampled.is_running])
        if levels := self.sampled.levels:
            aimed = values_of(self.stages[0].end) if self.is_warm else states
            assign(self.level_aim, levels.blend(states, aimed))

    def add_settings(self) -> None:
        """Add the components that `ports` needs. It runs before the stage is built."""

    def ports(self) -> Ports:
        """What the stage is wired to."""
        totals = {name: self.total_now[name] for name in self.process.running}
        return self.ports_for(dict(self.input.items()), dict(self.disturbance.items()), totals)

    def samples_to(self, node: Any) -> tuple[int, int]:
        return self.looks_ahead, self.looks_ahead

    def point_at(self, step: int | None, scenario: int = 0) -> Point:
        if step is not None or scenario:
            raise InputError(f"step: {self.name} is a steady state, which has no steps. Omit it.")
        return self.end_point(0)

    def prediction(self) -> pd.DataFrame:
        """The steady state, as one row."""
        return pd.DataFrame([signals_of(self.point_at(None))])

    def set_conditions(self, conditions: Conditions) -> None:
        """Take the disturbances, parameters and offsets from `conditions`."""
        super().set_conditions(conditions)
        assign(self.disturbance, conditions.disturbances)

    def restart(self) -> None:
        super().restart()
        assign(self.input, self.sampled.working_point()[1].inputs)

    def initialize(self) -> None:
        """Start from the steady state of the inputs' present values."""
        stage = self.stages[0]
        with suppress(SolveError):
            stage.load(self.sampled.rest(self.conditions_at(stage.ports)).variables.tolist())


class ModifiedSteadyLayer(SteadyLayer):
    """A steady layer whose outputs have modifiers, by default with a curvature."""

    _is_curved = True

    def add_settings(self) -> None:
        add_output_modifiers(self, curved=self._is_curved)

    def ports(self) -> Ports:
        return with_output_modifiers(self, super().ports())
