"""`StagedBlock`: a block of stages with its parameters, on which the terms build."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock

from pymamodels.checks import Array, instance
from pymamodels.layers.values import assign, settable, values_of
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named, Point, Ports, Stage

# In units of the process's scales. It is exact as long as it exceeds every limit's multiplier.
LIMIT_WEIGHT = 1e3


class StagedBlock(ScalarBlock):
    """What the terms need to know of a layer. `Layer` describes its components.

    Attributes:
        stage_at: The stage that ends at each node, each after the one that it starts from.
        end_states: The states at the end of each stage, in one list.
        ends: The nodes at which the terminal terms apply.
        instants_at: The process just after the move that leads to a node, where a limit needs that.
    """

    remembered: tuple[str, ...] = ("is_warm", "multipliers")
    terminal_weight_name = "terminal_limit_weight"
    learned_growth = 1.0
    """The part of `cost_growth` that is due to a plant with steeper economics than its model."""

    def __init__(self, model: SampledModel, name: str) -> None:
        instance("model", model, SampledModel, "SampledModel(process, sample_time)")
        super().__init__(name=name, concrete=True)
        self.sampled = model
        self.process = process = model.process
        self.stages: list[Stage] = []
        self.stage_at: dict[Any, Stage] = {}
        self.end_states: list[Any] = []
        self.ends: list[Any] = []
        self.instants_at: dict[Any, Stage] = {}
        self.is_warm = False
        self.multipliers: Array = np.empty(0)  # For `BlockSolver`'s warm starts.
        self.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self.parameter = settable(process.parameter_names, value=process.parameter_values)
        self.state_offset = settable(process.state_names)
        self.output_offset = settable(process.output_names)
        lower = {name: pair[0] for name, pair in process.limits.items() if np.isfinite(pair[0])}
        upper = {name: pair[1] for name, pair in process.limits.items() if np.isfinite(pair[1])}
        self.lower_limit = settable(lower, value=list(lower.values()))
        self.upper_limit = settable(upper, value=list(upper.values()))
        weights = LIMIT_WEIGHT * model.scales.cost / model.scales.limited
        self.limit_weight = settable(process.limits, value=weights)
        self.back_off = settable(process.limits)
        self.cost_growth = settable(value=1.0)

    def set_conditions(self, conditions: Conditions) -> None:
        """Take the parameters and offsets from `conditions`."""
        assign(self.parameter, conditions.parameters)
        assign(self.state_offset, conditions.state_offsets)
        assign(self.output_offset, conditions.output_offsets)

    def conditions_at(self, ports: Ports) -> Conditions:
        """The present values of what a stage is wired to."""
        return Conditions(
            values_of(ports.inputs),
            values_of(ports.disturbances),
            values_of(ports.parameters),
            values_of(self.state_offset),
            values_of(self.output_offset),
        )

    def ports_for(self, inputs: Named, disturbances: Named, start: Named) -> Ports:
        """Ports that use the layer's own parameters and offsets."""
        offsets = dict(self.state_offset.items()), dict(self.output_offset.items())
        parameters, time = dict(self.parameter.items()), self.sampled.sample_time
        return Ports(inputs, disturbances, parameters, start, *offsets, time)

    def add_inputs(self, name: str, *indices: Iterable[Any]) -> Any:
        """Add a bounded and scaled input variable, indexed by `indices` and then by name."""
        process = self.process
        variable = pyo.Var(*(list(index) for index in indices), list(process.input_names))
        self.add_component(name, variable)
        for position, member in enumerate(variable.values()):
            place = position % len(process.input_names)
            member.bounds = float(process.input_lower[place]), float(process.input_upper[place])
            member.set_value(float(process.initial_inputs[place]))
            self.scaling_factor[member] = 1 / float(process.input_ranges[place])
        return variable

    def add_stage(self, stage: Stage) -> None:
        """Take in a stage that fills one of the layer's blocks, with its scaling."""
        self.stages.append(stage)
        self.end_states += stage.end.values()
        self.stage_at[stage.block.index() or 0] = stage
        self.scaling_factor.update(stage.scaling_factors(*self.sampled.sizes))

    def samples_to(self, node: Any) -> tuple[int, int]:
        """The number of samples from now to the start and to the end of a node's stage."""
        return node, node + 1

    def endings(self, node: Any) -> list[tuple[Any, Any]]:
        """Where the terminal terms of one of `ends` apply, as nodes with their weights."""
        return [(node, 1)]

    def counts(self, stage: Stage | None) -> bool:
        """False for a stage that lies beyond the end of a batch."""
        return True

    def moves(self) -> Mapping[Any, tuple[Named, Named]]:
        """The inputs before and after each move."""
        return {}

    def signals_at(self, node: Any) -> dict[str, Any]:
        """The inputs that lead to a node, and the states and outputs there, by name.

        The outputs are corrected and not delayed, and so is each state that follows from them.
        """
        point, process = self.end_point(node), self.process
        nodes = process.source.corrected_states | process.equations.corrected_outputs
        corrected = {name: point.build(each) for name, each in nodes.items()}
        return {**self.stage_at[node].ports.inputs, **point.states, **corrected}

    def end_point(self, node: Any) -> Point:
        """The process's expressions at a node, with all corrections of the outputs."""
        return self.stage_at[node].points[-1]

    def signal_sizes(self) -> dict[str, float]:
        """The scale of each of `signals_at`."""
        process, scales = self.process, self.sampled.scales
        names = process.input_names + process.state_names + process.output_names
        sizes = np.concatenate([process.input_ranges, scales.states, scales.outputs])
        return dict(zip(names, sizes.tolist(), strict=True))

    def limits_at(self, node: Any) -> Iterable[str]:
        """The limits that get rows and slacks in a node's stage: by default all."""
        return self.process.limits

    def limit_modifier_at(self, node: Any, name: str) -> Any:
        """What is added to a limited quantity in a node's stage: by default nothing."""
        return 0

    def limit_margin(self, name: str, stage: Stage | None) -> Any:
        """The distance that is kept from both sides of a limit, on top of `back_off[name]`."""
        return 0
