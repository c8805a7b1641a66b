"""How large and how slow a process is. Every default setting is derived from this."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.stages.numeric import Conditions, Response, Result

if TYPE_CHECKING:
    from pymamodels.stages.sampled import SampledModel

_SETTLED = 0.02
_LONGEST_SETTLING = 500
_TRANSIENT_SAMPLES = 20


@dataclass(frozen=True)
class Scales:
    """How far each quantity moves at steady state when the inputs cross their ranges.

    A process with no steady state gets the sizes of its values early in a run instead.

    Attributes:
        cost: The sum of the cost's separate changes through each input and output. It stays large
            at an optimum, where those changes cancel.
        settling_samples: The samples that the slowest mode needs to decay to 2%.
        is_stable: Whether the model returns to its steady state without control.
    """

    states: Array
    outputs: Array
    limited: Array
    cost: float
    settling_samples: int
    has_steady_state: bool
    is_stable: bool


def slowest_pole(model: "SampledModel", states: Array, conditions: Conditions) -> float:
    """The spectral radius of the model, linearized over one sample."""
    if not len(states):
        return 0.0
    transition = model.advance(states, conditions).derivative("states", "start")
    if not np.isfinite(transition).all():
        raise SolveError("The model has no derivative at this point, as sqrt(x) has none at 0.")
    return float(np.abs(np.linalg.eigvals(transition)).max())


def settling_samples(pole: float) -> int:
    """The samples in which a mode decays to 2%, or an unstable one grows by as much."""
    decay = abs(math.log(max(pole, 1e-12)))
    return max(1, math.ceil(-math.log(_SETTLED) / max(decay, 4 / _LONGEST_SETTLING)))


def regular_rests(model: "SampledModel") -> Iterator[tuple[Conditions, Response, float]]:
    """The steady states at the initial inputs and at the middle of their ranges, each with its
    slowest pole. One that cannot be linearized, as with a flow that is shut, is left out.
    """
    for conditions in (model.nominal, _middle(model)):
        with suppress(SolveError):
            response = model.steady(conditions)
            if np.isfinite(response.derivative("outputs", "inputs")).all():
                yield conditions, response, slowest_pole(model, response.states, conditions)


def _middle(model: "SampledModel") -> Conditions:
    process = model.process
    bounded = np.isfinite(process.input_upper - process.input_lower)
    middle = process.input_lower + process.input_ranges / 2
    return model.conditions(inputs=np.where(bounded, middle, process.initial_inputs))


def measure_scales(model: "SampledModel") -> Scales:
    """Survey the process at its `regular_rests`."""
    process, rests = model.process, list(regular_rests(model))
    responses, poles = [each[1] for each in rests], [each[2] for each in rests]
    has_steady_state = bool(responses)
    if not has_steady_state:
        responses, poles = _transient(model, _middle(model)), [1.0]

    def spread(of: Result) -> Array:
        size = np.max([np.abs(getattr(each, of)) for each in responses], axis=0)
        change = np.mean([_change(each, of, process.input_ranges) for each in responses], axis=0)
        # A quantity that the inputs hardly move in the model may still move in the plant.
        scale = np.maximum(change, size * (1e-3 if has_steady_state else 1.0))
        return np.asarray(np.where(scale > 1e-12, scale, 1.0), dtype=float)

    outputs = spread("outputs")
    cost = np.mean([_gross_cost(each, outputs, process.input_ranges) for each in responses])
    return Scales(
        states=spread("states"),
        outputs=outputs,
        limited=spread("limited"),
        cost=max(float(cost), 1e-3 * abs(responses[-1].cost)) or 1.0,
        settling_samples=settling_samples(poles[-1]),
        has_steady_state=has_steady_state,
        is_stable=max(poles) < 1,
    )


def _transient(model: "SampledModel", conditions: Conditions) -> list[Response]:
    """The process at its start and some samples later, since a batch may start out empty."""
    states = model.process.initial_states
    responses = [model.observe(states, model.nominal)]
    with suppress(SolveError):
        for _ in range(_TRANSIENT_SAMPLES):
            states = model.advance(states, conditions).states
        responses.append(model.observe(states, conditions))
    return responses


def _change(response: Response, of: Result, ranges: Array) -> Array:
    return np.abs(response.derivative(of, "inputs")) @ ranges


def _gross_cost(response: Response, outputs: Array, ranges: Array) -> float:
    by_outputs = response.derivative("cost", "output_offsets")[0]
    by_inputs = response.derivative("cost", "inputs")[0]
    direct = by_inputs - by_outputs @ response.derivative("outputs", "inputs")
    return float(np.abs(direct) @ ranges + np.abs(by_outputs) @ outputs)
