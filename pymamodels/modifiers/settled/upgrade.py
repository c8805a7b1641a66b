"""Read the state that `Safeguarded` had in release 0.1.0."""

import numpy as np

from pymamodels.modifiers.settled.memory import Memory
from pymamodels.stages.sampled import SampledModel
from pymamodels.storage.saved import Saved

_USUAL_AMPLITUDE = 0.4  # That release stored the effect of moving inputs per squared amplitude.


def upgrade_surface(saved: Saved, model: SampledModel, memory: Memory) -> None:
    """Keep the points, the open window and the place that the plant is on its way to."""
    process, sizes = model.process, model.scales.outputs
    points, window, best = saved["memory"]["points"], saved.pop("window"), saved.pop("best")
    scaled, unrest = points.pop("inputs"), points.pop("unrest")
    # Those points knew no disturbances, so they lie at the model's own.
    further = memory.points.places.shape[1] - scaled.shape[1]
    points["places"] = np.pad(scaled, [(0, 0), (0, further)])
    points["variances"] = points["variances"] + _USUAL_AMPLITUDE**2 * unrest[:, None]
    points["ages"] = np.arange(len(scaled), 0.0, -1.0)
    saved["memory"]["noise_is_known"] = True
    rows = [
        np.concatenate(
            [outputs * sizes, process.input_lower + at * process.input_ranges, residuals * sizes]
        )
        for at, (residuals, outputs) in zip(window["inputs"], window["values"], strict=True)
    ]
    watched = {"rows": rows, "seen": len(rows), "pace": float(window["shortest"])}
    saved["detector"] = Saved("SteadyStateDetector", watched)
    levels, probe = saved.pop("levels"), saved.pop("probe")
    if best is not None:
        best["offsets"], best["is_probing"] = levels, bool(probe.any())
    saved["last_advice"], saved["planned_for"] = best, process.initial_disturbances
