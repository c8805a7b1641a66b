"""The limits on a scenario tree: soft ones, hard ones, and those at the leaves."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import pyomo.environ as pyo

from pymamodels.checks import check_mapping, check_names, number
from pymamodels.errors import InputError
from pymamodels.layers.layer import settable
from pymamodels.layers.tree import Tree
from pymamodels.stages.stage import Stage

TerminalLimits = Mapping[str, tuple[float | None, float | None]]

# In units of the process's scales, as for the other limits.
_TERMINAL_WEIGHT = 1e3
_NEGLIGIBLE = 1e-4


def signals_of(stage: Stage) -> dict[str, Any]:
    """The states and outputs at a stage's end, by name."""
    return {**stage.end, **stage.outputs}


def signal_sizes(tree: Tree) -> dict[str, float]:
    """The scale of each state and output."""
    process, scales = tree.process, tree.sampled.scales
    sizes = [*scales.states.tolist(), *scales.outputs.tolist()]
    return dict(zip(process.state_names + process.output_names, sizes, strict=True))


def add_path_limits(tree: Tree, hard: Collection[str]) -> Any:
    """Limit every node, however unlikely it is. Returns the penalty of the soft limits."""
    check_names("hard_limits", hard, tree.process.limits)
    sides = dict(tree.lower_limit.items()), dict(tree.upper_limit.items())
    pairs = {name: [side.get(name) for side in sides] for name in hard}
    # A bound costs the solver next to nothing.
    states = tree.process.state_names
    bounds = {name: _state_bounds(tree, name, pairs.pop(name)) for name in states if name in pairs}
    penalties = []
    for stage in tree.stages:
        soft = {name: each for name, each in stage.limited.items() if name not in hard}
        penalties.append(tree.add_soft_limits(stage.block, soft))
        for name, pair in bounds.items():
            stage.end[name].bounds = pair
        if rows := {name: (low, stage.limited[name], high) for name, (low, high) in pairs.items()}:
            stage.block.within_limits = pyo.Constraint(list(rows), rule=rows)
    return sum(penalties)


def _state_bounds(tree: Tree, name: str, limits: list[Any]) -> tuple[Any, ...]:
    """The limit on a measured state holds for its corrected output."""
    equations = tree.process.equations
    outputs = [each for each, node in equations.outputs.items() if node == equations.states[name]]
    offset = tree.output_offset[outputs[0]] if outputs else 0
    return tuple(None if limit is None else limit - offset for limit in limits)


def add_terminal_limits(tree: Tree, limits: TerminalLimits | None) -> Any:
    """Limit states and outputs at every leaf. Returns the exact penalty."""
    sizes = signal_sizes(tree)
    given = check_mapping("terminal_limits", limits, sizes)
    pairs = {name: _sides(name, pair) for name, pair in given.items()}
    sides = {
        (name, side): limit
        for name, pair in pairs.items()
        for side, limit in zip(("lower", "upper"), pair, strict=True)
        if math.isfinite(limit)
    }
    tree.terminal_limit = pyo.Param(list(sides), initialize=sides, mutable=True)
    tree.terminal_weight = settable(value=_TERMINAL_WEIGHT * tree.sampled.scales.cost)
    slacks = []
    for stage in (tree.stage_at[leaf] for leaf in tree.leaves if sides):
        block, signals = stage.block, signals_of(stage)
        block.terminal_slack = pyo.Var(list(sides), bounds=(0, None), initialize=0.0)
        block.ends_within = pyo.Constraint(list(sides))
        for name, side in sides:
            above = (signals[name] - tree.terminal_limit[name, side]) / sizes[name]
            outside = above if side == "upper" else -above
            block.ends_within[name, side] = outside <= block.terminal_slack[name, side]
        slacks += block.terminal_slack.values()
    return tree.terminal_weight * sum(slacks)


def terminal_excess(tree: Tree) -> str:
    """A sentence on the terminal limit that the solved tree breaks most; empty if all hold."""
    worst, found = _NEGLIGIBLE, ""
    for stage in (tree.stage_at[leaf] for leaf in tree.leaves if len(tree.terminal_limit)):
        for (name, _), slack in stage.block.terminal_slack.items():
            if slack.value > worst:
                worst, scenario = slack.value, tree.describe_scenario(stage)
                found = (
                    f"In the prediction, {name} breaks its terminal limit by "
                    f"{worst * signal_sizes(tree)[name]:.3g}{scenario and f', with {scenario}'}."
                )
    return found


def _sides(name: str, pair: Any) -> tuple[float, float]:
    setting = f"terminal_limits[{name!r}]"
    if isinstance(pair, tuple | list) and len(pair) == 2:
        lower = -math.inf if pair[0] is None else number(setting, pair[0])
        upper = math.inf if pair[1] is None else number(setting, pair[1])
        if lower <= upper:
            return lower, upper
    raise InputError(f"{setting}: got {pair!r}. Pass (lower, upper), with None for an open side.")
