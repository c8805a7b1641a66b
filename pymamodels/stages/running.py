"""Totals and clocks: the states that only accumulate, and that no controller should bring to rest.

A state that has no effect on its own change is a level, a total or a clock. A level must be
balanced, but balancing a total would shut the plant. Its use tells which it is.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from pymamodels.checks import Mask
from pymamodels.errors import SolveError
from pymamodels.modeling.dependence import Dependence
from pymamodels.modeling.process import Process
from pymamodels.stages.domain import Domain
from pymamodels.stages.levels import Levels
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.steady_states import SteadyStates

_ROUNDING = 1e-6  # As a share of the most that a state gains in a sample.


def dependence_of(process: Process) -> Dependence:
    """With the terms left out that a parameter of zero switches off."""
    pairs = zip(process.equations.parameters.values(), process.parameter_values, strict=True)
    return Dependence(process.equations, [node for node, value in pairs if value == 0])


def find_running(
    domain: Domain, solver: Any, aims: Collection[int], may_be_batch: bool
) -> set[str]:
    """The states that run on for ever, and those that only follow them.

    An integrator that no inputs can turn back is a total, unless an aim reads it. One that can go
    both ways is a level, unless it starts at zero and nothing that matters depends on it.

    Args:
        domain: That of the process with its delay lines.
        solver: For where Newton's method fails.
        aims: The nodes that setpoints and terminal terms read.
        may_be_batch: Whether a total that acts on the process, as a fed batch's volume does, is
            to be taken for a sign that there is no steady state.
    """
    process = domain.process
    equations, dependence = process.equations, dependence_of(process)
    values = dict(zip(equations.parameters.values(), process.parameter_values, strict=True))
    if not (integrators := dependence.integrators(values)):
        return set()
    states, inputs = equations.states, set(equations.inputs.values())
    disturbances, aimed = set(equations.disturbances.values()), dependence.now(*aims)
    needed = dependence.ever(equations.cost, *equations.limited.values(), *aims)
    # In discrete time every state is read by its own equation.
    acting = dependence.now(equations.cost).union(
        *(
            dependence.now(r) - {states[n]}
            for n, r in equations.rates.items()
            if states[n] in needed
        )
    )
    running, rests = set[str](), cache(lambda: SteadyStates(domain, solver, Levels(), integrators))
    for name in integrators:
        behind = dependence.ever(equations.rates[name]) - {states[name]}
        if behind.isdisjoint([*inputs, *disturbances, *states.values()]):
            is_running = True
        elif states[name] not in needed:
            is_running = not process.first_values[name] or _can_turn(rests(), name) is not True
        elif states[name] in aimed or (may_be_batch and states[name] in acting):
            is_running = False
        else:
            # A measured draw may start at zero, and a speed may be turned round later.
            may_turn = bool(behind & disturbances and behind & inputs)
            may_turn |= any(states[each] in behind for each in {*integrators} - running)
            is_running = not may_turn and _can_turn(rests(), name) is False
        running |= {name} if is_running else set()
    followers = (name for name, node in states.items() if running and node not in needed)
    nodes = {states[name] for name in running}
    return running | {name for name in followers if dependence.ever(states[name]) & nodes}


def running_outputs(process: Process) -> Mask:
    """For each output, whether it shows running states and nothing else that changes."""
    equations, found = process.equations, np.zeros(len(process.output_names), bool)
    if process.running:
        dependence, running = dependence_of(process), {equations.states[n] for n in process.running}
        changing = equations.inputs | equations.disturbances | equations.states
        for place, node in enumerate(equations.outputs.values()):
            behind = dependence.now(node).intersection(changing.values())
            found[place] = bool(behind) and behind <= running
    return found


def _can_turn(rests: SteadyStates, name: str) -> bool | None:
    """Whether some inputs raise an integrator and others lower it, while the rest of the process is
    at rest. None if no such rest was found.
    """
    process, nominal = rests.process, Conditions.nominal(rests.process)
    place, ranges = process.state_names.index(name), process.input_ranges
    lower, upper = process.input_lower, process.input_upper
    middle = np.where(np.isfinite(upper - lower), lower + ranges / 2, nominal.inputs)
    with suppress(SolveError):
        rest = rests.at(replace(nominal, inputs=middle))
        slopes = np.sign(np.nan_to_num(rest.derivative("states", "inputs")[place]))
        gain = rest.states[place] - process.initial_states[place]
        # Against its present direction, and a little short of the bounds, where a flow is shut.
        way = -slopes * np.sign(gain)
        edge = np.where(way > 0, upper, np.where(way < 0, lower, middle))
        if not np.isfinite(edge).all():
            return True
        rest = rests.at(replace(nominal, inputs=edge + _ROUNDING * (middle - edge)))
        least = rest.states[place] - process.initial_states[place]
        return not gain or bool(least / gain < -_ROUNDING)
    return None
