"""Turn the user's Pyomo expressions into nodes that do not know their time point."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

from pymamodels.errors import InputError
from pymamodels.modeling.families import Families, Family
from pymamodels.modeling.graph import Graph

Anchors = Mapping[str, int]
"""The families whose first value stands as a constant in an expression, and its node."""


class Symbols:
    """Gives each family two symbols: its value and its rate.

    The rate is the time derivative, or in a discrete-time model the next value.

    Attributes:
        held: The families that have a role which sets them from outside.
        metered: The `Expression` families that are outputs.
        marks: Those of them whose nodes are marked with their names.
        seen: The families met so far.
        named: One member of each `Expression` family met so far, by name.
        stated_starts: The first values that equations give, by family.
        assumed_starts: The first values of states that were taken for constants, though not fixed.
    """

    def __init__(self, families: Families, held: Collection[str]) -> None:
        self.graph = Graph()
        self.families, self.timeline, self.held = families, families.timeline, held
        self.metered: set[str] = set()
        self.marks: set[str] = set()
        self.seen: set[str] = set()
        self.named: dict[str, Any] = {}
        self.stated_starts: dict[str, int] = {}
        self.assumed_starts: dict[str, float] = {}

    def value(self, family: str) -> int:
        return self.graph.symbol(("value", family))

    def rate(self, family: str) -> int:
        return self.graph.symbol(("rate", family))

    def keys(self, node: int) -> set[tuple[str, str]]:
        """The symbols in `node`, each as ("value" or "rate", family)."""
        return {self.graph.nodes[symbol].detail for symbol in self.graph.symbols(node)}

    def guesses(self, *nodes: int) -> dict[int, float]:
        """A value for each symbol in `nodes`, from the user's model."""
        return {
            self.graph.symbol((kind, name)): self.families[name].guess if kind == "value" else 0.0
            for node in nodes
            for kind, name in self.keys(node)
        }

    def is_set(self, family: str) -> bool:
        """Whether the equations take this family as known."""
        return family in self.held or self.families[family].is_given

    def steps(self, *expressions: Any) -> dict[str, set[int]]:
        """The places on the timeline at which each family stands in the expressions."""
        found: dict[str, set[int]] = {}

        def note(leaf: Any) -> int:
            name, point = self.timeline.locate(leaf)
            if point is not None:
                found.setdefault(name, set()).add(self.families.steps[point])
            return self.graph.one

        for expression in expressions:
            self.graph.read(expression, note, self._note_named)
        return found

    def links_points(self, *expressions: Any) -> bool:
        return len(set().union(*self.steps(*expressions).values())) > 1

    def node(self, expression: Any, later: Hashable = None, anchors: Anchors | None = None) -> int:
        """The node of an expression, in which the time point `later` stands for rates."""

        def place(leaf: Any) -> int:
            if anchors:
                name, point = self.timeline.locate(leaf)
                if name in anchors and point == self.timeline.points[0]:
                    return anchors[name]
            return self._leaf(leaf, later)

        return self.graph.read(expression, place, self._named)

    def first_value(self, name: str) -> int | None:
        """The node of a family's value at the first time point, if the model settles that."""
        family = self.families[name]
        if name in self.held:
            return None
        if family.is_given:
            return self._leaf(family.last, None)
        if family.is_fixed_at_start and family.value is not None:
            return self.graph.constant(family.value)
        if name in self.stated_starts:
            return self.stated_starts[name]
        if family.value is None or name not in self.families.state_of_derivative.values():
            return None
        # A state starts at its value unless something else moves it, which `Start` checks.
        self.assumed_starts[name] = family.value
        return self.graph.constant(family.value)

    def _note_named(self, member: Any, node: int) -> int:
        if member.is_component_type() and member.parent_block() is not None:
            self.named[self.timeline.locate(member)[0]] = member
        return node

    def _named(self, member: Any, node: int) -> int:
        """A meter on a formula of the inputs corrects what reads that `Expression`. It does not
        correct the input itself, or another term that happens to have the same form.
        """
        if not member.is_component_type() or member.parent_block() is None:
            return node
        self.named[name := self.timeline.locate(member)[0]] = member
        if name in self.metered and all(self.is_set(family) for _, family in self.keys(node)):
            self.marks.add(name)
            return self.graph.marked(node, name)
        return node

    def _leaf(self, leaf: Any, later: Hashable) -> int:
        family = self.families.of(leaf)
        self.seen.add(family.name)
        if family.name in self.families.higher_derivatives:
            raise InputError(
                f"model: {family.name} is a higher or mixed derivative. Add a variable for the "
                "first derivative, so that every DerivativeVar is first order in time."
            )
        if self.is_set(family.name):
            return self.value(family.name)
        if family.name in self.families.state_of_derivative:
            return self._derivative(family)
        if later is not None and self.timeline.locate(leaf)[1] == later:
            return self.rate(family.name)
        return self.value(family.name)

    def _derivative(self, derivative: Family) -> int:
        state = self.families.state_of_derivative[derivative.name]
        self.seen.add(state)
        if state in self.held:
            raise InputError(
                f"model: it uses {derivative.name}, but {state} is set from outside and moves in "
                f"steps. Give that role to {derivative.name}; or, to limit or penalize an input's "
                "moves, pass move_limits= or move_penalty= to the controller."
            )
        return self.graph.zero if self.families[state].is_given else self.rate(state)
