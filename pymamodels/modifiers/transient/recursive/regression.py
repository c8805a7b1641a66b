"""`TransientRegression` as release 0.1.0 had it, for the runs that began there."""

import numpy as np

from pymamodels.checks import Array
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.modifiers.base import Modifiers, derivatives, limit_rows, quantities
from pymamodels.modifiers.transient.estimator import Guidance
from pymamodels.modifiers.transient.recursive.excitation import Excitation
from pymamodels.modifiers.transient.recursive.mismatch import MismatchRegression
from pymamodels.modifiers.transient.twin import TwinEstimator
from pymamodels.stages.numeric import Conditions, Response

# How much an uncertain gradient of a limit counts, beside one of the cost.
_LIMIT_SHARE = 0.3
# The uncertainty of the steady cost, as a share of its scale, at which the first move is made.
_KNOWN_WELL = 0.1


class RecursiveRegression(TwinEstimator):
    """Estimates steady-state modifiers from transient measurements, with little excitation.

    An uncorrected copy of the model runs beside the plant. The difference of their outputs is
    regressed on lagged inputs, in a form that separates what remains at rest from what dies out.
    The excitation follows the uncertainty of the result, and the limits leave room for it.

    Args:
        excitation: The largest amplitude, as a share of each input's range. 0 switches it off.
        least_excitation: The smallest amplitude, which lets a later change of the plant show.
        time_constant: The plant's slowest, in units of time; the model's by default. The plant
            may be three times as fast or four times as slow.
        seed: Seeds the excitation.
    """

    remembered = ("regression", "waves")

    def start(self) -> None:
        super().start()
        delays = [self.delays[place] for place in self._outputs]
        self.regression = MismatchRegression(len(self._driver_scales), delays, self._samples)
        self.waves = Excitation(self._smallest, self._largest, self._samples, self.seed)

    def update(self, reading: Reading, estimate: Estimate, anchor: Conditions) -> Guidance | None:
        outputs, gradient, deviations = self._plant_at_rest(anchor)
        rest, plant, modifier = self._corrected(anchor, outputs, gradient)
        uncertainty = np.sqrt(self._importance(plant) ** 2 @ deviations**2)
        if self._samples_to_watch and uncertainty[0] > _KNOWN_WELL:
            # A plant that is not at rest yet would be judged by where it merely starts.
            self._samples_to_watch -= 1
            return None
        self._samples_to_watch = 0
        gradients = derivatives(plant) + derivatives(plant, "output_offsets") @ modifier
        offsets = quantities(plant) - quantities(rest)
        modifiers = Modifiers(gradients - derivatives(rest), anchor.inputs, offsets=offsets)
        ranges = self.process.input_ranges
        of_cost = gradients[0] * ranges / self.model.scales.cost
        amplitudes = ranges * self.waves.amplitudes(of_cost, uncertainty[1:])
        backoff = np.abs(gradients[limit_rows(self.process)]) @ amplitudes
        return Guidance(modifiers, amplitudes * self.waves.next_signs(), backoff)

    def learn(self, reading: Reading) -> None:
        conditions = self._last_sample(reading)
        for step in self._catch_up(reading, conditions):
            expected = [
                self._past_outputs[age][at] for at, age in enumerate(self.regression.delays)
            ]
            errors = reading.outputs[self._outputs] - expected
            self.regression.update(
                self._scaled_drivers(conditions),
                self._scaled_outputs(self._past_outputs[0]),
                errors / self._output_scales * (1.0 if step == reading.step else np.nan),
            )

    def _plant_at_rest(self, anchor: Conditions) -> tuple[Array, Array, Array]:
        """The plant's steady outputs, their gradient, and the scaled deviations of both."""
        rest, inputs = self._twin_at_rest(anchor), len(anchor.inputs)
        outputs, gradient = rest.outputs[self._outputs], self._by_drivers(rest)
        units = self._output_scales[:, None] / self._driver_scales
        errors, slopes, deviations = self.regression.at_rest(
            self._scaled_drivers(anchor), self._scaled_outputs(outputs), gradient / units
        )
        return (
            outputs + errors * self._output_scales,
            (gradient + slopes * units)[:, :inputs],
            deviations[:, : 1 + inputs],
        )

    def _importance(self, plant: Response) -> Array:
        """How much each learnt output, scaled, matters to the scaled cost and limits."""
        scales = self.model.scales
        for_cost = np.abs(plant.derivative("cost", "output_offsets")[0]) / scales.cost
        for_limits = (1 / scales.limited) @ np.abs(plant.derivative("limited", "output_offsets"))
        return np.asarray(
            (for_cost + _LIMIT_SHARE * for_limits)[self._outputs] * self._output_scales
        )
