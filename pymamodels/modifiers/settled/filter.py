"""The first-order corrections of the model at u_k: Marchetti (2017), equations 6, 20 and 50."""

import numpy as np

from pymamodels.checks import Array
from pymamodels.modifiers.base import Modifiers, derivatives, limit_rows, quantities, unmodified
from pymamodels.modifiers.settled.gradients import GradientSource, OperatingPoint
from pymamodels.stages.numeric import Response
from pymamodels.stages.sampled import SampledModel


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
    slopes = source.gradients(plant) - derivatives(nominal)
    return Modifiers(slopes, reference, offsets=quantities(plant[0]) - quantities(nominal))


class ModifierFilter:
    """First-order filters on the modifiers, which start at zero and follow price changes."""

    remembered = ("modifiers", "_disturbances")

    def __init__(self, model: SampledModel, gain: float, constraint_gain: float) -> None:
        self.model, self.modifiers = model, unmodified(model.process)
        self._offset_gain = constraint_gain
        self._slope_gains = np.full((len(self.modifiers.slopes), 1), gain)
        self._slope_gains[limit_rows(model.process)] = constraint_gain
        self._disturbances: Array | None = None

    def through(self, point: OperatingPoint, disturbances: Array) -> Modifiers:
        """The slopes as they stand, with the offsets that were measured at `point`."""
        model = self.model
        nominal = model.steady(model.conditions(inputs=point.inputs, disturbances=disturbances))
        offsets = quantities(plant_at(model, point, disturbances)) - quantities(nominal)
        return Modifiers(self.modifiers.slopes, point.inputs, offsets=offsets)

    def update(self, source: GradientSource, disturbances: Array) -> Modifiers:
        new = measure_modifiers(self.model, source, disturbances)
        old = self.modifiers.about(new.reference)
        if self._disturbances is not None and (self._disturbances != disturbances).any():
            # The filter remembers the old prices too, so it jumps by what the change is worth.
            before = measure_modifiers(self.model, source, self._disturbances)
            offsets = old.offsets + new.offsets - before.offsets
            old = Modifiers(old.slopes + new.slopes - before.slopes, new.reference, offsets=offsets)
        self._disturbances = disturbances
        self.modifiers = old.towards(new, self._slope_gains, self._offset_gain)
        return self.modifiers
