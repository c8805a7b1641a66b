"""Read a model's constraints and expressions as relations that hold at any time."""

from collections.abc import Hashable, Iterable
from typing import Any

import pyomo.environ as pyo

from pymamodels.errors import InputError
from pymamodels.modeling.block_rules import computes_with_time
from pymamodels.modeling.connections import arc_equations
from pymamodels.modeling.rules import Rules
from pymamodels.modeling.statements import (
    Relation,
    Statement,
    mixes_times,
    read_statement,
    say_the_same,
)
from pymamodels.modeling.symbols import Symbols

_UNREADABLE = ("Complementarity", "Disjunction", "LogicalConstraint", "SOSConstraint")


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
                raise mixes_times(name)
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

        for block in self.timeline.model.component_objects(pyo.Block, active=True):
            position = self.timeline.position(block) if block.is_indexed() else None
            if (
                position is not None
                and self.timeline.kind == "continuous"
                and computes_with_time(block, position)
            ):
                raise _depends_on_time(self.timeline.locate_component(block)[0])

    def _check_hidden(self, component: Any, indices: list[Any]) -> None:
        stem = self.timeline.locate_component(component)[0]
        for suffix, index in {self.timeline.split(component, i)[0]: i for i in indices}.items():
            if self._rules.verdict(component, index) == "varies":
                raise _depends_on_time(stem + suffix)

    def _gather(self, model: Any) -> dict[str, dict[Hashable, Statement]]:
        found: dict[str, dict[Hashable, Statement]] = {}
        for component in model.component_objects(pyo.Constraint, active=True):
            if id(component) in self.families.discretization_equations:
                continue
            if component.is_indexed() and not len(component) and component.index_set().isfinite():
                self._check_hidden(component, list(component.index_set()))
            for member in (each for each in component.values() if each.active):
                name, point = self.timeline.locate(member)
                lower, body, upper = member.to_bounded_expression()
                sides = (upper, upper) if member.equality else (lower, upper)
                found.setdefault(name, {})[point] = read_statement(
                    self.symbols, name, body, sides, member
                )
        for name, point, gap in arc_equations(model, self.timeline):
            found.setdefault(name, {})[point] = read_statement(
                self.symbols, name, gap, (0, 0), None
            )
        return found

    def _read_family(self, name: str, members: list[Statement]) -> None:
        last, verdict = members[-1].source, "unknown"
        if last is not None:
            verdict = self._rules.verdict(last.parent_component(), last.index())
        first = members[0]
        if self._has_span and first.steps == (0,) and self._is_initial(members, verdict):
            self._keep_initial(name, members.pop(0))
        if verdict == "varies" or not all(
            say_the_same(self.symbols, each, members[-1]) for each in members
        ):
            raise _depends_on_time(name)
        if members and self._is_occasional(members, verdict):
            raise _holds_at_times(name)
        if members:
            self._keep(name, members)

    def _is_initial(self, members: list[Statement], verdict: str) -> bool:
        if len(members) == 1 and self.timeline.kind == "continuous":
            return verdict != "constant"
        if len(members) > 1 and say_the_same(self.symbols, members[0], members[-1]):
            return False
        return members[0].relations[0].is_equation and self._free_in(members[0]) == 1

    def _keys(self, statement: Statement) -> set[tuple[str, str]]:
        return {key for each in statement.relations for key in self.symbols.keys(each.node)}

    def _free_in(self, statement: Statement) -> int:
        return sum(not self.families[family].is_given for _, family in self._keys(statement))

    def _has_rate(self, statement: Statement) -> bool:
        return any(kind == "rate" for kind, _ in self._keys(statement))

    def _is_occasional(self, members: list[Statement], verdict: str) -> bool:
        """Whether a constraint holds over a part of the span only."""
        steps = {step for each in members for step in each.steps}
        count = len(self.timeline.points)
        if verdict == "absent" or not steps:
            return verdict == "absent"
        # Discretizing adds points, to which a constraint that has no rule does not spread.
        has_ends = self.timeline.kind == "continuous" and {0, count - 1} <= steps
        return not has_ends and not steps >= set(range(1, count - 1))

    def _read_singles(self, statements: dict[str, Statement]) -> None:
        """Read constraints without a time index, such as a ConstraintList filled in a loop."""
        twins: dict[tuple[Relation, ...], dict[str, Statement]] = {}
        for name, statement in statements.items():
            twins.setdefault(statement.relations, {})[name] = statement
        balances = {_list_of(each) for each in statements.values() if self._has_rate(each)}
        for relations, named in twins.items():
            name, members = next(iter(named)), list(named.values())
            steps = {step for each in members for step in each.steps}
            if self._has_span and steps == {0}:
                if self._has_rate(members[0]) and self._free_in(members[0]) > 1:
                    raise _depends_on_time(name)
                self._keep_initial(name, members[0])
                continue
            # A loop that skips the first of two points leaves one member of each equation.
            is_looped = _list_of(members[0]) in balances and all(r.is_equation for r in relations)
            is_lone = self._has_span and len(steps) == 1 and not is_looped
            if relations and (is_lone or self._is_occasional(members, "unknown")):
                raise _holds_at_times(name)
            self._keep(name, members)

    def _keep(self, name: str, members: list[Statement]) -> None:
        relations, source = members[-1].relations, members[-1].source
        names = [name] if len(relations) == 1 else [f"{name}.lower", f"{name}.upper"]
        self.relations |= zip(names, relations, strict=False)
        if source is not None:
            factor = self.families.scaling_factor(source, members[0].source or source)
            if factor is not None:
                self.scaling_factors[name] = factor

    def _keep_initial(self, name: str, statement: Statement) -> None:
        if statement.relations and statement.relations[0].is_equation:
            self.initial_conditions[name] = statement.relations[0].node


def _list_of(statement: Statement) -> int:
    return 0 if statement.source is None else id(statement.source.parent_component())


def _refuse_unreadable(model: Any) -> None:
    for kind in model.collect_ctypes(active=True):
        if kind.__name__ in _UNREADABLE:
            for member in model.component_data_objects(kind, active=True):
                raise InputError(
                    f"model: {member.name} is a {kind.__name__}, which a continuous process "
                    "cannot hold. Rewrite it with smooth constraints, or deactivate it."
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
