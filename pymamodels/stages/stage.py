"""The stage block in its three forms: over a sample, at steady state, and at an instant."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array
from pymamodels.internals import set_variables, stored_value
from pymamodels.modeling.process import Process
from pymamodels.stages.collocation import Collocation

Named = Mapping[str, Any]
"""Pyomo variables, parameters, expressions or numbers by name."""


@dataclass(frozen=True)
class Ports:
    """What a stage is wired to. Stages that are given the same object share it.

    `state_offsets` is B_d d, per `sample_time`. `output_offsets` is added to the outputs, and
    through them reaches the cost and the limits.
    """

    inputs: Named
    disturbances: Named
    parameters: Named
    start: Named = field(default_factory=dict)
    state_offsets: Named = field(default_factory=dict)
    output_offsets: Named = field(default_factory=dict)
    sample_time: Any = 1.0


class Point:
    """The process's expressions at one point of a stage."""

    def __init__(
        self, process: Process, ports: Ports, states: Named, rates: Named, algebraics: Named
    ) -> None:
        self.equations = equations = process.equations
        self.states, self.algebraics = states, algebraics
        self._known: dict[int, Any] = {}
        for symbols, values in (
            (equations.inputs, ports.inputs),
            (equations.disturbances, ports.disturbances),
            (equations.parameters, ports.parameters),
            (equations.states, states),
            (equations.rates, rates),
            (equations.algebraics, algebraics),
        ):
            self._known.update((node, values[name]) for name, node in symbols.items())
        self.outputs = {
            name: self.build(node) + ports.output_offsets.get(name, 0)
            for name, node in equations.outputs.items()
        }
        for name, node in equations.corrected_outputs.items():
            self._known[node] = self.outputs[name]
        for name, node in equations.undelayed.items():
            # An offset within the delay's line corrects the signal as much as it does the reading.
            within = sum(ports.state_offsets.get(at, 0) for at in equations.lines[name].registers)
            present = self.build(node) + within + ports.output_offsets.get(name, 0)
            self._known[equations.corrected_outputs[name]] = present

    def build(self, node: int) -> Any:
        return self.equations.graph.build(node, self._known)


class Stage:
    """Fills a Pyomo block with the process's equations at one or more points.

    The block holds `state[name, point]`, `algebraic[name, point]`, `equation[name, point]`,
    `output[name]` and `cost`, under the names of the user's model.

    Attributes:
        end: The states at the stage's end, by name.
        outputs: The corrected outputs at the stage's end, by name.
        signals: The same without their delays.
        limited: The quantities that have limits, at the stage's end, by name.
        cost: The mean rate of cost over the stage.
        variables: The stage's own variables, in the same order in all stages of one form.
        shares: The part of the sample that has passed at each of the `points`.
        edges: The same where the elements of a continuous model meet, from 0 to 1.
    """

    shares: Array = np.ones(1)
    edges: Array = np.array([0.0, 1.0])

    def __init__(self, block: Any, process: Process, ports: Ports) -> None:
        self.block, self.process, self.ports = block, process, ports
        self.points: list[Point] = []
        self.variables: list[Any] = []
        self.variable_names: list[str] = []
        self._residuals: dict[tuple[str, int], Any] = {}

    def values(self) -> list[float]:
        return list(map(stored_value, self.variables))

    def opening(self) -> Ports:
        """The ports just after the sample has begun, when some lines have shifted already."""
        shifted = {name: self.points[0].states[name] for name in self.process.equations.registers}
        return replace(self.ports, start={**self.ports.start, **shifted})

    def load(self, values: Sequence[float]) -> None:
        set_variables(self.variables, values)

    def scaling_factors(
        self,
        variables: Mapping[str, float] | None = None,
        equations: Mapping[str, float] | None = None,
    ) -> list[tuple[Any, float]]:
        """The factors other than 1 for a `scaling_factor` suffix, from sizes by name. By default
        those are the process's own.
        """
        variables = variables or self.process.magnitudes
        equations = equations or {name: 1 / f for name, f in self.process.equation_factors.items()}
        sizes = list(
            zip(self.variables, map(variables.__getitem__, self.variable_names), strict=True)
        )
        sizes += [(row, equations.get(key[0], 1)) for key, row in self.block.equation.items()]
        return [(component, 1 / size) for component, size in sizes if size != 1]

    def _add_variables(self, kind: str, names: Sequence[str], points: range) -> dict[int, Named]:
        process = self.process
        # A register has one value in a sample, which stands at the last point.
        registers = process.equations.registers
        keys = [(n, at) for at in points for n in names if at == points[-1] or n not in registers]
        self.block.add_component(kind, component := pyo.Var(keys))
        found: dict[int, dict[str, Any]] = {point: {} for point in points}
        for (name, point), variable in component.items():
            found[point][name] = variable
            variable.set_value(process.guesses[name], skip_validation=True)
            if kind == "algebraic":
                variable.bounds = process.guards[name]
            self.variables.append(variable)
            self.variable_names.append(name)
        return dict(found)

    def _add_point(
        self, index: int, states: Named, rates: Named, algebraics: Named, transitions: bool = True
    ) -> None:
        equations = self.process.equations
        point = Point(self.process, self.ports, states, rates, algebraics)
        self.points.append(point)
        for name, node in equations.residuals.items():
            if transitions or not equations.has_rate(node):
                self._residuals[name, index] = point.build(node)

    def _add_lines(self, index: int, before: Named, taken_at: Callable[[float], Point]) -> None:
        """Shift each line from `before` to the last point. `taken_at` finds a share's point."""
        equations, after = self.process.equations, self.points[-1].states
        for name, line in equations.lines.items():
            signal = taken_at(line.share).build(equations.signal(name))
            sources = [signal, *(before[each] for each in line.registers)]
            for register, source in zip(line.registers, sources, strict=False):
                self._residuals[register, index] = after[register] - source - self._offset(register)

    def _finish(self, weights: Sequence[float]) -> None:
        block, equations, last = self.block, self.process.equations, self.points[-1]
        residuals = self._residuals
        block.equation = pyo.Constraint(
            list(residuals), rule=lambda _, name, index: (residuals[name, index], 0)
        )
        block.output = pyo.Expression(list(last.outputs), initialize=last.outputs)
        terms = zip(weights, self.points, strict=True)
        block.cost = pyo.Expression(
            expr=sum(weight * point.build(equations.cost) for weight, point in terms if weight)
        )
        self.end, self.outputs, self.cost = last.states, last.outputs, block.cost
        self.signals = {name: last.build(n) for name, n in equations.corrected_outputs.items()}
        self.limited = {name: last.build(node) for name, node in equations.limited.items()}

    def _offset(self, name: str) -> Any:
        return self.ports.state_offsets.get(name, 0)


class SampleStage(Stage):
    """The process over one sample, from `ports.start`, with the inputs held.

    Derivatives are replaced by the collocation formula, so they are no variables. A state offset
    is spread evenly over the sample. A discrete-time model's cost is taken at the sample's start.
    An element ends wherever a delay's line shifts.
    """

    def __init__(
        self, block: Any, process: Process, ports: Ports, sample_time: Any, collocation: Collocation
    ) -> None:
        super().__init__(block, process, ports)
        if process.kind == "continuous":
            weights = self._collocate(sample_time, collocation)
        elif process.kind == "discrete":
            weights = self._advance()
        else:
            end = self._add_variables("state", process.state_names, range(1, 2))[1]
            algebraics = self._add_variables("algebraic", process.algebraic_names, range(1, 2))
            self._add_point(1, end, {}, algebraics[1])
            weights = [1.0]
        last = 1 if process.kind == "discrete" else len(self.points)
        self._add_lines(last, ports.start, lambda at: self.points[abs(self.shares - at).argmin()])
        self._finish(weights)

    def _collocate(self, sample_time: Any, collocation: Collocation) -> list[float]:
        process, degree = self.process, collocation.degree
        self.edges = edges = collocation.edges(
            each.share for each in process.equations.lines.values()
        )
        widths = np.diff(edges)
        self.shares = (edges[:-1, None] + widths[:, None] * collocation.points).ravel()
        indices = range(1, len(self.shares) + 1)
        states = {0: self.ports.start} | self._add_variables("state", process.state_names, indices)
        algebraics = self._add_variables("algebraic", process.algebraic_names, indices)
        for index in indices:
            element, row = divmod(index - 1, degree)
            nodes = [states[index - 1 - row + place] for place in range(degree + 1)]
            slopes = collocation.slopes[row] / widths[element]
            terms = list(zip(slopes.tolist(), nodes, strict=True))
            rates = {
                name: (sum(slope * node[name] for slope, node in terms) - self._offset(name))
                / sample_time
                for name in process.equations.rates
            }
            middle = edges[element] + widths[element] / 2
            registers = self._registers(middle, states[indices[-1]])
            own = {name: states[index][name] for name in rates}
            now = states[index] if index == indices[-1] else own | registers
            self._add_point(index, now, rates, algebraics[index])
        return list(np.outer(widths, collocation.weights).ravel().tolist())

    def _advance(self) -> list[float]:
        process = self.process
        end = self._add_variables("state", process.state_names, range(1, 2))[1]
        algebraics = self._add_variables("algebraic", process.algebraic_names, range(2))
        following = {name: end[name] - self._offset(name) for name in process.equations.rates}
        start = {**self.ports.start, **self._registers(0.5, end)}
        self._add_point(0, start, following, algebraics[0])
        self._add_point(1, end, end, algebraics[1], transitions=False)
        self.shares = np.array([0.0, 1.0])
        return [1.0, 0.0]

    def _registers(self, share: float, end: Named) -> dict[str, Any]:
        """Their values when this share of the sample has passed."""
        return {
            register: (end if line.share < share else self.ports.start)[register]
            for line in self.process.equations.lines.values()
            for register in line.registers
        }


class SteadyStage(Stage):
    """The process at rest: the states that a `SampleStage` with the same ports leaves unchanged.

    The process's `running` states never rest. They go on for one sample from `ports.start`.
    """

    def __init__(self, block: Any, process: Process, ports: Ports, sample_time: Any) -> None:
        super().__init__(block, process, ports)
        states = self._add_variables("state", process.state_names, range(1))[0]
        algebraics = self._add_variables("algebraic", process.algebraic_names, range(1))[0]
        changes = {name: -self._offset(name) for name in process.equations.rates}
        for name in changes.keys() & process.running:
            changes[name] += states[name] - ports.start[name]
        if process.kind == "discrete":
            rates = {name: states[name] + change for name, change in changes.items()}
        else:
            rates = {name: change / sample_time for name, change in changes.items()}
        self._add_point(0, states, rates, algebraics)
        self._add_lines(0, states, lambda _: self.points[0])
        self._finish([1.0])


class InstantStage(Stage):
    """The process at the states `ports.start`: its rates, algebraic variables and outputs."""

    def __init__(self, block: Any, process: Process, ports: Ports) -> None:
        super().__init__(block, process, ports)
        rates = self._add_variables("rate", list(process.equations.rates), range(1))[0]
        algebraics = self._add_variables("algebraic", process.algebraic_names, range(1))[0]
        self._add_point(0, ports.start, rates, algebraics)
        self._finish([1.0])
