"""Keep some of each input in reserve, where a plan holds an unstable process at a limit.

The best plan for such a process goes as far as the inputs can just stop it from. If the plant is a
little livelier than the model, nothing is left to stop it with. So the later moves of a plan get
tighter bounds, as in tube MPC (Chisci, Rossiter and Zappa, 2001), and the first move, which alone
is applied, may use the rest.
"""

from contextlib import suppress

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.layers.allowed import SAME
from pymamodels.layers.horizon import Horizon
from pymamodels.layers.staged import LIMIT_WEIGHT
from pymamodels.layers.values import assign, settable, values_of, with_open_sides
from pymamodels.stages.modes import slowest_pole, transition_of
from pymamodels.storage.saved import Saved

_RESERVE = 0.3  # Of the way from the inputs of the steady state ahead to their bounds.
_WEIGHT = LIMIT_WEIGHT / 10  # The reserve goes before the economics, and after the limits.
_AT_A_LIMIT = 0.01  # Of the limited quantity's scale.


def has_reserve(layer: Horizon) -> bool:
    return layer.component("reserve_used") is not None


def needs_reserve(layer: Horizon) -> bool:
    """Whether the solved plan comes to a limit, and would use the reserve at an unstable point.

    A batch has no point at which it settles, and gets its robustness from scenarios.
    """
    model, nodes = layer.sampled, layer.path(layer.nominal)
    is_continuous = layer.batch is None and (model.scales.has_steady_state or model.levels.movable)
    if not (is_continuous and layer.is_given_its_start and layer.process.limits):
        return False
    rooms = (layer.room_at(values_of(layer.stage_at[node].limited)) for node in reversed(nodes))
    if not any((each < _AT_A_LIMIT * model.scales.limited).any() for each in rooms):
        return False
    plan, (lower, upper) = layer.plan(), _tightened_bounds(layer)
    beyond = np.maximum(lower - plan, plan - upper) / layer.process.input_ranges
    if not len(steps := 1 + np.flatnonzero((beyond[1:] > SAME).any(axis=1))):
        return False
    for step in np.unique(steps[[0, len(steps) // 2, -1]]).tolist():
        ports = layer.stage_at[nodes[step]].ports
        with suppress(SolveError):
            if slowest_pole(model, values_of(ports.start), layer.conditions_at(ports)) > 1 + SAME:
                return True
    return False


def add_reserve(layer: Horizon) -> None:
    """Keep the later inputs from `reserve_lower` to `reserve_upper`, under an exact penalty."""
    process, names = layer.process, layer.process.input_names
    later = list(layer.input)[len(names) :]
    ranges = dict(zip(names, process.input_ranges.tolist(), strict=True))
    with layer.own_variables.building():
        layer.reserve_lower = lower = settable(names, value=-np.inf)
        layer.reserve_upper = upper = settable(names, value=np.inf)
        layer.reserve_used = used = pyo.Var(later, bounds=(0, None), initialize=0.0)
        layer.keeps_reserve = rows = pyo.ConstraintList()
        for key in later:
            name, slack = key[-1], ranges[key[-1]] * used[key]
            layer.scaling_factor[rows.add(layer.input[key] + slack >= lower[name])] = (
                1 / ranges[name]
            )
            layer.scaling_factor[rows.add(layer.input[key] - slack <= upper[name])] = (
                1 / ranges[name]
            )
        weight = _WEIGHT * layer.sampled.scales.cost * layer.cost_growth
        layer.add_penalty(weight * sum(used.values()))


def restore_reserve(layer: Horizon, saved: Saved) -> None:
    """Make a layer ready for the saved values of one that had a reserve."""
    if not has_reserve(layer):
        add_reserve(layer)
    for setting in saved.block.settings if saved.block else ():
        setting.is_renewed |= setting.component in ("reserve_lower", "reserve_upper")


def place_reserve(layer: Horizon) -> None:
    """Set the reserve's bounds by the latest plan."""
    lower, upper = _tightened_bounds(layer)
    assign(layer.reserve_lower, lower)
    assign(layer.reserve_upper, upper)


def _tightened_bounds(layer: Horizon) -> Array:
    """They close in on the inputs of the steady state ahead, so that this stays within them."""
    last = list(layer.input.values())[-len(layer.process.input_names) :]
    bounds = with_open_sides(np.array([each.bounds for each in last], float).T)
    return np.asarray((1 - _RESERVE) * bounds + _RESERVE * np.clip(_inputs_at_rest(layer), *bounds))


def _inputs_at_rest(layer: Horizon) -> Array:
    """Of the steady state that is nearest to the plan, after its transient and before its end.

    It is the smallest scaled solution of (A - I) Δx + B Δu = x - x⁺.
    """
    model, nodes = layer.sampled, layer.path(layer.nominal)
    stage, sizes = layer.stage_at[nodes[2 * len(nodes) // 3]], model.scales.states
    start, conditions = values_of(stage.ports.start), layer.conditions_at(stage.ports)
    change, ranges = (values_of(stage.end) - start) * ~model.is_running, layer.process.input_ranges
    if (np.abs(change) > SAME * sizes).any():
        with suppress(SolveError, np.linalg.LinAlgError):
            sample = model.advance(start, conditions)
            by_states = (model.settling_part(transition_of(sample)) - np.eye(len(start))) * sizes
            effects = np.hstack([by_states, sample.derivative("states", "inputs") * ranges])
            step = np.linalg.lstsq(effects / sizes[:, None], -change / sizes)[0]
            return np.asarray(conditions.inputs + ranges * step[len(start) :])
    return conditions.inputs
