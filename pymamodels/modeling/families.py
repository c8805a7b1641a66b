"""The variables and mutable parameters of a model, each seen as one quantity over time."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.suffix import SuffixFinder
from pyomo.dae import DerivativeVar

from pymamodels.errors import InputError
from pymamodels.modeling.timeline import Timeline


@dataclass
class Family:
    """One quantity and its members by time point.

    Its value is read at the first point. Bounds and fixing are read at the last, because users
    fix the first to state an initial condition.
    """

    name: str
    members: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def first(self) -> Any:
        return self.members[min(self.members, key=_time_order)]

    @property
    def last(self) -> Any:
        return self.members[max(self.members, key=_time_order)]

    @property
    def is_given(self) -> bool:
        return bool(not self.last.is_variable_type() or self.last.fixed)

    @property
    def value(self) -> float | None:
        return _value(self.first)

    @property
    def changes_with_time(self) -> bool:
        return len({_value(member) for member in self.members.values()}) > 1

    @property
    def bounds(self) -> tuple[float, float]:
        if not self.last.is_variable_type():
            return -math.inf, math.inf
        lower, upper = self.last.bounds
        return (-math.inf if lower is None else lower, math.inf if upper is None else upper)

    @property
    def guess(self) -> float:
        """The value, or else a point inside the bounds where most functions are defined."""
        for value in (self.value, _value(self.last)):
            if value is not None:
                return value
        lower, upper = self.bounds
        return (lower + upper) / 2 if math.isfinite(upper - lower) else min(max(1.0, lower), upper)

    @property
    def units(self) -> str:
        units = self.last.parent_component().get_units()
        return "" if units is None or str(units) == "dimensionless" else str(units)


class Families(dict[str, Family]):
    """Every family of a model by name, and which of them are time derivatives of which."""

    def __init__(self, model: Any, timeline: Timeline) -> None:
        super().__init__()
        self.timeline = timeline
        self.state_of_derivative: dict[str, str] = {}
        self.discretization_equations: set[int] = set()
        self._scaling = SuffixFinder("scaling_factor")
        for component in model.component_objects((pyo.Var, DerivativeVar, pyo.Param)):
            if component.ctype is not pyo.Param or component.mutable:
                for member in component.values():
                    self.of(member)
            if isinstance(component, DerivativeVar):
                self._add_derivative(component)

    def of(self, member: Any) -> Family:
        name, point = self.timeline.locate(member)
        family = self.setdefault(name, Family(name))
        family.members[point] = member
        return family

    def scaling_factor(self, *members: Any) -> float | None:
        """The first `scaling_factor` that the user gave any of `members`."""
        factors = (self._scaling.find(member) for member in members)
        return next((abs(float(factor)) for factor in factors if factor), None)

    def _add_derivative(self, derivative: Any) -> None:
        time = self.timeline.time
        directions = derivative.get_continuousset_list()
        if not any(direction is time for direction in directions):
            return
        if len(directions) > 1:
            raise InputError(
                f"model: {derivative.name} is a higher or mixed derivative. Add a variable for "
                "the first derivative, so that every DerivativeVar is first order in time."
            )
        state = derivative.get_state_var()
        for index, member in derivative.items():
            self.state_of_derivative[self.of(member).name] = self.of(state[index]).name
        block = derivative.parent_block()
        added = (
            f"{derivative.local_name}_disc_eq",
            f"{state.local_name}_{time.local_name}_cont_eq",
        )
        self.discretization_equations |= {id(block.component(name)) for name in added}


def _time_order(point: Any) -> Any:
    return 0 if point is None else point


def _value(member: Any) -> float | None:
    value = member.value if member.is_variable_type() else member(exception=False)
    return None if value is None else float(value)
