"""Scale a layer's variables and equations by their sizes along a simulated run."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymamodels.errors import SolveError
from pymamodels.stages.dynamics import Dynamics
from pymamodels.stages.numeric import Response
from pymamodels.stages.scales import Scales, first_samples, regular_rests

_STRIDE = 5  # The equations are sized at one in so many samples.
_NEVER_LEFT_ZERO = 1e-9  # As a share of the size that the model's start suggests.


class Sizes(NamedTuple):
    """By name. Where the user has given a scaling factor, it is the inverse of that."""

    variables: dict[str, float]
    equations: dict[str, float]


def trial_run(model: Dynamics) -> list[Response]:
    """Samples at the steady states, and from the start with the inputs in mid-range."""
    with suppress(SolveError):
        at_rest = [model.advance(rest.states, at) for at, rest, _ in regular_rests(model)]
        return at_rest + first_samples(model)
    return []


def measure_sizes(model: Dynamics, scales: Scales, samples: list[Response]) -> Sizes:
    """The largest value of each variable, and the largest term of each equation."""
    process, numeric = model.process, model.sample_stage
    names, variables = numeric.stage.variable_names, dict(process.magnitudes)
    if not samples or not names:
        return Sizes(variables, {name: 1 / f for name, f in process.equation_factors.items()})
    seen = dict(zip(process.state_names, scales.states.tolist(), strict=True))
    for name, size in zip(names, np.abs([each.variables for each in samples]).max(0), strict=True):
        seen[name] = max(seen.get(name, 0.0), float(size))
    for name in seen.keys() - process.scaled_by_user:
        if seen[name] > _NEVER_LEFT_ZERO * variables[name]:
            variables[name] = _rounded(seen[name])
    columns = np.array([variables[name] for name in names])
    rows = [numeric.system.row_sizes(s.solution, s.knowns, columns) for s in samples[::_STRIDE]]
    equations: dict[str, float] = {}
    for (name, _), size in zip(numeric.block.equation, np.max(rows, axis=0).tolist(), strict=True):
        equations[name] = max(equations.get(name, 0.0), _rounded(size))
    equations |= {name: 1 / factor for name, factor in process.equation_factors.items()}
    return Sizes(variables, {name: size for name, size in equations.items() if size})


def _rounded(size: float) -> float:
    """A power of two scales without rounding, and is the same in a run that is resumed."""
    return float(2.0 ** np.round(np.log2(size))) if size else 0.0
