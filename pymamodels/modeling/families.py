"""The variables and mutable parameters of a model, each seen as one quantity over time."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.suffix import SuffixFinder
from pyomo.dae import DerivativeVar

from pymamodels.modeling.timeline import Timeline

_NO_BOUND = 1e19  # As for IPOPT.


@dataclass
class Family:
    """One quantity and its members by time point.

    Its value is read at the first point. Bounds and fixing are read at the last, because users
    fix the first to state an initial condition, and because what they set before discretizing
    does not reach the points in between.
    """

    name: str
    steps: Mapping[Hashable, int]
    members: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def first(self) -> Any:
        return self.members[min(self.members, key=self.steps.__getitem__)]

    @property
    def last(self) -> Any:
        return self.members[max(self.members, key=self.steps.__getitem__)]

    @property
    def is_given(self) -> bool:
        return _is_given(self.last)

    @property
    def is_fixed_at_start(self) -> bool:
        """Whether the first point alone is fixed, as an initial condition is."""
        return _is_given(self.first) and not self.is_given

    @property
    def is_fixed_at_end(self) -> bool:
        """Whether the last point alone is fixed, as a terminal condition is."""
        return self.is_given and len(self.members) > 1 and len(self._given()) == 1

    @property
    def value(self) -> float | None:
        return _value(self._given()[0] if self.is_given else self.first)

    @property
    def changes_with_time(self) -> bool:
        return len({_value(member) for member in self._given()}) > 1

    def _given(self) -> list[Any]:
        ordered = (
            self.members[point] for point in sorted(self.members, key=self.steps.__getitem__)
        )
        return [member for member in ordered if _is_given(member)]

    @property
    def bounds(self) -> tuple[float, float]:
        if not self.last.is_variable_type():
            return -math.inf, math.inf
        lower, upper = self.last.bounds
        return (
            -math.inf if lower is None or lower <= -_NO_BOUND else lower,
            math.inf if upper is None or upper >= _NO_BOUND else upper,
        )

    @property
    def own_bounds(self) -> tuple[float, float]:
        """The `bounds` of a variable, or those of the set that a parameter lies `within`."""
        if self.last.is_variable_type():
            return self.bounds
        domain = self.last.parent_component().domain
        lower, upper = domain.bounds() if domain.ctype is pyo.RangeSet else (None, None)
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    @property
    def bounds_change_with_time(self) -> bool:
        """Bounds that were set before discretizing reach the two ends alone, which is no change."""
        first, last = self.first, self.last
        if not last.is_variable_type():
            return False
        inner = {m.bounds for m in self.members.values() if m is not first and m is not last}
        return not inner <= {last.bounds} and not (
            first.bounds == last.bounds and all(_holds(pair, self.bounds) for pair in inner)
        )

    @property
    def guess(self) -> float:
        """The value, or else a point inside the bounds where most functions are defined."""
        for value in (self.value, _value(self.last)):
            if value is not None:
                return value
        lower, upper = self.bounds
        return (lower + upper) / 2 if math.isfinite(upper - lower) else min(max(1.0, lower), upper)


class Families(dict[str, Family]):
    """Every family of a model by name, and which of them are time derivatives of which."""

    def __init__(self, model: Any, timeline: Timeline) -> None:
        super().__init__()
        self.timeline = timeline
        self.steps = {None: 0} | {point: step for step, point in enumerate(timeline.points)}
        self.state_of_derivative: dict[str, str] = {}
        self.higher_derivatives: set[str] = set()
        self.discretization_equations: set[int] = set()
        self._scaling = SuffixFinder("scaling_factor")
        # A block's equations may use what lies outside it.
        for component in model.model().component_objects((pyo.Var, DerivativeVar, pyo.Param)):
            if component.ctype is not pyo.Param:
                for member in component.values():
                    self.of(member)
            elif component.mutable:
                # Asking for a member that stands at its default would add it to the model.
                for index in component.sparse_keys():
                    self.of(component[index])
            if isinstance(component, DerivativeVar):
                self._add_derivative(component)

    def of(self, member: Any) -> Family:
        name, point = self.timeline.locate(member)
        if name not in self:
            self[name] = Family(name, self.steps)
        self[name].members[point] = member
        return self[name]

    def scaling_factor(self, *members: Any) -> float | None:
        """The first `scaling_factor` that the user gave any of `members`."""
        factors = (self._scaling.find(member) for member in members)
        return next((abs(float(factor)) for factor in factors if factor), None)

    def _add_derivative(self, derivative: Any) -> None:
        time = self.timeline.time
        directions = derivative.get_continuousset_list()
        if not any(direction is time for direction in directions):
            return
        state = derivative.get_state_var()
        for index, member in derivative.items():
            if len(directions) > 1:
                self.higher_derivatives.add(self.of(member).name)
            else:
                self.state_of_derivative[self.of(member).name] = self.of(state[index]).name
        block = derivative.parent_block()
        added = (
            f"{derivative.local_name}_disc_eq",
            f"{state.local_name}_{time.local_name}_cont_eq",
        )
        self.discretization_equations |= {id(block.component(name)) for name in added}


def _holds(wide: tuple[float | None, float | None], narrow: tuple[float, float]) -> bool:
    return (wide[0] is None or wide[0] <= narrow[0]) and (wide[1] is None or wide[1] >= narrow[1])


def _is_given(member: Any) -> bool:
    return bool(not member.is_variable_type() or member.fixed)


def _value(member: Any) -> float | None:
    value = member.value if member.is_variable_type() else member(exception=False)
    return None if value is None else float(value)
