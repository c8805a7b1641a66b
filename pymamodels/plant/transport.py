"""The true dead times of a simulated plant."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pymamodels.checks import Array
from pymamodels.modeling.process import Process
from pymamodels.stages.numeric import Conditions

_DIGITS = 9  # A delay of whole samples must not seem to have a remainder.


class Transport:
    """Remembers past inputs, disturbances and outputs. Before the start they were constant."""

    remembered = ("_drivers", "_outputs")

    def __init__(self, process: Process, sample_time: float) -> None:
        sample = 1.0 if process.kind == "discrete" else sample_time
        groups = process.input_names + process.disturbance_names, process.output_names
        self._driver_ages, self._output_ages = (
            np.round([process.delays.get(name, 0) / sample for name in names], _DIGITS)
            for names in groups
        )
        self._drivers: deque[Array] = deque(maxlen=math.ceil(self._driver_ages.max()))
        self._outputs: deque[Array] = deque(maxlen=math.ceil(self._output_ages.max()))

    def pieces(self, given: Conditions) -> Iterator[tuple[float, Conditions]]:
        """The shares of the coming sample, each with what the plant feels during it."""
        for start, end in pairwise(sorted({0.0, 1.0, *(self._driver_ages % 1).tolist()})):
            yield end - start, self.felt(given, (start + end) / 2)

    def felt(self, given: Conditions, share: float = 1e-6) -> Conditions:
        """What reaches the plant when this share of the coming sample has passed."""
        if not self._drivers:
            return given
        rows = [np.append(given.inputs, given.disturbances), *self._drivers]
        ages = np.ceil(self._driver_ages - share).astype(int).clip(0, len(rows) - 1)
        values = np.array(rows)[ages, np.arange(len(ages))]
        inputs, disturbances = np.split(values, [len(given.inputs)])
        return replace(given, inputs=inputs, disturbances=disturbances)

    def advance(self, given: Conditions, outputs: Array) -> Array:
        """Take in a sample's drivers and last outputs. Returns the outputs that are read now."""
        self._drivers.appendleft(np.append(given.inputs, given.disturbances))
        columns = np.array([outputs, *self._outputs]).T
        self._outputs.appendleft(outputs)
        pairs = zip(self._output_ages, columns, strict=True)
        return np.array([np.interp(age, np.arange(len(past)), past) for age, past in pairs])
