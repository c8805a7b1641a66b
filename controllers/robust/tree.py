"""`ScenarioTree`: the optimal control problem over a scenario tree."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Unpack

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import PerName, check_names
from pymamodels.controllers.robust.policies import add_affine_policy
from pymamodels.layers.layer import MOVE_WEIGHT
from pymamodels.layers.scenarios import Node, Scenarios
from pymamodels.layers.terms.distances import scaled_squares, weighted_squares
from pymamodels.layers.terms.settings import Terms, lists_terms
from pymamodels.layers.tree import Tree
from pymamodels.layers.values import assign, settable, values_of
from pymamodels.modeling.process import Process
from pymamodels.stages.sampled import SampledModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Policy: TypeAlias = Literal["multi-stage", "open-loop", "affine", "affine-varying"]
Criterion: TypeAlias = Literal["expected", "worst", "nominal"]
ScenarioChoice: TypeAlias = (
    Scenarios | Mapping[str, Sequence[float]] | Sequence[Mapping[str, float]] | None
)

# Scenarios that do not count would have no best inputs, so the expected cost breaks the ties.
_TIE_BREAK = 1e-3


def as_scenarios(process: Process, given: ScenarioChoice) -> Scenarios:
    if not isinstance(given, Scenarios):
        given = Scenarios({} if given is None else given)
    return given.named_as_in(process)


class ScenarioTree(Tree):
    """Multi-stage NMPC and its relatives: Lucia (2014), equations 2 to 6, 11 and 13.

    Besides those of `Tree`, its mutable parameters are `setpoint`, `setpoint_bias`,
    `tracking_weight`, `variability_weight`, `move_weight` and `move_limit`, each by name, and
    `terminal_limit[name, side]`.

    Args:
        model: The process at its sample time.
        horizon: K, in samples.
        scenarios: `Scenarios`, or just its values. None is the model alone: plain NMPC.
        policy: How later inputs may depend on the branch: freely ("multi-stage"), not at all
            ("open-loop"), or through one gain on the states ("affine") or one for each step
            ("affine-varying").
        criterion: Minimize the "expected" cost, the "worst" scenario's (α = ∞), or the "nominal"
            scenario's. The limits hold in all scenarios.
        variability_penalty: k_var, the cost of each state's squared difference between
            neighbouring nodes.
        control_horizon: The number of free moves in each scenario. The default is all.
        is_batch: Adds the parameters of `BatchEnd`, which shorten the horizon.
        name: The block's name while it stands alone.
        terms: Those of `Terms`. The paper has q for `tracking_penalty` and r for `move_penalty`.
    """

    terminal_weight_name = "terminal_weight"

    @lists_terms()
    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        scenarios: ScenarioChoice = None,
        *,
        policy: Policy = "multi-stage",
        criterion: Criterion = "expected",
        variability_penalty: PerName | None = None,
        control_horizon: int | None = None,
        is_batch: bool = False,
        name: str = "tree",
        **terms: Unpack[Terms],
    ) -> None:
        check_names("policy", [policy], ["multi-stage", "open-loop", "affine", "affine-varying"])
        check_names("criterion", [criterion], ["expected", "worst", "nominal"])
        scenarios = as_scenarios(model.process, scenarios)
        super().__init__(
            model, horizon, scenarios, policy != "open-loop", name, control_horizon, is_batch
        )
        if not terms.get("setpoints") and terms.get("terminal_cost") is None:
            self.process.require_economics("NMPC without setpoints")
        # In a batch nothing makes up later for a slow start, so its moves weigh less.
        move_weight = MOVE_WEIGHT / 10 if is_batch else MOVE_WEIGHT
        costs, economics, effort = self.add_terms(terms, move_weight), {}, {}
        for node, stage in self.stage_at.items():
            move = costs.moves[self.decision(node)] if node[0] < self.control_horizon else 0
            counts = self.in_batch[node[0]] if is_batch else 1
            economics[node] = counts * stage.cost + costs.terminal.get(node, 0)
            effort[node] = counts * (move + costs.tracking.get(node, 0))
            if is_batch:
                effort[node] += (1 - counts) * _TIE_BREAK * self._distance_from_now(node)
        penalty = costs.limits + self._variability(variability_penalty)
        if policy.startswith("affine"):
            penalty += add_affine_policy(self, varies=policy == "affine-varying")
        self._set_criterion(criterion, economics, effort, penalty)

    def initialize(self) -> None:
        super().initialize()
        for variable in self.component_objects(pyo.Var):
            if variable.local_name in ("gain", "slack", "terminal_slack"):
                assign(variable, np.zeros(len(variable)))
        if self.component("worst_cost") is not None:
            self.worst_cost.set_value(values_of(self.scenario_cost).max())

    def degrees_of_freedom(self) -> int:
        """The free inputs and gains, less the equations of an affine policy."""
        ties = (stage.block.component("follows_policy") for stage in self.stages)
        tied = sum(len(each) for each in ties if each is not None)
        return len(self.input) + len(self.component("gain") or ()) - tied

    def plot(self, columns: Sequence[str] | None = None) -> "Figure":
        """Plot the predicted fan of the given columns of `prediction`, with their limits."""
        # Importing pyplot is slow, and most trees are never plotted.
        from pymamodels.controllers.robust.plots import draw_fan
        from pymamodels.results.figures import new_figure

        return draw_fan(new_figure(), self, columns)

    def _distance_from_now(self, node: Node) -> Any:
        """It places the inputs beyond a batch's end, which nothing else does."""
        away = scaled_squares(self.inputs_at(node), self.previous_input, self.signal_sizes())
        return self.sampled.scales.cost * away

    def _variability(self, penalty: PerName | None) -> Any:
        names = self.process.state_names
        weights = self.process.source.per_name("variability_penalty", penalty, names, 0.0)
        chosen = {name: weight for name, weight in zip(names, weights, strict=True) if weight}
        self.variability_weight = settable(chosen, value=list(chosen.values()))
        return sum(
            weighted_squares({n: first.end[n] for n in chosen}, second.end, self.variability_weight)
            for (node, first), (neighbour, second) in pairwise(self.stage_at.items())
            if node[0] == neighbour[0]
        )

    def _set_criterion(
        self, criterion: str, economics: dict[Node, Any], effort: dict[Node, Any], penalty: Any
    ) -> None:
        weights = {node: self.weight(node) for node in self.stage_at}
        if criterion != "expected":
            weights = {node: _TIE_BREAK * weight for node, weight in weights.items()}
        for node in self.nominal_path if criterion == "nominal" else ():
            weights[node] += 1 - _TIE_BREAK
        money = sum(weight * economics[node] for node, weight in weights.items())
        if criterion == "worst":
            money += (1 - _TIE_BREAK) * self._add_worst_cost(economics, effort)
        self.set_objective(money, penalty + sum(weights[node] * effort[node] for node in weights))

    def _add_worst_cost(self, economics: dict[Node, Any], effort: dict[Node, Any]) -> Any:
        scale = self.sampled.scales.cost
        paths = dict(enumerate(map(self.path, range(len(self.leaves)))))
        self.scenario_cost = pyo.Expression(
            list(paths), rule=lambda _, at: sum(economics[n] + effort[n] for n in paths[at])
        )
        self.worst_cost = pyo.Var(initialize=0.0)
        self.scaling_factor[self.worst_cost] = 1 / scale
        self.below_worst = pyo.Constraint(
            list(paths), rule=lambda _, at: (self.scenario_cost[at] - self.worst_cost) / scale <= 0
        )
        return self.worst_cost
