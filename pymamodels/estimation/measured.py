"""State feedback, for a process whose states are all measured."""

import numpy as np

from pymamodels.checks import listing
from pymamodels.errors import InputError
from pymamodels.estimation.estimator import Estimate, Estimator, Reading
from pymamodels.stages.sampled import SampledModel


def unmeasured_states(model: SampledModel) -> list[str]:
    """The states that are not among the outputs, totals and clocks aside."""
    equations, running = model.process.equations, model.process.running
    measured = set(equations.outputs.values())
    return [n for n, node in equations.states.items() if node not in measured and n not in running]


class MeasuredStates(Estimator):
    """Takes each state's measurement as it is, and the model's prediction for a missing one.

    Each further output gets the offset that makes it agree with its latest reading.
    """

    remembered = ("states", "offsets", "_is_new")
    _is_new = False

    def start(self) -> None:
        process = self.model.process
        if hidden := unmeasured_states(self.model):
            raise InputError(
                f"estimator: MeasuredStates needs every state among the outputs, but lacks "
                f"{listing(hidden)}. Add them to outputs=, or use ExtendedKalmanFilter."
            )
        outputs = list(process.equations.outputs.values())
        states = process.equations.states.values()
        self._places = [outputs.index(node) if node in outputs else -1 for node in states]
        self._is_further = ~np.isin(outputs, list(states))
        self.offsets = np.zeros(len(outputs))
        self.states = self.model.initial_states(self.model.nominal)

    def restart(self) -> None:
        self.start()
        self._is_new = True

    def update(self, reading: Reading) -> Estimate:
        model, nominal = self.model, self.model.nominal
        conditions = model.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
        measured, before = np.append(reading.outputs, np.nan)[self._places], self.states
        # Should the prediction fail, the next step still starts from these measurements.
        self.states = np.where(np.isnan(measured), before, measured)
        has_started, self._is_new = bool(reading.step) and not self._is_new, False
        predicted = (model.advance if has_started else model.observe)(before, conditions)
        self.states = np.where(np.isnan(measured), predicted.states, measured)
        expected = predicted.outputs + self.offsets
        if self._is_further.any():
            errors = reading.outputs - model.observe(self.states, conditions).outputs
            self.offsets = np.where(self._is_further & ~np.isnan(errors), errors, self.offsets)
        offsets = nominal.state_offsets, self.offsets
        return Estimate(self.states, *offsets, nominal.parameters, expected)
