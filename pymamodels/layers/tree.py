"""`Tree`: stages that branch with the values of uncertain parameters."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.common.gc_manager import PauseGC

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.layers.layer import Layer, assign, settable, values_of
from pymamodels.layers.scenarios import Node, Scenarios
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named, SampleStage, Stage


class Tree(Layer):
    """The process over a scenario tree, with no objective yet.

    Like `Chain`, it holds `initial_state`, `previous_input` and `disturbance`. The blocks are
    `stage[step, place]`, and the parameters `realization[branch, name]` and `probability[branch]`.
    The stages that leave one node share the variables `input[step, place of that node, name]`,
    so no decision can anticipate its branch. Without `recourse`, all stages of a step share them.

    Attributes:
        stage_at: The stage that ends at each node.
        leaves: The last node of each scenario.
        nominal_path: The nodes of the scenario that is nearest to the model's own values.
    """

    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        scenarios: Scenarios,
        recourse: bool = True,
        name: str = "tree",
    ) -> None:
        widths, table = scenarios.widths(horizon), scenarios.table(model.process)
        super().__init__(model, name)
        process, branches = self.process, range(len(table))
        self.horizon, self.scenarios, self.recourse = horizon, scenarios, recourse
        self.initial_state = pyo.Var(list(process.state_names))
        assign(self.initial_state, process.initial_states)
        self.initial_state.fix()
        self.previous_input = settable(process.input_names, value=process.initial_inputs)
        self.disturbance = settable(
            range(horizon), process.disturbance_names, value=process.initial_disturbances
        )
        self.realization = settable(branches, scenarios.names, value=table)
        self.probability = settable(branches, value=scenarios.probabilities)
        nodes = [(step, place) for step, width in enumerate(widths) for place in range(width)]
        self.leaves = nodes[-widths[-1] :]
        repeats = sum(len(table) ** depth for depth in range(scenarios.robust_horizon))
        self.nominal_path = scenarios.path(self.leaves[scenarios.nominal(process) * repeats])
        self.add_inputs("input", dict.fromkeys(map(self.decision, nodes)))
        self.stage = pyo.Block(nodes)
        self.stage_at: dict[Node, Stage] = {}
        # The collector would search the growing tree again and again, and find nothing.
        with PauseGC():
            for node in nodes:
                self._grow(node)

    def decision(self, node: Node) -> Node:
        """The index in `input` of the inputs that lead to `node`."""
        return node[0], self.scenarios.parent(node)[1] if self.recourse else 0

    def inputs_at(self, node: Node) -> dict[str, Any]:
        step, place = self.decision(node)
        return {name: self.input[step, place, name] for name in self.process.input_names}

    def moves(self) -> dict[Node, tuple[Named, Named]]:
        """The inputs before and after each decision, for `add_moves`."""
        moves: dict[Node, tuple[Named, Named]] = {}
        for node, stage in self.stage_at.items():
            parent = self.stage_at.get(self.scenarios.parent(node))
            before = dict(self.previous_input.items()) if parent is None else parent.ports.inputs
            moves[self.decision(node)] = before, stage.ports.inputs
        return moves

    def weight(self, node: Node) -> Any:
        """The probability of reaching `node`, as an expression."""
        depth = min(node[0], self.scenarios.robust_horizon - 1)
        path = self.scenarios.path((depth, node[1]))
        return math.prod(self.probability[self.scenarios.branch(each)] for each in path)

    def describe_branch(self, branch: int) -> str:
        """The uncertain parameters' values in one branch."""
        names = self.scenarios.names
        return ", ".join(f"{name} = {self.realization[branch, name].value:g}" for name in names)

    def describe_scenario(self, stage: Stage) -> str:
        path = self.scenarios.path(stage.block.index())[: self.scenarios.robust_horizon]
        branches = (self.describe_branch(self.scenarios.branch(node)) for node in path)
        return ", then ".join(filter(None, branches))

    def set_probabilities(self, probabilities: ArrayLike) -> None:
        """Give the branches new probabilities, which are scaled to sum to 1."""
        assign(self.probability, self.scenarios.normalized(probabilities))

    def set_start(self, states: Array, previous_inputs: Array, forecast: Array) -> None:
        """Start from `states`. `forecast` has a row of disturbances for each step."""
        process = self.process
        assign(self.initial_state, states)
        inside = np.clip(previous_inputs, process.input_lower, process.input_upper)
        assign(self.previous_input, inside)
        assign(self.disturbance, forecast)

    def plan(self) -> Array:
        """The nominal scenario's inputs, a row for each step."""
        stages = (self.stage_at[node] for node in self.nominal_path)
        return np.array([[each.value for each in stage.ports.inputs.values()] for stage in stages])

    def initialize(self) -> None:
        """Simulate every scenario with the previous inputs held."""
        previous = values_of(self.previous_input)
        assign(self.input, np.tile(previous, len(self.input) // len(previous)))
        # Each failure takes the solver long, and would repeat itself in every later node.
        unreached: set[Node] = set()
        for node, stage in self.stage_at.items():
            start = values_of(stage.ports.start)
            if self.scenarios.parent(node) not in unreached:
                with suppress(SolveError):
                    response = self.sampled.advance(start, self.conditions_at(stage.ports))
                    stage.load(response.variables.tolist())
                    continue
            unreached.add(node)
            stage.load(self.sampled.sample_stage.resting_at(start).tolist())

    def _grow(self, node: Node) -> None:
        scenarios, model = self.scenarios, self.sampled
        parent = self.stage_at.get(scenarios.parent(node))
        start = dict(self.initial_state.items()) if parent is None else parent.end
        names = self.process.disturbance_names
        disturbances = {name: self.disturbance[node[0], name] for name in names}
        ports = self.ports_for(self.inputs_at(node), disturbances, start)
        own = {name: self.realization[scenarios.branch(node), name] for name in scenarios.names}
        ports = replace(ports, parameters={**ports.parameters, **own})
        self.stage_at[node] = SampleStage(
            self.stage[node], self.process, ports, model.sample_time, model.collocation
        )
        self.add_stage(self.stage_at[node])
