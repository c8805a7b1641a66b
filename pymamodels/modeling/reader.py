"""Read a model's constraints and expressions as relations that hold at any time."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import pyomo.environ as pyo

from pymamodels.errors import InputError
from pymamodels.modeling.anchors import find_anchors, note_stated_starts
from pymamodels.modeling.block_rules import blocks_that_use_time
from pymamodels.modeling.bookkeeping import Bookkeeping
from pymamodels.modeling.connections import arc_equations
from pymamodels.modeling.families import Family
from pymamodels.modeling.problems import Problems
from pymamodels.modeling.rules import Rules
from pymamodels.modeling.statements import (
    Relation,
    Statement,
    mixes_times,
    read_statement,
    say_the_same,
)
from pymamodels.modeling.symbols import Anchors, Symbols
from pymamodels.modeling.tables import curve_statements, is_part_of_curve

_UNREADABLE = ("Complementarity", "Disjunction", "LogicalConstraint", "SOSConstraint")


class _Member(NamedTuple):
    """sides[0] <= body <= sides[1], as the user wrote it."""

    body: Any
    sides: tuple[Any, Any]
    source: Any

    @property
    def parts(self) -> list[Any]:
        return [self.body, *(side for side in self.sides if side is not None)]

    @property
    def is_equation(self) -> bool:
        return self.sides[0] is self.sides[1]


class Reader:
    """Finds the relations that hold at every time, and those that hold at the start alone.

    A constraint gives the same node at every point unless it depends on time explicitly. The
    user's model is only read.

    Args:
        symbols: Of the model.
        problems: Gains all that cannot be read.
        left_out: The names of constraints that are not to be read.

    Attributes:
        is_whole: Whether `relations` has every equation that holds at all times, refused or not.
        holds_at_start: The relations that the model states for its first time point too.
    """

    def __init__(self, symbols: Symbols, problems: Problems, left_out: Collection[str]) -> None:
        self.symbols, self.graph, self._problems = symbols, symbols.graph, problems
        self.families, self.timeline = symbols.families, symbols.timeline
        self.relations: dict[str, Relation] = {}
        self.scaling_factors: dict[str, float] = {}
        self.initial_conditions: dict[str, int] = {}
        self.bookkeeping = Bookkeeping(self.families, symbols.held)
        self.is_whole = True
        self.holds_at_start: set[str] = set()
        self._rules = Rules(self.timeline, symbols.node)
        self._has_span = len(self.timeline.points) > 1
        self._left_out = left_out

    def read(self) -> None:
        """Read the constraints, the arcs and the curves."""
        self._refuse_unreadable()
        written: dict[str, dict[Hashable, _Member]] = {}
        for name, point, member in self._members():
            if name not in self._left_out:
                written.setdefault(name, {})[point] = member
                self.bookkeeping.note(name if member.is_equation else None, *member.parts)
        by_family = self._statements(written)
        single = {name: each[None] for name, each in by_family.items() if None in each}
        for name, members in by_family.items():
            if name not in single:
                self._read_family(name, [members[p] for p in self.timeline.points if p in members])
        self._read_singles(single)

    def expression(self, name: str, members: Sequence[Any]) -> int:
        """The one node that all `members` stand for."""
        self.bookkeeping.note(None, *members)
        source = members[-1] if members[-1].is_component_type() else None
        anchors = find_anchors(self.symbols, self._rules, source, members[-1])
        nodes = set()
        for member in members:
            places = self.symbols.steps(member).items()
            steps = set().union(*(at - {0} if each in anchors else at for each, at in places))
            if anchors and set().union(*(at for _, at in places)) == {0}:
                continue
            if len(steps) > 1:
                raise mixes_times(name)
            nodes.add(self.symbols.node(member, anchors=anchors))
        is_loose = source is not None and source.parent_block() is None
        if len(nodes) > 1 or (is_loose and self._varies(source)):
            raise _depends_on_time(name)
        return nodes.pop()

    def check_rules(self, parameters: Collection[Family], variables: Collection[Family]) -> None:
        """Refuse the rules that use time: of these families, or of what was read so far."""
        members = [each.last for each in parameters if not each.last.is_variable_type()]
        varying = [each for each in [*self.symbols.named.values(), *members] if self._varies(each)]
        names = [self.timeline.locate(member)[0] for member in varying]
        for what, families in (("value", parameters), ("bounds", variables)):
            names += [
                family.name if what == "value" else f"a bound of {family.name}"
                for family in families
                if family.last.is_variable_type()
                and what in self._rules.sets_with_time(family.last)
            ]
        for component in self.timeline.model.component_objects(pyo.Param):
            if not component.mutable and component.is_indexed():
                names += self._hidden_in(component)
        names += [self.timeline.locate_component(b)[0] for b in blocks_that_use_time(self._rules)]
        for name in names:
            self._problems.add(_depends_on_time(name))

    def _varies(self, member: Any) -> bool:
        return self._rules.verdict(member.parent_component(), member.index()) == "varies"

    def _hidden_in(self, component: Any) -> Iterator[str]:
        """The families of a component whose rule uses time, though no member shows that."""
        stem, families = self.timeline.locate_component(component)[0], dict[str, list[Any]]()
        for index in component.index_set() if component.index_set().isfinite() else ():
            families.setdefault(self.timeline.split(component, index)[0], []).append(index)
        for suffix, indices in families.items():
            if self._rules.verdict(component, indices[-1]) == "varies" and (
                # Where the values of a constant differ, its users have shown that already.
                component.ctype is not pyo.Param or len({component[i] for i in indices[1:]}) < 2
            ):
                yield stem + suffix

    def _members(self) -> Iterator[tuple[str, Hashable, _Member]]:
        model = self.timeline.model
        for component in model.component_objects(pyo.Constraint, active=True):
            if id(component) in self.families.discretization_equations:
                continue
            if is_part_of_curve(component):
                continue
            if component.is_indexed() and not len(component):
                for name in self._hidden_in(component):
                    self._problems.add(_depends_on_time(name))
            for member in (each for each in component.values() if each.active):
                lower, body, upper = member.to_bounded_expression()
                sides = (upper, upper) if member.equality else (lower, upper)
                yield *self.timeline.locate(member), _Member(body, sides, member)
        for name, point, gap in arc_equations(model, self.timeline, self._unreadable):
            yield name, point, _Member(gap, (0, 0), None)
        for name, point, gap, sides in curve_statements(model, self.timeline):
            yield name, point, _Member(gap, sides, None)

    def _unreadable(self, error: InputError, name: str | None = None) -> None:
        self._problems.add(error, name)
        self.is_whole = False

    def _refuse_unreadable(self) -> None:
        model = self.timeline.model
        for kind in model.collect_ctypes(active=True):
            if kind.__name__ in _UNREADABLE:
                for member in model.component_data_objects(kind, active=True):
                    if not is_part_of_curve(member):
                        self._unreadable(_not_continuous(member.name, kind.__name__))

    def _statements(
        self, written: dict[str, dict[Hashable, _Member]]
    ) -> dict[str, dict[Hashable, Statement]]:
        """Read what stands at the first point first, as the rest may use its values."""
        found: dict[str, dict[Hashable, Statement]] = {name: {} for name in written}
        for read in (self._read_first_point, self._read_later_points):
            for name in list(found):
                try:
                    found[name] |= read(name, written[name], found[name])
                except InputError as error:
                    self._unreadable(error, name)
                    del found[name]
            firsts = (each for members in found.values() for each in members.values())
            note_stated_starts(self.symbols, firsts)
        return found

    def _read_first_point(
        self, name: str, members: dict[Hashable, _Member], _: Collection[Hashable]
    ) -> dict[Hashable, Statement]:
        return {
            point: read_statement(self.symbols, name, *member, {})
            for point, member in members.items()
            if point in (None, *self.timeline.points[:1])
            and not self.symbols.links_points(*member.parts)
        }

    def _read_later_points(
        self, name: str, members: dict[Hashable, _Member], first: dict[Hashable, Statement]
    ) -> dict[Hashable, Statement]:
        later = {point: member for point, member in members.items() if point not in first}
        anchors: Anchors = {}
        if later:
            last = later[max(later, key=self.families.steps.__getitem__)]
            anchors = find_anchors(self.symbols, self._rules, last.source, *last.parts)
        if anchors and None not in later:
            # At the first point the constant and the variable are one.
            for point in list(first):
                self._keep_initial(name, first.pop(point))
            if self.timeline.kind == "discrete" and self._reach(last) > 2:
                later = {point: each for point, each in later.items() if self._reach(each) > 2}
        return {
            point: read_statement(self.symbols, name, *member, anchors)
            for point, member in later.items()
        }

    def _reach(self, member: _Member) -> int:
        return len(set().union(*self.symbols.steps(*member.parts).values()))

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
            self._problems.add(_depends_on_time(name), name)
        elif members and self._is_occasional(members, verdict):
            self._refuse_occasional(name, members[0])
            return
        if members:
            self._keep(name, members)

    def _refuse_occasional(self, name: str, statement: Statement) -> None:
        self._problems.add(_holds_at_times(name), name)
        # A terminal condition is one equation too many, but a balance would be missed.
        self.is_whole &= not self._has_rate(statement) and self._free_in(statement) < 2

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
        return not has_ends and not steps >= (self._inner_edges or set(range(1, count - 1)))

    @cached_property
    def _inner_edges(self) -> set[int]:
        """Where the finite elements meet: the sample instants of a model for optimal control."""
        edges: list[float] = getattr(self.timeline.time, "get_finite_elements", list)()
        return {self.families.steps[point] for point in edges[1:-1]} if len(edges) > 3 else set()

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
                    self._unreadable(_depends_on_time(name), name)
                self._keep_initial(name, members[0])
                continue
            # A loop that skips the first of two points leaves one member of each equation.
            is_looped = _list_of(members[0]) in balances and all(r.is_equation for r in relations)
            is_lone = self._has_span and len(steps) == 1 and not is_looped
            if relations and (is_lone or self._is_occasional(members, "unknown")):
                self._refuse_occasional(name, members[0])
            else:
                self._keep(name, members)

    def _keep(self, name: str, members: list[Statement]) -> None:
        relations, source = members[-1].relations, members[-1].source
        names = [name] if len(relations) == 1 else [f"{name}.lower", f"{name}.upper"]
        self.relations |= zip(names, relations, strict=False)
        if any(each.steps in ((), (0,)) for each in members):
            self.holds_at_start.add(name)
        if source is not None:
            factor = self.families.scaling_factor(source, members[0].source or source)
            if factor is not None:
                self.scaling_factors[name] = factor

    def _keep_initial(self, name: str, statement: Statement) -> None:
        if statement.relations and statement.relations[0].is_equation:
            self.initial_conditions[name] = statement.relations[0].node


def _list_of(statement: Statement) -> int:
    return 0 if statement.source is None else id(statement.source.parent_component())


def _not_continuous(name: str, kind: str) -> InputError:
    return InputError(
        f"model: {name} is a {kind}, which a continuous process cannot hold. Rewrite it with "
        "smooth constraints, or deactivate it."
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
