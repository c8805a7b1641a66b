"""Limits and a quadratic cost on the moves of the inputs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array
from pymamodels.layers.staged import StagedBlock
from pymamodels.layers.values import settable
from pymamodels.stages.stage import Named

# In units of the process's scales: enough to stop chatter, and little beside the economics.
MOVE_WEIGHT = 0.1


def add_moves(
    layer: StagedBlock, moves: Iterable[tuple[Named, Named]], limits: Array, weights: Array
) -> list[Any]:
    """Add `move_limit[name]` and `move_weight[name]`. Returns each move's cost."""
    names = layer.process.input_names
    limited = {name: limit for name, limit in zip(names, limits, strict=True) if limit < np.inf}
    layer.move_limit = most = settable(limited, value=list(limited.values()))
    layer.move_weight = settable(names, value=weights)
    sizes = [{name: after[name] - before[name] for name in names} for before, after in moves]
    layer.move_within_limit = pyo.Constraint(
        range(len(sizes)),
        list(limited),
        rule=lambda _, move, name: (-most[name], sizes[move][name], most[name]),
    )
    return [sum(layer.move_weight[name] * size[name] ** 2 for name in names) for size in sizes]
