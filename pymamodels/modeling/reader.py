"""Read a model's constraints and expressions as relations that hold at any time."""

import math
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pymamodels.errors import InputError
from pymamodels.modeling.connections import arc_equations
from pymamodels.modeling.rules import Rules
from pymamodels.modeling.symbols import Symbols

_UNREADABLE = ("Complementarity", "Disjunction", "LogicalConstraint", "SOSConstraint")


class Relation(NamedTuple):
    """lower <= node <= upper. An equation has both at zero."""

    node: int
    lower: float = 0.0
    upper: float = 0.0

    @property
    def is_equation(self) -> bool:
        return self.lower == self.upper


class _Statement(NamedTuple):
    """One member of a constraint. It has two relations if its two bounds can change."""

    relations: tuple[Relation, ...]
    steps: tuple[int, ...]
    source: Any


class Reader:
    """Finds the relations that hold at every time, and those that hold at the start alone.

    A constraint gives the same node at every point unless it depends on time explicitly. The
    user's model is only read.
    """

    def __init__(self, model: Any, symbols: Symbols) -> None:
        self.symbols, self.graph = symbols, symbols.graph
        self.families, self.timeline = symbols.families, symbols.timeline
        self.relations: dict[str, Relation] = {}
        self.scaling_factors: dict[str, float] = {}
        self.initial_conditions: dict[str, int] = {}
        self._rules = Rules(self.timeline, symbols.node)
        self._has_span = len(self.timeline.points) > 1
        _refuse_unreadable(model)
        by_family = self._gather(model)
        single = {name: each[None] for name, each in by_family.items() if None in each}
        for name, members in by_family.items():
            if name not in single:
                self._read_family(name, [members[p] for p in self.timeline.points if p in members])
        self._read_singles(single)

    def expression(self, name: str, members: Iterable[Any]) -> int:
        """The one node that all `members` stand for."""
        nodes = set()
        for member in members:
            if len(set().union(*self.symbols.steps(member).values())) > 1:
                raise _mixes_times(name)
            nodes.add(self.symbols.node(member))
        if len(nodes) > 1:
            raise _depends_on_time(name)
        return nodes.pop()

    def check_rules(self, parameters: Iterable[Any]) -> None:
        """Refuse a rule that uses time: of these parameters, or of what was read so far."""
        for member in [*self.symbols.named.values(), *parameters]:
            if self._rules.verdict(member.parent_component(), member.index()) == "varies":
                raise _depends_on_time(self.timeline.locate(member)[0])
        for component in self.timeline.model.component_objects(pyo.Param):
            # Where the values of a constant differ, its users have shown that already.
            if not component.mutable and component.is_indexed():
                self._check_hidden(component, list(component.index_set()))

    def _check_hidden(self, component: Any, indices: list[Any]) -> None:
        stem = self.timeline.locate_component(component)[0]
        for suffix, index in {self.timeline.split(component, i)[0]: i for i in indices}.items():
            if self._rules.verdict(component, index) == "varies":
                raise _depends_on_time(stem + suffix)

    def _gather(self, model: Any) -> dict[str, dict[Hashable, _Statement]]:
        found: dict[str, dict[Hashable, _Statement]] = {}
        for component in model.component_objects(pyo.Constraint, active=True):
            if id(component) in self.families.discretization_equations:
                continue
            if component.is_indexed() and not len(component) and component.index_set().isfinite():
                self._check_hidden(component, list(component.index_set()))
            for member in (each for each in component.values() if each.active):
                name, point = self.timeline.locate(member)
                lower, body, upper = member.to_bounded_expression()
                sides = (upper, upper) if member.equality else (lower, upper)
                found.setdefault(name, {})[point] = self._statement(name, body, sides, member)
        for name, point, gap in arc_equations(model, self.timeline):
            found.setdefault(name, {})[point] = self._statement(name, gap, (0, 0), None)
        return found

    def _read_family(self, name: str, members: list[_Statement]) -> None:
        last, verdict = members[-1].source, "unknown"
        if last is not None:
            verdict = self._rules.verdict(last.parent_component(), last.index())
        first = members[0]
        if self._has_span and first.steps == (0,) and self._is_initial(members, verdict):
            self._keep_initial(name, members.pop(0))
        if verdict == "varies" or not all(self._same(each, members[-1]) for each in members):
            raise _depends_on_time(name)
        if members and verdict != "constant" and self._is_occasional(members, verdict):
            raise _holds_at_times(name)
        if members:
            self._keep(name, members)

    def _is_initial(self, members: list[_Statement], verdict: str) -> bool:
        if len(members) == 1 and self.timeline.kind == "continuous":
            return verdict != "constant"
        if len(members) > 1 and self._same(members[0], members[-1]):
            return False
        relation = members[0].relations[0]
        keys = self.symbols.keys(relation.node)
        free = [family for _, family in keys if not self.families[family].is_given]
        return relation.is_equation and len(free) == 1

    def _is_occasional(self, members: list[_Statement], verdict: str) -> bool:
        """Whether a constraint holds over a part of the span only."""
        steps = {step for each in members for step in each.steps}
        count = len(self.timeline.points)
        if verdict == "absent" or not steps:
            return verdict == "absent"
        # Discretizing adds points, to which a constraint that has no rule does not spread.
        has_ends = self.timeline.kind == "continuous" and {0, count - 1} <= steps
        return not has_ends and not steps >= set(range(1, count - 1))

    def _read_singles(self, statements: dict[str, _Statement]) -> None:
        """Read constraints without a time index, such as a ConstraintList filled in a loop."""
        twins: dict[tuple[Relation, ...], dict[str, _Statement]] = {}
        for name, statement in statements.items():
            twins.setdefault(statement.relations, {})[name] = statement
        for relations, named in twins.items():
            name, members = next(iter(named)), list(named.values())
            steps = {step for each in members for step in each.steps}
            if self._has_span and steps == {0}:
                self._keep_initial(name, members[0])
                continue
            has_rate = any(k == "rate" for r in relations for k, _ in self.symbols.keys(r.node))
            is_lone = self._has_span and len(steps) == 1 and not has_rate
            if relations and (is_lone or self._is_occasional(members, "unknown")):
                raise _holds_at_times(name)
            self._keep(name, members)

    def _keep(self, name: str, members: list[_Statement]) -> None:
        relations, source = members[-1].relations, members[-1].source
        names = [name] if len(relations) == 1 else [f"{name}.lower", f"{name}.upper"]
        self.relations |= zip(names, relations, strict=False)
        if source is not None:
            factor = self.families.scaling_factor(source, members[0].source or source)
            if factor is not None:
                self.scaling_factors[name] = factor

    def _keep_initial(self, name: str, statement: _Statement) -> None:
        if statement.relations and statement.relations[0].is_equation:
            self.initial_conditions[name] = statement.relations[0].node

    def _same(self, one: _Statement, other: _Statement) -> bool:
        """Whether both say the same. IDAES may have scaled an equation at some points only."""
        if one.relations == other.relations:
            return True
        relations = (*one.relations, *other.relations)
        if len(relations) != 2 or not all(each.is_equation for each in relations):
            return False
        guesses = self.symbols.guesses(*(each.node for each in relations))
        generator, ratios = np.random.default_rng(0), []
        for _ in range(4):
            point = {k: (v or 1.0) * generator.uniform(0.5, 1.5) for k, v in guesses.items()}
            above, below = (self.graph.evaluate(each.node, point) for each in relations)
            ratios.append(above / below if below else math.nan)
        return bool(ratios[0] and np.allclose(ratios, ratios[0], rtol=1e-12, atol=0))

    def _statement(self, name: str, body: Any, sides: tuple[Any, Any], source: Any) -> _Statement:
        places = self.symbols.steps(body, *(side for side in sides if side is not None))
        steps = tuple(sorted(set().union(*places.values())))
        is_transition = self.timeline.kind == "discrete" and steps[1:] == tuple(
            step + 1 for step in steps[:1]
        )
        later = self.timeline.points[steps[1]] if is_transition and steps[1:] else None
        relations = self._relations(body, sides, later)
        repeated = [f for f, at in places.items() if len(at) > 1 and f in self.symbols.held]
        if repeated and len(places) == 1 and self._holds_inputs(relations):
            return _Statement((), (), source)
        if repeated and (is_transition or len(places) == 1):
            raise InputError(
                f"model: {name} uses {repeated[0]} at two time points. To limit or penalize "
                "moves, pass move_limits= or move_penalty= to the controller; for a delay, add a "
                "state that holds the earlier value."
            )
        if len(steps) > 1 and not is_transition:
            raise _mixes_times(name)
        return _Statement(relations, steps, source)

    def _holds_inputs(self, relations: tuple[Relation, ...]) -> bool:
        """Whether an equation only keeps an input constant, as every stage does anyway."""
        node = relations[0].node
        value = self.graph.evaluate(node, dict.fromkeys(self.graph.symbols(node), 0.7))
        return relations[0].is_equation and abs(value) < 1e-5

    def _relations(
        self, body: Any, sides: tuple[Any, Any], later: Hashable
    ) -> tuple[Relation, ...]:
        graph, node = self.graph, self.symbols.node(body, later)
        lower, upper = (None if side is None else self.symbols.node(side, later) for side in sides)
        if lower is not None and lower == upper:
            return (Relation(graph.difference(node, lower)),)
        if any(side is not None and graph.symbols(side) for side in (lower, upper)):
            halves = (lower, 0.0, math.inf), (upper, -math.inf, 0.0)
            return tuple(
                Relation(graph.difference(node, side), low, high)
                for side, low, high in halves
                if side is not None
            )
        low = -math.inf if lower is None else graph.evaluate(lower, {})
        high = math.inf if upper is None else graph.evaluate(upper, {})
        return (Relation(node, low, high),)


def _refuse_unreadable(model: Any) -> None:
    for kind in model.collect_ctypes(active=True):
        if kind.__name__ in _UNREADABLE:
            for member in model.component_data_objects(kind, active=True):
                raise InputError(
                    f"model: {member.name} is a {kind.__name__}, which a continuous process "
                    "cannot hold. Rewrite it with smooth constraints, or deactivate it."
                )


def _mixes_times(name: str) -> InputError:
    return InputError(
        f"model: {name} links different time points, as an Integral or a rule that uses the "
        "previous point does. Write it with a DerivativeVar; or, for a discrete-time model, link "
        "neighbouring points of an ordered Set in a Constraint and pass that set as time=."
    )


def _depends_on_time(name: str) -> InputError:
    return InputError(
        f"model: {name} depends on time explicitly, which would be wrong in a receding horizon. "
        "Move what changes with time into a mutable Param, and list that under disturbances=."
    )


def _holds_at_times(name: str) -> InputError:
    return InputError(
        f"model: {name} holds at some time points only, which has no meaning in a receding "
        "horizon. Make it hold at every time, or deactivate it."
    )
