"""Where IPOPT's barrier parameter stays in a layer with a horizon.

Driving it to zero takes most of a solve's iterations, and gains next to nothing while the plant is
on the move. Left at μ, a plan gives up about μ for each active limit.
"""

from typing import Any, Literal, TypeAlias

import numpy as np

from pymamodels.layers.horizon import Horizon
from pymamodels.layers.values import values_of
from pymamodels.solver import BlockSolver

Barrier: TypeAlias = float | Literal["auto"] | None

import os

# While the states move by more than a share of their scales in a sample, the barrier in cost
# scales. Below the last one each step is solved to the end, so that nothing offsets a steady state.
_LEVELS = ((float(os.environ.get("MO", 1e-3)), float(os.environ.get("MU", 1e-4))), (3e-5, 1e-6))
_MANY_ITERATIONS = 10.0  # A layer whose exact solves take fewer has nothing to gain.
_FORGETTING = 0.3


def automatic_level(layer: Horizon) -> float | None:
    """The barrier for the coming solve, from how hard the layer is and how fast its start moves."""
    start, last = values_of(layer.initial_state), layer.last_start
    layer.last_start = start
    if len(layer.leaves) == 1 and layer.usual_iterations <= _MANY_ITERATIONS:
        return None
    if last is None or len(last) != len(start) or not layer.is_warm:
        return _LEVELS[0][1]
    motion = np.abs((start - last) / layer.sampled.scales.states).max(initial=0.0)
    return next((level for least, level in _LEVELS if motion > least), None)


def note_iterations(solver: BlockSolver) -> None:
    """Keep count of how many an exact warm solve takes."""
    layer, outcome = solver.block, solver.outcome
    if outcome is not None and "mu_target" not in solver.forced_options and outcome.iterations:
        layer.usual_iterations += _FORGETTING * (outcome.iterations - layer.usual_iterations)


def options_for(level: float | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of every solve and of warm ones, with which IPOPT stops at this barrier."""
    if level is None:
        return {}, {}
    always = {
        "mu_init": max(level, 0.1),
        "mu_target": level,
        "tol": min(level, 1e-4) * float(os.environ.get("TF", 1)),
        "compl_inf_tol": 1e-4 * float(os.environ.get("TF", 1)),
        "constr_viol_tol": 1e-4,
        # IPOPT's own scaling would change what the barrier costs from step to step.
        "nlp_scaling_method": "user-scaling",
    }
    return always, {"mu_init": level}
