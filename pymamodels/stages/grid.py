"""The smallest collocation grid that is accurate enough for a large layer."""

import math
from contextlib import suppress

import numpy as np

from pymamodels.checks import Mask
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
_INSTANT = 1e-4  # Over this share of a sample, the states change in proportion to their rates.
_MOST_ELEMENTS = 8


def with_smallest_grid(model: SampledModel, stages: int, given: Collocation | None) -> SampledModel:
    """`model` on the first grid that meets `ACCURACY`, for a large layer without a given one.

    A small layer keeps the usual one, with more elements if the process oscillates within a sample.
    A huge layer gets the smallest, since a move in time is worth more than its last digits.
    """
    process = model.process
    judged = np.isin(process.state_names, list(process.equations.rates)) & ~model.is_running
    states = int(judged.sum())
    if given or process.kind != "continuous":
        return model
    if stages * states < _LARGE:
        return model.on_grid(Collocation(elements=_elements_for_oscillations(model, judged)))
    if stages * states * (states + len(process.algebraic_names)) > _HUGE:
        return model.on_grid(_GRIDS[0])
    with suppress(SolveError):
        samples = trial_run(model)
        starts = [each.states for each in samples[:: max(len(samples) // _TRIALS, 1)]]
        tried = model.nominal, model.stepped
        cases = [(model.with_constant_past(x, each), each) for x in starts for each in tried]
        ends = np.array([integrate(model, *case, _EXACT).states for case in cases])
        # A state that hardly moves at rest is judged by a tenth of its size.
        sizes = np.maximum(model.scales.states, np.abs(ends).max(axis=0, initial=0.0) / 10)
        for grid in _GRIDS if cases else ():
            trial = model.on_grid(grid)
            found = np.array([trial.advance(*case).states for case in cases])
            if (np.abs(found - ends) <= ACCURACY * sizes)[:, judged].all():
                return trial
    return model


def _elements_for_oscillations(model: SampledModel, judged: Mask) -> int:
    """So many that each spans at most one radian of every mode that overshoots."""
    if judged.sum() < 2:
        return 1
    with suppress(SolveError, np.linalg.LinAlgError):
        sample = model.sample_stage.solve(*model.working_point(), _INSTANT * model.sample_time)
        transition = sample.derivative("states", "start")[np.ix_(judged, judged)]
        poles = (np.linalg.eigvals(transition) - 1) / _INSTANT
        overshoots = np.pi * poles.real > np.log(ACCURACY) * poles.imag
        radians = poles.imag[overshoots & (poles.imag > 0)].max(initial=1.0)
        return min(math.ceil(radians), _MOST_ELEMENTS)
    return 1
