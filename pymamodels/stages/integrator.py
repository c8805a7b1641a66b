"""Advance a continuous process to a stated accuracy, by refining its collocation grid."""

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.stages.dynamics import Dynamics
from pymamodels.stages.numeric import Conditions, Response

_SHORTEST_ELEMENT = 2.0**-40
_MOST_ELEMENTS = 100_000


def integrate(
    model: Dynamics, states: Array, conditions: Conditions, tolerance: float, part: float = 1.0
) -> Response:
    """The end of a `part` of one sample. An element is halved until that changes its end by less
    than `tolerance`, relative to each state plus a thousandth of that state's magnitude.

    A delay's line shifts in each element, so those of the drivers must hold a constant past.
    """
    floor = 1e-3 * np.array([model.process.magnitudes[n] for n in model.process.equations.rates])
    own = slice(len(floor))
    # Shares of the sample. They are powers of two, so they add up exactly.
    covered, share = 0.0, 1.0
    for _ in range(_MOST_ELEMENTS):
        duration = share * part * model.sample_time
        whole = _element(model, states, conditions, duration)
        half = whole and _element(model, states, conditions, duration / 2)
        end = half and _element(model, half.states, conditions, duration / 2)
        error = np.inf
        if whole and end:
            error = (
                np.abs(end.states - whole.states)[own] / (floor + np.abs(end.states[own]))
            ).max()
        if end and error <= tolerance:
            states, covered = end.states, covered + share
            if covered == 1:
                return end
            if error < tolerance / 30 and covered % (2 * share) == 0:
                share *= 2
        elif (share := share / 2) < _SHORTEST_ELEMENT:
            break
    raise SolveError(
        f"The plant could not be integrated beyond {covered:.3g} of the sample: its states grow "
        "without limit or leave the domain of its equations."
    )


def _element(
    model: Dynamics, states: Array, conditions: Conditions, duration: float
) -> Response | None:
    stage = model.sample_stage
    return stage.newton(stage.resting_at(states), stage.pack(states, conditions, duration))
