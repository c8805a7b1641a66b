"""State feedback, for a process whose states are all measured."""

import numpy as np

from pymamodels.checks import listing
from pymamodels.errors import InputError
from pymamodels.estimation.estimator import Estimate, Estimator, Reading
from pymamodels.modeling.process import Process


def unmeasured_states(process: Process) -> list[str]:
    """The states that are not among the outputs."""
    measured = set(process.equations.outputs.values())
    return [name for name, node in process.equations.states.items() if node not in measured]


class MeasuredStates(Estimator):
    """Takes each state's measurement as it is, and the model's prediction for a missing one."""

    remembered = ("states", "_is_new")
    _is_new = False

    def start(self) -> None:
        process = self.model.process
        if hidden := unmeasured_states(process):
            raise InputError(
                f"estimator: MeasuredStates needs every state among the outputs, but lacks "
                f"{listing(hidden)}. Add them to outputs=, or use ExtendedKalmanFilter."
            )
        outputs = list(process.equations.outputs.values())
        self._places = [outputs.index(node) for node in process.equations.states.values()]
        self.states = self.model.initial_states(self.model.nominal)

    def restart(self) -> None:
        self.start()
        self._is_new = True

    def update(self, reading: Reading) -> Estimate:
        model, nominal = self.model, self.model.nominal
        conditions = model.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
        measured, before = reading.outputs[self._places], self.states
        # Should the prediction fail, the next step still starts from these measurements.
        self.states = np.where(np.isnan(measured), before, measured)
        has_started, self._is_new = bool(reading.step) and not self._is_new, False
        predicted = (model.advance if has_started else model.observe)(before, conditions)
        self.states = np.where(np.isnan(measured), predicted.states, measured)
        offsets = nominal.state_offsets, nominal.output_offsets
        return Estimate(self.states, *offsets, nominal.parameters, predicted.outputs)
