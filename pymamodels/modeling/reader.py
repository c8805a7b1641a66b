"""Read a model's constraints and expressions as relations that hold at any time."""

import math
from collections.abc import Collection, Hashable, Iterable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pymamodels.errors import InputError
from pymamodels.modeling.families import Families
from pymamodels.modeling.graph import Graph, is_changeable


class Relation(NamedTuple):
    """lower <= node <= upper. An equation has both at zero."""

    node: int
    lower: float = 0.0
    upper: float = 0.0

    @property
    def is_equation(self) -> bool:
        return self.lower == self.upper


class Reader:
    """Turns Pyomo objects into nodes over two symbols per family: its value and its rate.

    The rate is the time derivative, or in a discrete-time model the next value. A symbol does not
    know its time point, so a constraint gives the same node at every point unless it depends on
    time explicitly. The user's model is only read.
    """

    def __init__(self, model: Any, families: Families, held: Collection[str]) -> None:
        self.graph = Graph()
        self.families = families
        self.timeline = families.timeline
        self.held = held
        self.relations: dict[str, Relation] = {}
        self.scaling_factors: dict[str, float] = {}
        self.initial_conditions: list[int] = []
        self._step_of = {point: step for step, point in enumerate(self.timeline.points)}
        self._read_constraints(model)

    def value(self, family: str) -> int:
        return self.graph.symbol(("value", family))

    def rate(self, family: str) -> int:
        return self.graph.symbol(("rate", family))

    def expression(self, name: str, members: Iterable[Any]) -> int:
        """The one node that all `members` stand for."""
        nodes = set()
        for member in members:
            if len(self._steps(member)) > 1:
                raise _mixes_times(name)
            nodes.add(self._node(member, later=None))
        if len(nodes) > 1:
            raise _depends_on_time(name)
        return nodes.pop()

    def _read_constraints(self, model: Any) -> None:
        by_family: dict[str, dict[Hashable, Any]] = {}
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            if id(constraint.parent_component()) not in self.families.discretization_equations:
                name, point = self.timeline.locate(constraint)
                by_family.setdefault(name, {})[point] = constraint
        single = {name: each[None] for name, each in by_family.items() if None in each}
        for name, members in by_family.items():
            if name not in single:
                self._read_family(name, members)
        self._read_singles(single)

    def _read_family(self, name: str, members: dict[Hashable, Any]) -> None:
        ordered = [members[point] for point in self.timeline.points if point in members]
        relations = [self._relation(name, member) for member in ordered]
        at_start = len(self._step_of) > 1 and self._steps(ordered[0]) == [0]
        if at_start and relations[0] not in relations[1:] and self._sets_one_value(relations[0]):
            self.initial_conditions.append(relations.pop(0).node)
        elif at_start and len(relations) == 1 and self.timeline.kind == "continuous":
            return
        if len(set(relations)) > 1:
            raise _depends_on_time(name)
        if relations:
            self._keep(name, relations[-1], ordered)

    def _read_singles(self, constraints: dict[str, Any]) -> None:
        """Read constraints without a time index, such as a ConstraintList filled in a loop."""
        twins: dict[Relation, dict[str, Any]] = {}
        for name, constraint in constraints.items():
            twins.setdefault(self._relation(name, constraint), {})[name] = constraint
        for relation, named in twins.items():
            steps = {step for each in named.values() for step in self._steps(each)}
            name = next(iter(named))
            if len(steps) != 1 or len(self._step_of) == 1 or self._has_rate(relation, steps):
                self._keep(name, relation, list(named.values()))
            elif steps == {0} and self._sets_one_value(relation):
                self.initial_conditions.append(relation.node)
            else:
                raise InputError(
                    f"model: {name} holds at one time point only, which has no meaning in a "
                    "receding horizon. Index it by time, or deactivate it."
                )

    def _has_rate(self, relation: Relation, steps: set[int]) -> bool:
        keys = [self.graph.nodes[node].detail for node in self.graph.symbols(relation.node)]
        return steps != {0} and any(kind == "rate" for kind, _ in keys)

    def _keep(self, name: str, relation: Relation, members: list[Any]) -> None:
        self.relations[name] = relation
        factor = self.families.scaling_factor(members[-1], members[0])
        if factor is not None:
            self.scaling_factors[name] = factor

    def _sets_one_value(self, relation: Relation) -> bool:
        keys = [self.graph.nodes[node].detail for node in self.graph.symbols(relation.node)]
        free = [kind for kind, family in keys if not self.families[family].is_given]
        return relation.is_equation and len(free) == 1

    def _relation(self, name: str, constraint: Any) -> Relation:
        steps = self._steps(constraint.expr)
        is_transition = self.timeline.kind == "discrete" and steps[1:] == [s + 1 for s in steps[:1]]
        if len(steps) > 1 and not is_transition:
            raise _mixes_times(name)
        later = self.timeline.points[steps[1]] if len(steps) > 1 else None
        lower, body, upper = constraint.to_bounded_expression()
        node = self._node(body, later)
        if constraint.equality:
            return Relation(self.graph.difference(node, self._node(upper, later)))
        if (lower is None) != (upper is None):
            bound = upper if lower is None else lower
            if self.graph.symbols(bound_node := self._node(bound, later)):
                side = (-math.inf, 0.0) if lower is None else (0.0, math.inf)
                return Relation(self.graph.difference(node, bound_node), *side)
        lower = -math.inf if lower is None else pyo.value(lower)
        upper = math.inf if upper is None else pyo.value(upper)
        if lower == upper:
            return Relation(self.graph.difference(node, self.graph.constant(upper)))
        return Relation(node, lower, upper)

    def _steps(self, expression: Any) -> list[int]:
        """The places on the timeline of the variables and parameters in an expression."""
        expression = getattr(expression, "expr", expression)
        leaves = [*identify_variables(expression), *identify_mutable_parameters(expression)]
        named = (leaf for leaf in leaves if leaf.is_component_type() and is_changeable(leaf))
        points = {self.timeline.locate(leaf)[1] for leaf in named}
        return sorted(self._step_of[point] for point in points if point is not None)

    def _node(self, expression: Any, later: Hashable) -> int:
        return self.graph.read(expression, lambda leaf: self._leaf(leaf, later))

    def _leaf(self, leaf: Any, later: Hashable) -> int:
        family = self.families.of(leaf)
        if family.name in self.held or family.is_given:
            return self.value(family.name)
        if family.name in self.families.state_of_derivative:
            state = self.families.state_of_derivative[family.name]
            is_constant = state in self.held or self.families[state].is_given
            return self.graph.constant(0) if is_constant else self.rate(state)
        if later is not None and self.timeline.locate(leaf)[1] == later:
            return self.rate(family.name)
        return self.value(family.name)


def _mixes_times(name: str) -> InputError:
    return InputError(
        f"model: {name} links different time points, as an Integral or a rule that uses the "
        "previous point does. Write it with a DerivativeVar; or, for a discrete-time model, link "
        "neighbouring points of an ordered Set in a Constraint and pass that set as time=."
    )


def _depends_on_time(name: str) -> InputError:
    return InputError(
        f"model: {name} differs between time points, which would be wrong in a receding horizon. "
        "Move what changes with time into a mutable Param, and list that under disturbances=."
    )
