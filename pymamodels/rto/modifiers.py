"""The first-order corrections of the model at u_k: Marchetti (2017), equations 6, 20 and 50."""

from dataclasses import dataclass

import numpy as np

from pymamodels.checks import Array
from pymamodels.modeling.process import Process
from pymamodels.rto.gradients import GradientSource, OperatingPoint, derivatives, quantities
from pymamodels.stages.numeric import Response
from pymamodels.stages.sampled import SampledModel


@dataclass(frozen=True)
class Modifiers:
    """Plant minus model is about `offsets + slopes @ (inputs - reference)`.

    The rows are the cost, the limited quantities and the outputs.
    """

    reference: Array
    offsets: Array
    slopes: Array

    def at(self, inputs: Array) -> Array:
        return self.offsets + self.slopes @ (inputs - self.reference)


def limit_rows(process: Process) -> slice:
    return slice(1, 1 + len(process.limits))


def output_rows(process: Process) -> slice:
    return slice(1 + len(process.limits), None)


def plant_at(model: SampledModel, point: OperatingPoint, disturbances: Array) -> Response:
    """What was measured at `point`, valued at the given prices and measured disturbances."""
    return model.steady(
        model.conditions(
            inputs=point.inputs, disturbances=disturbances, output_offsets=point.residuals
        )
    )


def measure_modifiers(
    model: SampledModel, source: GradientSource, disturbances: Array
) -> Modifiers:
    """The modifiers that the stored points give, before any filter."""
    reference = source.points[0].inputs
    nominal = model.steady(model.conditions(inputs=reference, disturbances=disturbances))
    plant = [plant_at(model, point, disturbances) for point in source.points]
    return Modifiers(
        reference,
        quantities(plant[0]) - quantities(nominal),
        source.gradients(plant) - derivatives(nominal),
    )


class ModifierFilter:
    """First-order filters on the modifiers, which start at zero and follow price changes."""

    remembered = ("modifiers", "_disturbances")

    def __init__(self, model: SampledModel, gain: float, constraint_gain: float) -> None:
        self.model, process = model, model.process
        rows = 1 + len(process.limits) + len(process.output_names)
        self._offset_gain = constraint_gain
        self._slope_gains = np.full((rows, 1), gain)
        self._slope_gains[limit_rows(process)] = constraint_gain
        start = process.initial_inputs
        self.modifiers = Modifiers(start, np.zeros(rows), np.zeros((rows, len(start))))
        self._disturbances: Array | None = None

    def update(self, source: GradientSource, disturbances: Array) -> Modifiers:
        new = measure_modifiers(self.model, source, disturbances)
        offsets, slopes = self.modifiers.at(new.reference), self.modifiers.slopes
        if self._disturbances is not None and (self._disturbances != disturbances).any():
            # The filter remembers the old prices too, so it jumps by what the change is worth.
            before = measure_modifiers(self.model, source, self._disturbances)
            offsets = offsets + new.offsets - before.offsets
            slopes = slopes + new.slopes - before.slopes
        self._disturbances = disturbances
        self.modifiers = Modifiers(
            new.reference,
            offsets + self._offset_gain * (new.offsets - offsets),
            slopes + self._slope_gains * (new.slopes - slopes),
        )
        return self.modifiers
