"""The scaled inputs and disturbances over which a surface is fitted."""

from typing import Any

import numpy as np

from pymamodels.checks import Array
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.scales import regular_rests


class Coordinates:
    """Turns inputs and disturbances into places, and back.

    Attributes:
        sensitivities: How much each scaled output moves along each coordinate.
    """

    def __init__(self, model: SampledModel) -> None:
        process = model.process
        self._origin = np.concatenate([process.input_lower, process.initial_disturbances])
        self._units, sensitivities = _units(model)
        self._used = np.isfinite(self._units)
        self.sensitivities = sensitivities[:, self._used]

    def places(self, inputs: Array, disturbances: Array) -> Array:
        """A row for each row of `inputs`."""
        rows = np.hstack([inputs, np.tile(disturbances, (len(inputs), 1))])
        return np.asarray((rows - self._origin) / self._units)[:, self._used]

    def drivers(self, places: Array) -> Array:
        """The inputs and then the disturbances of each place, with the model's own prices."""
        rows = np.tile(self._origin, (len(places), 1))
        rows[:, self._used] += places * self._units[self._used]
        return rows


def _units(model: SampledModel) -> tuple[Array, Array]:
    """The unit of each input and disturbance, and how much each scaled output moves over it.

    A disturbance's unit is the change that does as much as the inputs can, and at most its own
    size. A price moves only the economics and is no coordinate: its unit is infinite.
    """
    process, sizes = model.process, model.scales.outputs[:, None]
    rests = [rest for _, rest, _ in regular_rests(model)]

    def effects(of: Any, by: Any) -> Array:
        return np.asarray(np.mean([np.abs(rest.derivative(of, by)) for rest in rests], axis=0))

    by_inputs, by_disturbances = (
        effects("outputs", by) / sizes for by in ("inputs", "disturbances")
    )
    if model.levels.movable:
        # A held level shows the inputs' effects only as its drift.
        gains = np.linalg.pinv(model.feedback)[
            :, [process.state_names.index(n) for n in model.levels.drifting]
        ]
        by_inputs += np.abs(gains) @ effects("drifts", "inputs") / sizes
        by_disturbances += np.abs(gains) @ effects("drifts", "disturbances") / sizes
    strongest, values = by_disturbances.max(axis=0), np.abs(process.initial_disturbances)
    per_unit = np.maximum(strongest, np.divide(1, values, where=values > 0, out=0 * values))
    units = np.concatenate([process.input_ranges, 1 / np.where(per_unit > 0, per_unit, 1.0)])
    sensitivities = np.hstack([by_inputs, by_disturbances]) * units
    is_price = (strongest == 0) & (effects("cost", "disturbances")[0] > 0)
    units[len(process.input_names) :][is_price] = np.inf
    return units, sensitivities
