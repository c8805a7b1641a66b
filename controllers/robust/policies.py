"""Affine feedback policies on a scenario tree: Lucia (2014), equations 5 and 6."""

from typing import Any

import pyomo.environ as pyo

from pymamodels.checks import by_name
from pymamodels.layers.tree import Tree
from pymamodels.layers.values import settable

# In units of the process's scales. Many gains give the same cost, and this picks the smallest.
_GAIN_WEIGHT = 1e-5


def add_affine_policy(tree: Tree, varies: bool) -> Any:
    """Tie each decision to u = v + K x, with v shared by a step. Returns the gains' penalty.

    The policy is written around the nominal scenario, u - u_n = K (x - x_n), which takes v out
    and keeps K apart from it. `gain[step, input, state]` is K in units of the process's scales;
    a constant policy has step 0 only.
    """
    process, scales = tree.process, tree.sampled.scales
    inputs = by_name(process.input_names, process.input_ranges)
    states = by_name(process.state_names, scales.states)
    tree.gain = pyo.Var(
        range(tree.control_horizon if varies else 1), list(inputs), list(states), initialize=0.0
    )
    free = [node for node in tree.stage_at if node[0] < tree.control_horizon]
    for node in {tree.decision(node): node for node in free}.values():
        stage, nominal = tree.stage_at[node], tree.nominal_path[node[0]]
        if tree.decision(node) == tree.decision(nominal):
            continue
        own, centre = stage.ports, tree.stage_at[nominal].ports
        away = {name: (own.start[name] - centre.start[name]) / states[name] for name in states}
        stage.block.follows_policy = pyo.Constraint(list(inputs))
        for name, width in inputs.items():
            feedback = sum(tree.gain[node[0] * varies, name, each] * away[each] for each in away)
            change = (own.inputs[name] - centre.inputs[name]) / width
            stage.block.follows_policy[name] = change == feedback
    tree.gain_weight = settable(value=_GAIN_WEIGHT * scales.cost)
    return tree.gain_weight * sum(gain**2 for gain in tree.gain.values())
