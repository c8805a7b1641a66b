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


# In cost scales. The coarse level needs states that move by this share of their scales in a sample,
# and a cost that is this share of its scale, as that of a distance near its setpoint is not.
_COARSE, _FINE = 1e-4, 1e-6
_MOVING, _COSTLY = 1e-3, 0.03
_AT_REST = (
    3e-5  # With less motion each step is solved to the end, so that nothing leaves an offset.
)
_MANY_ITERATIONS = 10.0  # A layer whose exact solves take fewer has nothing to gain.
_FORGETTING = 0.3


def automatic_level(layer: Horizon, before: float = 0.0) -> float | None:
    """The barrier for the coming solve, from how hard the layer is and how fast its start moves.

    To lower a barrier moves the plant by up to its root. Only more motion than that raises it from
    `before`, or the plant would go back and forth between two barriers for ever.
    """
    start, last = values_of(layer.initial_state), layer.last_start
    layer.last_start = start
    if len(layer.leaves) == 1 and layer.usual_iterations <= _MANY_ITERATIONS:
        return None
    if last is None or len(last) != len(start) or not layer.is_warm:
        return _FINE
    model = layer.sampled
    # A total runs on while the plant is at rest.
    motion = np.abs((start - last) / model.scales.states)[~model.is_running].max(initial=0.0)
    if motion < (_AT_REST if before else _FINE**0.5):
        return None
    is_moving = motion > (_MOVING if before >= _COARSE else _COARSE**0.5)
    return _COARSE if is_moving and layer.usual_cost > _COSTLY else _FINE


def note_outcome(solver: BlockSolver, was_warm: bool) -> None:
    """Keep the size of the cost, and how many iterations an exact warm solve takes."""
    layer, outcome = solver.block, solver.outcome
    if outcome is None or outcome.is_corrected:
        return
    layer.usual_cost = abs(outcome.objective) / layer.horizon
    if was_warm and not solver.forced_options:
        layer.usual_iterations += _FORGETTING * (outcome.iterations - layer.usual_iterations)


def options_for(level: float | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of every solve and of warm ones, with which IPOPT stops at this barrier."""
    if level is None:
        return {}, {}
    always = {
        "mu_init": max(level, 0.1),
        "mu_target": level,
        "tol": min(level, 1e-4),
        # IPOPT's own scaling would change what the barrier costs from step to step.
        "nlp_scaling_method": "user-scaling",
    }
    return always, {"mu_init": level}
