"""The equations of a process at one point in time, from which every stage is stamped."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

from pymamodels.modeling.graph import Graph
from pymamodels.modeling.timeline import Kind


class Line(NamedTuple):
    """The shift register of one delayed signal.

    Once in each sample its first register takes the signal, and each other one the value of the
    one before it. The last one is what the equations feel of a driver, or the reading of an output.

    Attributes:
        registers: The names of its states, from the latest value to the oldest.
        share: The part of the sample that has passed when it shifts.
    """

    registers: tuple[str, ...]
    share: float


@dataclass(frozen=True)
class Equations:
    """Nodes of `graph` by name: 0 = F(rates, states, algebraics, inputs, disturbances, parameters).

    `cost` and `limited` are written in terms of `corrected_outputs` wherever they can be, so that
    a correction of the outputs reaches the economics and the limits. `decided` holds the algebraic
    variables that need no correction, because the inputs and disturbances alone give them.
    The registers of the `lines` come last among the `states`, and have no rates. For each delayed
    output, `undelayed` holds the signal that enters its line.
    """

    graph: Graph
    kind: Kind
    inputs: dict[str, int]
    disturbances: dict[str, int]
    parameters: dict[str, int]
    states: dict[str, int]
    rates: dict[str, int]
    algebraics: dict[str, int]
    residuals: dict[str, int]
    outputs: dict[str, int]
    corrected_outputs: dict[str, int]
    cost: int
    limited: dict[str, int]
    decided: frozenset[int] = frozenset()
    undelayed: dict[str, int] = field(default_factory=dict)
    lines: dict[str, Line] = field(default_factory=dict)

    @property
    def present_outputs(self) -> dict[str, int]:
        """The outputs without their delays, which are what `corrected_outputs` stand for."""
        return self.outputs | self.undelayed

    @cached_property
    def registers(self) -> dict[str, str]:
        """The name of the line that each register belongs to."""
        return {register: name for name, line in self.lines.items() for register in line.registers}

    def signal(self, line: str) -> int:
        """What enters a line."""
        return (self.inputs | self.disturbances | self.undelayed)[line]

    def output_of_state(self) -> dict[str, str]:
        """The name of the output that measures a state itself, for each such state."""
        name_of = {node: name for name, node in self.present_outputs.items()}
        return {state: name_of[node] for state, node in self.states.items() if node in name_of}

    def has_rate(self, node: int) -> bool:
        return not self.graph.symbols(node).isdisjoint(self.rates.values())

    def substituted(self, replacements: Mapping[int, int]) -> Self:
        """The same, with these nodes replaced in every expression."""

        def rewrite(nodes: dict[str, int]) -> dict[str, int]:
            return {name: self.graph.substitute(node, replacements) for name, node in nodes.items()}

        return replace(
            self,
            residuals=rewrite(self.residuals),
            outputs=rewrite(self.outputs),
            limited=rewrite(self.limited),
            cost=self.graph.substitute(self.cost, replacements),
        )

    def demoted(self, states: Collection[str]) -> Self:
        """The same, with these states as algebraic variables."""
        return replace(
            self,
            states={name: node for name, node in self.states.items() if name not in states},
            rates={name: node for name, node in self.rates.items() if name not in states},
            algebraics=self.algebraics | {name: self.states[name] for name in states},
        )

    def valued_outputs(self, nodes: Iterable[int] | None = None) -> list[bool]:
        """For each output, whether these nodes read it; by default the cost or a limit."""
        nodes = [self.cost, *self.limited.values()] if nodes is None else nodes
        read = set().union(*map(self.graph.symbols, nodes))
        return [node in read for node in self.corrected_outputs.values()]

    def acting_disturbances(self) -> list[bool]:
        """For each disturbance, whether anything but the cost reads it. If not, it is a price."""
        parts = self.residuals, self.present_outputs, self.limited
        read = set().union(*(self.graph.symbols(node) for part in parts for node in part.values()))
        return [node in read or name in self.lines for name, node in self.disturbances.items()]

    def unmeasured_in(self, node: int) -> list[str]:
        """The states and algebraic variables in `node` that no output correction reaches."""
        symbols = self.graph.symbols(node) - self.decided
        return [name for name, each in (self.states | self.algebraics).items() if each in symbols]
