"""Find the equations that only define a variable which nothing else needs.

A model that was written for an optimization of its own has them: a terminal cost, a sum of squared
errors, a discounted total. They may use time in any way, and the process is the same without them.
"""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.expr.visitor import identify_variables

from pymamodels.modeling.families import Families


@dataclass
class _Equation:
    """The unknowns of a constraint's members. A derivative counts as its state."""

    members: list[dict[str, set[Hashable]]] = field(default_factory=list)
    rates: set[str] = field(default_factory=set)

    @property
    def unknowns(self) -> set[str]:
        return set().union(*self.members)


class Bookkeeping:
    """Who uses which unknown.

    Args:
        families: The model's.
        held: The families that are set from outside.
    """

    def __init__(self, families: Families, held: Collection[str]) -> None:
        self._families, self._held = families, held
        self._equations: dict[str, _Equation] = {}
        self._needed: set[str] = set()
        self._notes: list[tuple[str | None, Any]] = []

    def note(self, equation: str | None, *expressions: Any) -> None:
        """Add a member of an equation; or with None, expressions that a role or a limit uses."""
        self._notes.append((equation, expressions))

    def unused(self, limited: Iterable[str]) -> dict[str, str]:
        """The variable that each such equation defines. An equation comes before those it uses."""
        self._sort_notes()
        self._needed |= set(limited)
        users: dict[str, set[str]] = {}
        for name, equation in self._equations.items():
            for unknown in equation.unknowns:
                users.setdefault(unknown, set()).add(name)
        found: dict[str, str] = {}
        pending = sorted(users, reverse=True)
        while pending:
            unknown = pending.pop()
            if self._is_defined_by(unknown, names := sorted(users[unknown])):
                for name in names:
                    found[name] = unknown
                    for other in sorted(self._equations[name].unknowns):
                        users[other].discard(name)
                        pending.append(other)
        return found

    def unsolvable(self, unused: dict[str, str], refused: Collection[str]) -> dict[str, str]:
        """Those of `unused` that were refused, or that hold an unknown which nothing gives."""
        known = set(self._needed)
        known.update(*(each.unknowns for n, each in self._equations.items() if n not in unused))
        lost = {unknown for name, unknown in unused.items() if name in refused}
        for name, unknown in reversed(unused.items()):
            if unknown in lost or not self._equations[name].unknowns <= {unknown} | known - lost:
                lost.add(unknown)
            known.add(unknown)
        return {name: unknown for name, unknown in unused.items() if unknown in lost}

    def _sort_notes(self) -> None:
        families = self._families
        for name, expressions in self._notes:
            member: dict[str, set[Hashable]] = {}
            rates = set()
            for variable in (each for part in expressions for each in identify_variables(part)):
                own, point = families.timeline.locate(variable)
                state = families.state_of_derivative.get(own, own)
                if state not in self._held and not families.of(variable).is_given:
                    member.setdefault(state, set()).add(point)
                    rates |= {state} - {own}
                    self._needed |= {own} & families.higher_derivatives
            if name is None:
                self._needed.update(member)
            else:
                self._equations.setdefault(name, _Equation()).members.append(member)
                self._equations[name].rates |= rates
        self._notes.clear()

    def _is_defined_by(self, unknown: str, names: list[str]) -> bool:
        """Whether it has a value to spare for each member of these equations."""
        # A bound is a limit on what defines the variable, unless it only states a sign.
        bounds = self._families[unknown].bounds
        if not names or unknown in self._needed or any(0 < abs(side) < 1e19 for side in bounds):
            return False
        equations = [self._equations[name] for name in names]
        if any(each.rates - {unknown} for each in equations):
            return False
        members = [member for each in equations for member in each.members]
        if not all(unknown in member for member in members):
            return False
        start = {unknown: set(self._families.timeline.points[:1])}
        later = [member for member in members if member != start]
        return len(later) <= len(set().union(*(member[unknown] for member in later)))
