"""`ScenarioTree`: the optimal control problem over a scenario tree."""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pymamodels.checks import PerName, check_mapping, check_names, finite, per_name
from pymamodels.controllers.robust.limits import (
    TerminalLimits,
    add_path_limits,
    add_terminal_limits,
    signal_sizes,
    signals_of,
)
from pymamodels.controllers.robust.policies import add_affine_policy
from pymamodels.errors import InputError
from pymamodels.layers.layer import assign, settable, values_of
from pymamodels.layers.scenarios import Node, Scenarios
from pymamodels.layers.tree import Tree
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Policy: TypeAlias = Literal["multi-stage", "open-loop", "affine", "affine-varying"]
Criterion: TypeAlias = Literal["expected", "worst", "nominal"]
ScenarioChoice: TypeAlias = (
    Scenarios | Mapping[str, Sequence[float]] | Sequence[Mapping[str, float]] | None
)

# In units of the process's scales.
_MOVE_WEIGHT = 0.1
_TRACKING_WEIGHT = 10.0
# Scenarios that do not count would have no best inputs, so the expected cost breaks the ties.
_TIE_BREAK = 1e-3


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
        setpoints: Values to track, by the name of a state or output.
        tracking_penalty: q, the cost of a squared distance from each setpoint.
        variability_penalty: k_var, the cost of each state's squared difference between
            neighbouring nodes.
        terminal_cost: A function of a leaf's states and outputs, which it gets by name as Pyomo
            objects.
        terminal_limits: (lower, upper) at every leaf, by the name of a state or output.
        hard_limits: The process's limits that get no slack. They make the problem smaller, and
            make it infeasible when they cannot hold.
        move_limits: The largest change of each input in one sample.
        move_penalty: r, the cost of a squared move of each input.
        name: The block's name while it stands alone.
    """

    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        scenarios: ScenarioChoice = None,
        *,
        policy: Policy = "multi-stage",
        criterion: Criterion = "expected",
        setpoints: Mapping[str, float] | None = None,
        tracking_penalty: PerName | None = None,
        variability_penalty: PerName | None = None,
        terminal_cost: Callable[[Named], Any] | None = None,
        terminal_limits: TerminalLimits | None = None,
        hard_limits: Collection[str] = (),
        move_limits: PerName | None = None,
        move_penalty: PerName | None = None,
        name: str = "tree",
    ) -> None:
        check_names("policy", [policy], ["multi-stage", "open-loop", "affine", "affine-varying"])
        check_names("criterion", [criterion], ["expected", "worst", "nominal"])
        if not isinstance(scenarios, Scenarios):
            scenarios = Scenarios({} if scenarios is None else scenarios)
        super().__init__(model, horizon, scenarios, policy != "open-loop", name)
        if not setpoints and terminal_cost is None:
            self.process.require_economics("NMPC without setpoints")
        self._add_setpoints(setpoints, tracking_penalty)
        economics = {node: stage.cost for node, stage in self.stage_at.items()}
        for leaf in self.leaves if terminal_cost is not None else ():
            economics[leaf] = economics[leaf] + self._terminal_cost(terminal_cost, leaf)
        effort = self._effort(move_limits, move_penalty)
        penalty = add_path_limits(
            self, [hard_limits] if isinstance(hard_limits, str) else hard_limits
        )
        penalty += add_terminal_limits(self, terminal_limits)
        penalty += self._variability(variability_penalty)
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

    def prediction(self) -> pd.DataFrame:
        """The predicted fan: a row for each scenario and `time` from now.

        A row holds the states and outputs then, and the inputs from then on.
        """
        rows = []
        for scenario, leaf in enumerate(self.leaves):
            stages = [self.stage_at[node] for node in self.scenarios.path(leaf)]
            signals = [dict(self.initial_state.items()), *map(signals_of, stages)]
            for step, stage in enumerate([*stages, stages[-1]]):
                now = {**stage.ports.inputs, **signals[step]}
                rows.append(
                    {"scenario": scenario, "time": step * self.sampled.sample_time}
                    | {name: pyo.value(each) for name, each in now.items()}
                )
        return pd.DataFrame(rows)

    def plot(self, columns: Sequence[str] | None = None) -> "Figure":
        """Plot the predicted fan of the given columns of `prediction`, with their limits."""
        # Importing pyplot is slow, and most trees are never plotted.
        from pymamodels.controllers.robust.plots import draw_fan
        from pymamodels.results.figures import new_figure

        return draw_fan(new_figure(), self, columns)

    def _add_setpoints(self, given: Mapping[str, float] | None, penalty: PerName | None) -> None:
        sizes = signal_sizes(self)
        setpoints = check_mapping("setpoints", given, sizes)
        values = [finite(f"setpoints[{name!r}]", value) for name, value in setpoints.items()]
        unit = self.sampled.scales.cost / np.array([sizes[name] for name in setpoints]) ** 2
        weights = per_name("tracking_penalty", penalty, list(setpoints), _TRACKING_WEIGHT * unit)
        self.setpoint = settable(setpoints, value=values)
        self.setpoint_bias = settable(setpoints)
        self.tracking_weight = settable(setpoints, value=weights)

    def _terminal_cost(self, function: Any, leaf: Node) -> Any:
        if not callable(function):
            raise InputError('terminal_cost: pass a function, such as lambda end: end["x"] ** 2.')
        signals = signals_of(self.stage_at[leaf])
        try:
            return 0 + function(signals)
        except KeyError as error:
            check_names("terminal_cost", error.args[:1], signals)
            raise
        except TypeError as error:
            raise InputError(
                f"terminal_cost: {str(error).splitlines()[0].rstrip('.')}. It takes one mapping of "
                "Pyomo objects and returns an expression, so use pyomo.environ's exp and log."
            ) from error

    def _effort(self, limits: PerName | None, penalty: PerName | None) -> dict[Node, Any]:
        """The cost of the move to each node, and of that node's distance from the setpoints."""
        names, moves = self.process.input_names, self.moves()
        unit = self.sampled.scales.cost / self.process.input_ranges**2
        costs = self.add_moves(
            list(moves.values()),
            per_name("move_limits", limits, names, np.inf),
            per_name("move_penalty", penalty, names, _MOVE_WEIGHT * unit),
        )
        of_move, effort = dict(zip(moves, costs, strict=True)), {}
        for node, stage in self.stage_at.items():
            signals = signals_of(stage)
            effort[node] = of_move[self.decision(node)] + sum(
                self.tracking_weight[name]
                * (signals[name] - setpoint - self.setpoint_bias[name]) ** 2
                for name, setpoint in self.setpoint.items()
            )
        return effort

    def _variability(self, penalty: PerName | None) -> Any:
        names = self.process.state_names
        weights = zip(names, per_name("variability_penalty", penalty, names, 0.0), strict=True)
        chosen = {name: weight for name, weight in weights if weight}
        self.variability_weight = settable(chosen, value=list(chosen.values()))
        return sum(
            self.variability_weight[name] * (first.end[name] - second.end[name]) ** 2
            for (node, first), (neighbour, second) in pairwise(self.stage_at.items())
            if node[0] == neighbour[0]
            for name in chosen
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
        paths = dict(enumerate(map(self.scenarios.path, self.leaves)))
        self.scenario_cost = pyo.Expression(
            list(paths), rule=lambda _, at: sum(economics[n] + effort[n] for n in paths[at])
        )
        self.worst_cost = pyo.Var(initialize=0.0)
        self.scaling_factor[self.worst_cost] = 1 / scale
        self.below_worst = pyo.Constraint(
            list(paths), rule=lambda _, at: (self.scenario_cost[at] - self.worst_cost) / scale <= 0
        )
        return self.worst_cost
