"""How large and how slow a process is. Every default setting is derived from this."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.stages.dynamics import Dynamics
from pymamodels.stages.modes import dead_samples, settling_samples, slowest_pole
from pymamodels.stages.numeric import Conditions, Response, Result

_TRANSIENT_SAMPLES = 20
# Fewer samples leave a plan no room, and more cost time without changing the first move.
_SHORTEST_HORIZON, _LONGEST_HORIZON = 10, 40
_MANY_STATES = 100  # The work for each sample of a plan grows at least with their square.
_UNMOVED = 1e-3  # A quantity that the inputs hardly move in the model may still move in the plant.
_HARDLY = 0.05  # A quantity that moves so much less at rest than on the way there is sized by that.
_ROUNDING = 1e-12  # As a share of a quantity's magnitude.
_USED_UP = 1e-6
_INFINITE = 1e20  # The slope of a root at zero is capped, but stays above this.


@dataclass(frozen=True)
class Scales:
    """How far each quantity moves at steady state when the inputs cross their ranges.

    A level gets its own size, and a batch the sizes of its values early in a run.

    Attributes:
        cost: The sum of the cost's separate changes through each input and output. It stays large
            at an optimum, where those changes cancel.
        settling_samples: The dead time, and the samples that the slowest mode needs to decay to 2%.
        has_steady_state: Whether there is one for any inputs, which a level rules out.
        is_stable: Whether the model returns to its steady state without control.
        dead_samples: The model's longest dead time, up to its latest reading.
        late_samples: The part of that by which the reading is late. No plan needs to cover it.
    """

    states: Array
    outputs: Array
    limited: Array
    cost: float
    settling_samples: int
    has_steady_state: bool
    is_stable: bool
    dead_samples: int = 0
    late_samples: int = 0

    @property
    def idle_samples(self) -> int:
        """The longest dead time until a move acts on the process."""
        return self.dead_samples - self.late_samples

    @property
    def horizon(self) -> int:
        """The default horizon: the dead time, and the rest of the settling kept within 10 to 40.

        Beyond 100 states it shrinks towards 10, so that a plan still takes seconds.
        """
        lag, idle = self.settling_samples - self.dead_samples, self.idle_samples
        wanted = idle + min(max(lag, _SHORTEST_HORIZON), _LONGEST_HORIZON)
        crowding = max((len(self.states) - self.dead_samples) / _MANY_STATES, 1.0) ** 2
        affordable = int((idle + _LONGEST_HORIZON) / crowding)
        return min(wanted, max(affordable, _SHORTEST_HORIZON, math.ceil(1.25 * idle)))


def regular_rests(model: Dynamics) -> Iterator[tuple[Conditions, Response, float]]:
    """The steady states at the initial inputs and at the middle of their ranges, each with its
    slowest pole. One that cannot be linearized, as with a flow that is shut, is left out.
    """
    for given in (model.nominal, model.middle()):
        with suppress(SolveError):
            conditions, response = model.balanced(given)
            slopes = [response.derivative(of, "inputs") for of in ("outputs", "limited", "cost")]
            is_regular = (np.abs(np.vstack(slopes)) < _INFINITE).all()
            if is_regular and not _is_a_spent_batch(model, response):
                yield conditions, response, slowest_pole(model, response.states, conditions)


def measure_scales(model: Dynamics) -> Scales:
    """Survey the process at its `regular_rests`."""
    process, levels, rests = model.process, model.levels, list(regular_rests(model))
    responses = [each[1] for each in rests] or early_run(model)
    transient = first_samples(model) if rests and process.state_names else []

    def allowing_for_transients(scale: Any, of: Result) -> Any:
        swing = np.ptp([getattr(each, of) for each in transient], axis=0) if transient else 0.0
        return np.where(scale < _HARDLY * swing, swing, scale)

    def spread(of: Result) -> Array:
        if not rests:
            return sizes_in(model, responses, of)
        size = np.max([np.abs(getattr(each, of)) for each in responses], axis=0)
        change = np.mean([_change(each, of, process.input_ranges) for each in responses], axis=0)
        scale = np.maximum(change, _UNMOVED * size)
        if levels:
            scale = np.maximum(scale, _with_levels(model, responses[0], of))
        return _or_magnitude(model, allowing_for_transients(scale, of), of)

    outputs = spread("outputs")
    cost = np.mean([_gross_cost(each, outputs, process.input_ranges) for each in responses])
    cost = allowing_for_transients(cost, "cost")
    settling, dead = _pace(model, rests, responses[-1].states)
    late = _longest_delay(model, process.output_names)
    dead = max(dead, _longest_delay(model, process.input_names)) + late
    return Scales(
        states=_with_late_disturbances(model, responses[0], spread("states"), outputs),
        outputs=outputs,
        limited=spread("limited"),
        cost=max(float(cost), _UNMOVED * abs(responses[-1].cost)) or 1.0,
        settling_samples=settling + dead,
        has_steady_state=bool(rests) and not levels.movable,
        is_stable=bool(rests) and not levels and all(pole < 1 for _, _, pole in rests),
        dead_samples=dead,
        late_samples=late,
    )


def early_run(model: Dynamics) -> list[Response]:
    """The process at its start and some samples later, since a batch may start out empty."""
    states, conditions = model.process.initial_states, model.middle()
    responses = [model.observe(states, model.nominal)]
    with suppress(SolveError):
        for _ in range(_TRANSIENT_SAMPLES):
            states = model.advance(states, conditions).states
        responses.append(model.observe(states, conditions))
    return responses


def first_samples(model: Dynamics) -> list[Response]:
    """From the start, with the inputs in mid-range. A process without states has only one."""
    samples = []
    with suppress(SolveError):
        states = model.initial_states(model.nominal)
        for _ in range(_TRANSIENT_SAMPLES if len(states) else 1):
            samples.append(model.advance(states, model.stepped))
            states = samples[-1].states
    return samples


def sizes_in(model: Dynamics, instants: list[Response], of: Result) -> Array:
    """The largest values at these instants, or what the inputs change at once if that is more."""
    size = np.max([np.abs(getattr(each, of)) for each in instants], axis=0)
    change = np.mean([_change(each, of, model.process.input_ranges) for each in instants], axis=0)
    return _or_magnitude(model, np.maximum(size, change), of)


def _pace(
    model: Dynamics, rests: list[tuple[Conditions, Response, float]], states: Array
) -> tuple[int, int]:
    """The samples to settle after the dead time, and the dead time."""
    if not rests:
        with suppress(SolveError):
            return settling_samples(1.0), dead_samples(model, states, model.middle(), 1.0)
        return settling_samples(1.0), 0
    conditions, rest, pole = rests[-1]
    settling = settling_samples(pole)
    if model.levels.movable:
        # A level is as slow as half of the inputs' ranges take to move it by its size.
        speeds = _change(rest, "drifts", model.process.input_ranges) / 2
        places = [model.process.state_names.index(name) for name in model.levels.drifting]
        fastest = (speeds / _level_sizes(model, rest)[places]).max()
        settling = max(settling, min(math.ceil(1 / fastest), _LONGEST_HORIZON) if fastest else 1)
    return settling, dead_samples(model, rest.states, conditions, pole)


def _with_late_disturbances(
    model: Dynamics, rest: Response, states: Array, outputs: Array
) -> Array:
    """No input moves the registers of a disturbance. Their scale is the change of it that moves
    some output by that output's own scale.
    """
    process = model.process
    for place, name in enumerate(process.disturbance_names):
        if line := process.equations.lines.get(name):
            effect = np.abs(rest.derivative("outputs", "disturbances")[:, place] / outputs).max()
            if 0 < effect < np.inf:
                states = np.where(np.isin(process.state_names, line.registers), 1 / effect, states)
    return states


def _longest_delay(model: Dynamics, names: tuple[str, ...]) -> int:
    samples = model.process.delays_in_samples(model.sample_time)
    return math.ceil(max(samples.get(name, 0) for name in names))


def _level_sizes(model: Dynamics, rest: Response) -> Array:
    """Each state's size as a level: its value, or what the inputs can add in a few samples.

    A value may count from a datum far below, as a reservoir's does, so the limits cap the size.
    """
    names = model.process.state_names
    sizes = np.abs(rest.states)
    speeds = _change(rest, "drifts", model.process.input_ranges)
    for name, speed in zip(model.levels.drifting, speeds, strict=True):
        place, limit = names.index(name), model.domain.limit_names.get(name, "")
        sides = np.array(model.process.limits.get(limit, (-np.inf, np.inf)))
        # A level that starts on a limit has the room that a long plan can use.
        room = max(2 * np.abs(sides - rest.states[place]).min(), speed * _LONGEST_HORIZON / 2)
        room = min(room, np.ptp(sides)) or np.inf
        sizes[place] = min(sizes[place] or speed * _SHORTEST_HORIZON / 2, room)
    return _or_magnitude(model, sizes, "states")


def _with_levels(model: Dynamics, rest: Response, of: Result) -> Array:
    """How far each quantity moves at rest when each level moves by its own size."""
    places = [model.process.state_names.index(name) for name in model.levels.names]
    sizes = _level_sizes(model, rest)[places]
    return np.asarray(np.abs(rest.derivative(of, "start")[:, places]) @ sizes)


def _is_a_spent_batch(model: Dynamics, rest: Response) -> bool:
    """A closed vessel rests when a reactant has run out, which says nothing of how it runs."""
    if not model.levels.conserved:
        return False
    left = np.abs(rest.states) + _change(rest, "states", model.process.input_ranges)
    return bool((left < _USED_UP * np.abs(model.process.initial_states)).any())


def _or_magnitude(model: Dynamics, scales: Array, of: Result) -> Array:
    """`scales`, with the model's own magnitude, or 1, for each that is zero but for rounding."""
    process = model.process
    names = {"states": process.state_names, "outputs": process.output_names}.get(of, process.limits)
    magnitudes = np.array([process.magnitudes.get(name, np.nan) for name in names], dtype=float)
    is_known = scales > _ROUNDING * np.nan_to_num(magnitudes, nan=_ROUNDING**0.5)
    return np.asarray(np.where(is_known, scales, np.nan_to_num(magnitudes, nan=1.0)), dtype=float)


def _change(response: Response, of: Result, ranges: Array) -> Array:
    return np.abs(_by_inputs(response, of)) @ ranges


def _by_inputs(response: Response, of: Result) -> Array:
    """An infinite slope at the start of a batch says nothing of how far a quantity moves."""
    slopes = response.derivative(of, "inputs")
    return np.where(np.abs(slopes) < _INFINITE, slopes, 0.0)


def _gross_cost(response: Response, outputs: Array, ranges: Array) -> float:
    by_outputs = response.derivative("cost", "output_offsets")[0]
    by_inputs = _by_inputs(response, "cost")[0]
    direct = by_inputs - by_outputs @ _by_inputs(response, "outputs")
    return float(np.abs(direct) @ ranges + np.abs(by_outputs) @ outputs)
