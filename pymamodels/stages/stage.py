"""The stage block in its three forms: over a sample, at steady state, and at an instant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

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
            gains = equations.line_gains[name]
            time = 1 if process.kind == "discrete" else ports.sample_time
            within = sum(gain * ports.state_offsets.get(at, 0) for at, gain in gains.items()) / time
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
        limited: The quantities that have limits, at the stage's end, by name.
        cost: The mean rate of cost over the stage.
        variables: The stage's own variables, in the same order in all stages of one form.
    """

    def __init__(self, block: Any, process: Process, ports: Ports) -> None:
        self.block, self.process, self.ports = block, process, ports
        self.points: list[Point] = []
        self.variables: list[Any] = []
        self.variable_names: list[str] = []
        self._residuals: dict[tuple[str, int], Any] = {}

    def values(self) -> list[float]:
        return list(map(stored_value, self.variables))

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
        component = pyo.Var([(name, point) for point in points for name in names])
        self.block.add_component(kind, component)
        for (name, _), variable in component.items():
            variable.set_value(process.guesses[name], skip_validation=True)
            if kind == "algebraic":
                variable.bounds = process.guards[name]
            self.variables.append(variable)
            self.variable_names.append(name)
        return {point: {name: component[name, point] for name in names} for point in points}

    def _add_point(
        self, index: int, states: Named, rates: Named, algebraics: Named, transitions: bool = True
    ) -> None:
        equations = self.process.equations
        point = Point(self.process, self.ports, states, rates, algebraics)
        self.points.append(point)
        for name, node in equations.residuals.items():
            if transitions or not equations.has_rate(node):
                self._residuals[name, index] = point.build(node)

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
        self.limited = {name: last.build(node) for name, node in equations.limited.items()}

    def _offset(self, name: str) -> Any:
        return self.ports.state_offsets.get(name, 0)


class SampleStage(Stage):
    """The process over one sample, from `ports.start`, with the inputs held.

    Derivatives are replaced by the collocation formula, so they are no variables. A state offset
    is spread evenly over the sample. A discrete-time model's cost is taken at the sample's start.
    """

    def __init__(
        self, block: Any, process: Process, ports: Ports, sample_time: Any, collocation: Collocation
    ) -> None:
        super().__init__(block, process, ports)
        if process.kind == "continuous":
            self._collocate(sample_time, collocation)
        elif process.kind == "discrete":
            self._advance()
        else:
            self._add_variables("state", (), range(0))
            algebraics = self._add_variables("algebraic", process.algebraic_names, range(1, 2))
            self._add_point(1, {}, {}, algebraics[1])
            self._finish([1.0])

    def _collocate(self, sample_time: Any, collocation: Collocation) -> None:
        names, degree, elements = self.process.state_names, collocation.degree, collocation.elements
        indices = range(1, degree * elements + 1)
        states = {0: self.ports.start} | self._add_variables("state", names, indices)
        algebraics = self._add_variables("algebraic", self.process.algebraic_names, indices)
        slopes = (collocation.slopes * elements).tolist()
        for index in indices:
            row = (index - 1) % degree
            nodes = [states[index - 1 - row + place] for place in range(degree + 1)]
            terms = list(zip(slopes[row], nodes, strict=True))
            rates = {
                name: (sum(slope * node[name] for slope, node in terms) - self._offset(name))
                / sample_time
                for name in names
            }
            self._add_point(index, states[index], rates, algebraics[index])
        self._finish((collocation.weights / elements).tolist() * elements)

    def _advance(self) -> None:
        end = self._add_variables("state", self.process.state_names, range(1, 2))[1]
        algebraics = self._add_variables("algebraic", self.process.algebraic_names, range(2))
        following = {name: state - self._offset(name) for name, state in end.items()}
        self._add_point(0, self.ports.start, following, algebraics[0])
        self._add_point(1, end, end, algebraics[1], transitions=False)
        self._finish([1.0, 0.0])


class SteadyStage(Stage):
    """The process at rest: the states that a `SampleStage` with the same ports leaves unchanged."""

    def __init__(self, block: Any, process: Process, ports: Ports, sample_time: Any) -> None:
        super().__init__(block, process, ports)
        states = self._add_variables("state", process.state_names, range(1))[0]
        algebraics = self._add_variables("algebraic", process.algebraic_names, range(1))[0]
        if process.kind == "discrete":
            rates = {name: state - self._offset(name) for name, state in states.items()}
        else:
            rates = {name: -self._offset(name) / sample_time for name in states}
        self._add_point(0, states, rates, algebraics)
        self._finish([1.0])


class InstantStage(Stage):
    """The process at the states `ports.start`: its rates, algebraic variables and outputs."""

    def __init__(self, block: Any, process: Process, ports: Ports) -> None:
        super().__init__(block, process, ports)
        rates = self._add_variables("rate", process.state_names, range(1))[0]
        algebraics = self._add_variables("algebraic", process.algebraic_names, range(1))[0]
        self._add_point(0, ports.start, rates, algebraics)
        self._finish([1.0])
