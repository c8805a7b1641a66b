"""The smallest collocation grid that is accurate enough for a large layer."""

from contextlib import suppress

import numpy as np

from pymamodels.errors import SolveError
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.integrator import integrate
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.sizing import trial_run

ACCURACY = 3e-3
"""The error of one sample after a step of the inputs, as a share of each state's scale."""
# Implicit Euler is left out: its small errors all have one sign, and add up along a horizon.
_GRIDS = (Collocation(2), Collocation(3), Collocation(3, 2), Collocation(3, 4))
_LARGE = 200  # Stages times states. In a smaller layer the grid costs next to nothing.
_HUGE = 1e6  # Stages times states times variables. Beyond, each point adds minutes to a plan.
_TRIALS, _EXACT = 4, 1e-5


def with_smallest_grid(model: SampledModel, stages: int, given: Collocation | None) -> SampledModel:
    """`model` on the first grid that meets `ACCURACY`, for a large layer without a given one.

    A huge layer gets the smallest, since a move in time is worth more than its last digits.
    """
    process = model.process
    if given or process.kind != "continuous" or stages * len(process.state_names) < _LARGE:
        return model
    states = len(process.state_names)
    if stages * states * (states + len(process.algebraic_names)) > _HUGE:
        return model.on_grid(_GRIDS[0])
    with suppress(SolveError):
        samples = trial_run(model)
        starts = [each.states for each in samples[:: max(len(samples) // _TRIALS, 1)]]
        cases = [(x, given) for x in starts for given in (model.nominal, model.stepped)]
        ends = np.array([integrate(model, *case, _EXACT).states for case in cases])
        # A state that hardly moves at rest is judged by a tenth of its size.
        sizes = np.maximum(model.scales.states, np.abs(ends).max(axis=0, initial=0.0) / 10)
        for grid in _GRIDS if cases else ():
            trial = model.on_grid(grid)
            found = np.array([trial.advance(*case).states for case in cases])
            if (np.abs(found - ends) <= ACCURACY * sizes).all():
                return trial
    return model
