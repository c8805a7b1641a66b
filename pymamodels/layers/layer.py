"""`Layer`: the Pyomo block that every optimization problem of the toolkit derives from."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.block import ScalarBlock

from pymamodels.checks import Array, by_name, instance
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.square import off_zero
from pymamodels.stages.stage import Named, Ports, Stage

# In units of the process's scales. It is exact as long as it exceeds every limit's multiplier.
_LIMIT_WEIGHT = 1e3


def settable(*indices: Iterable[Any], value: ArrayLike = 0.0) -> Any:
    """A mutable `Param` over the given indices; `value` is broadcast to their shape."""
    lists = [list(index) for index in indices]
    values = np.broadcast_to(np.asarray(value, dtype=float), [len(each) for each in lists])
    if not lists:
        return pyo.Param(mutable=True, initialize=float(values), within=pyo.Any)
    keys = lists[0] if len(lists) == 1 else product(*lists)
    initial = dict(zip(keys, values.ravel().tolist(), strict=True))
    return pyo.Param(*lists, mutable=True, initialize=initial, within=pyo.Any)


def assign(component: Any, values: ArrayLike) -> None:
    """Set every member of a `Param` or `Var` from an array, in the order of its index."""
    numbers = np.asarray(values, dtype=float).ravel().tolist()
    if component.ctype is pyo.Var:
        for member, number in zip(component.values(), numbers, strict=True):
            member.set_value(number, skip_validation=True)
    else:
        # `set_value` would check each number against the domain, which `settable` leaves open.
        for member, number in zip(component._data.values(), numbers, strict=True):
            member._value = number


def values_of(members: Any) -> Array:
    """The values of an indexed component or of a mapping of Pyomo objects, as an array."""
    return np.array([pyo.value(member) for member in members.values()], dtype=float)


class Layer(ScalarBlock):
    """An optimization problem made of stages. It is built once; only its values change.

    A layer solves on its own, or attached to a model of yours. There, deactivate its `objective`
    and put its `economics` and `penalty`, both costs in the process's units, into your own.

    Its mutable parameters are `parameter`, `state_offset`, `output_offset`, `lower_limit`,
    `upper_limit` and `limit_weight`, each indexed by name.
    """

    remembered: tuple[str, ...] = ("is_warm", "multipliers")

    def __init__(self, model: SampledModel, name: str) -> None:
        instance("model", model, SampledModel, "SampledModel(process, sample_time)")
        super().__init__(name=name, concrete=True)
        self.sampled = model
        self.process = process = model.process
        self.stages: list[Stage] = []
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
        weights = _LIMIT_WEIGHT * model.scales.cost / model.scales.limited
        self.limit_weight = settable(process.limits, value=weights)

    def initialize(self) -> None:
        """Give the variables starting values that owe nothing to an earlier solve."""
        raise NotImplementedError

    def describe_scenario(self, stage: Stage) -> str:
        """What sets a stage apart from others at the same time; empty if there are none."""
        return ""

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
        return Ports(inputs, disturbances, dict(self.parameter.items()), start, *offsets)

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
        self.stages.append(stage)
        self.scaling_factor.update(stage.scaling_factors())

    def add_soft_limits(self, block: Any, limited: Named) -> Any:
        """Limit the quantities in `limited`, with a `slack` each. Returns their exact penalty."""
        block.slack = pyo.Var(list(limited), bounds=(0, None), initialize=0.0)
        block.above_lower = pyo.Constraint(
            [name for name in limited if name in self.lower_limit],
            rule=lambda _, name: limited[name] + block.slack[name] >= self.lower_limit[name],
        )
        block.below_upper = pyo.Constraint(
            [name for name in limited if name in self.upper_limit],
            rule=lambda _, name: limited[name] - block.slack[name] <= self.upper_limit[name],
        )
        scales = by_name(self.process.limits, self.sampled.scales.limited)
        for component in (block.slack, block.above_lower, block.below_upper):
            self.scaling_factor.update((each, 1 / scales[name]) for name, each in component.items())
        return sum(self.limit_weight[name] * block.slack[name] for name in limited)

    def add_moves(self, moves: Sequence[tuple[Named, Named]], limits: Array, weights: Array) -> Any:
        """Limit each move, given as (inputs before, inputs after). Returns each move's penalty."""
        names = self.process.input_names
        limited = {name: limit for name, limit in zip(names, limits, strict=True) if limit < np.inf}
        self.move_limit = settable(limited, value=list(limited.values()))
        self.move_weight = settable(names, value=weights)
        sizes = [{name: after[name] - before[name] for name in names} for before, after in moves]
        self.move_within_limit = pyo.Constraint(
            range(len(moves)),
            list(limited),
            rule=lambda _, move, name: (
                -self.move_limit[name],
                sizes[move][name],
                self.move_limit[name],
            ),
        )
        return [sum(self.move_weight[name] * size[name] ** 2 for name in names) for size in sizes]

    def set_objective(self, economics: Any, penalty: Any) -> None:
        """Minimize the two costs together, in units of the process's cost scale."""
        self.economics = pyo.Expression(expr=economics)
        self.penalty = pyo.Expression(expr=penalty)
        scale = self.sampled.scales.cost
        self.objective = pyo.Objective(expr=(self.economics + self.penalty) / scale)


def move_off_zero(layer: Layer) -> None:
    """Lift the guesses that are about zero. IPOPT does so at bounds, but a state's are soft."""
    magnitudes = layer.process.magnitudes
    for stage in layer.stages:
        sizes = np.array([magnitudes[name] for name in stage.variable_names])
        stage.load(off_zero(np.array(stage.values()), sizes).tolist())
