"""A user's own classes. With release 0.1.0 on the path, this script wrote `own_classes.json.gz`."""

import gzip
import sys
import tempfile
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pymamodels import Simulator, save_checkpoint, simulate
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.estimation import Estimate, Estimator
from pymamodels.flowsheets import cstr
from pymamodels.modifiers import Broyden


@dataclass(frozen=True)
class Error:
    step: int
    size: float


class FilteredBias(Estimator):
    remembered = ("states", "bias", "_errors")

    def start(self):
        self.states = self.model.initial_states(self.model.nominal)
        self.bias = np.zeros(len(self.model.process.output_names))
        self._errors = deque(maxlen=3)

    def update(self, reading):
        model = self.model
        past = model.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
        if reading.step > 0:
            self.states = model.advance(self.states, past).states
        predicted = model.observe(self.states, past).outputs + self.bias
        self.bias = self.bias + 0.5 * np.nan_to_num(reading.outputs - predicted)
        self._errors.append(Error(reading.step, float(np.abs(self.bias).max())))
        return Estimate(self.states, past.state_offsets, self.bias, past.parameters, predicted)


class Logged(OffsetFreeEMPC):
    remembered = ("_inputs",)

    def __init__(self, horizon=4, **settings):
        chosen = {"estimator": FilteredBias(), "modifiers": Broyden(), "move_limits": 0.3}
        super().__init__(cstr.model(), 0.25, horizon, **chosen | settings)
        self.target.price = pyo.Param(initialize=1.0, mutable=True)
        self._inputs = []

    def decide(self, reading):
        self._inputs.append(float(reading.inputs[0]))
        return super().decide(reading)


def run_and_edit(controller):
    """Six samples, in the middle of which the user sets values on the blocks."""
    plant = Simulator(cstr.plant(), 0.25)
    simulate(plant, controller, 3, reference=None)
    controller.target.input["q"].setub(1.1)
    controller.target.price.set_value(2.5)
    controller.fhocp.move_weight["q"] = 0.7
    simulate(plant, controller, 3, reference=None)
    return plant


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        plant = run_and_edit(used := Logged())
        save_checkpoint(path := Path(folder, "checkpoint.json"), used, plant)
        Path(sys.argv[1]).write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    simulate(plant, used, 1, reference=None)
    print(plant.inputs, used.estimator.bias)
