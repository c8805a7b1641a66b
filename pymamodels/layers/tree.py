"""`Tree`: stages that branch with the values of uncertain parameters."""

import math
from dataclasses import replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from pymamodels.layers.horizon import Horizon
from pymamodels.layers.scenarios import Node, Scenarios
from pymamodels.layers.terms.batch import BatchEnd
from pymamodels.layers.values import assign, row_of, settable
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named, Ports, Stage


class Tree(Horizon):
    """A horizon that branches into scenarios, with no objective yet.

    The blocks are `stage[step, place]`, and the parameters `realization[branch, name]` and
    `probability[branch]`. The stages that leave one node share the variables
    `input[step, place of that node, name]`, so no decision can anticipate its branch. Without
    `recourse`, all stages of a step share them.

    Attributes:
        nominal_path: The nodes of the scenario that is nearest to the model's own values.
    """

    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        scenarios: Scenarios,
        recourse: bool = True,
        name: str = "tree",
        control_horizon: int | None = None,
        is_batch: bool = False,
    ) -> None:
        scenarios = scenarios.named_as_in(model.process)
        widths, table = scenarios.widths(horizon), scenarios.table(model.process)
        super().__init__(model, horizon, control_horizon, name)
        self.scenarios, self.recourse, branches = scenarios, recourse, range(len(table))
        self.batch = BatchEnd(self, horizon) if is_batch else None
        self.realization = settable(branches, scenarios.names, value=table)
        self.probability = settable(branches, value=scenarios.probabilities)
        nodes = [(step, place) for step, width in enumerate(widths) for place in range(width)]
        self.grow({node: scenarios.parent(node) if node[0] else None for node in nodes})
        repeats = sum(len(table) ** depth for depth in range(scenarios.robust_horizon))
        self.nominal = scenarios.nominal(self.process) * repeats
        self.nominal_path = self.path(self.nominal)

    def samples_to(self, node: Node) -> tuple[int, int]:
        return node[0], node[0] + 1

    def decision(self, node: Node) -> Node:
        while node[0] >= self.control_horizon:
            node = self.scenarios.parent(node)
        return node[0], self.scenarios.parent(node)[1] if self.recourse else 0

    def inputs_at(self, node: Node) -> dict[str, Any]:
        return row_of(self.input, self.decision(node), self.process.input_names)

    def ports(self, step: Node, start: Named) -> Ports:
        ports, branch = super().ports(step, start), self.scenarios.branch(step)
        own = row_of(self.realization, branch, self.scenarios.names)
        return replace(ports, parameters={**ports.parameters, **own})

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

    def prediction(self) -> pd.DataFrame:
        """The predicted fan: the rows of a chain's prediction for each `scenario`."""
        frames = {each: self._trajectory(each) for each in range(len(self.leaves))}
        return pd.concat(frames, names=["scenario"]).reset_index(0).reset_index(drop=True)
