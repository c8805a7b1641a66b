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


class Transport:
    """Remembers past inputs, disturbances and outputs. Before the start they were constant."""

    remembered = ("_drivers", "_outputs")

    def __init__(self, process: Process, sample_time: float) -> None:
        samples = process.delays_in_samples(sample_time)
        groups = process.input_names + process.disturbance_names, process.output_names
        self._driver_ages, self._output_ages = (
            np.array([samples.get(name, 0.0) for name in names]) for names in groups
        )
        self._read_at = 1 - self._output_ages % 1
        self._drivers: deque[Array] = deque(maxlen=math.ceil(self._driver_ages.max()))
        self._outputs: deque[Array] = deque(maxlen=math.ceil(self._output_ages.max()))

    def pieces(self, given: Conditions) -> Iterator[tuple[float, Conditions, Array]]:
        """The shares of the coming sample, each with what the plant feels during it, and with the
        outputs whose later readings are taken at its end.
        """
        edges = np.round([0.0, 1.0, *self._driver_ages % 1, *self._read_at], 9)
        for start, end in pairwise(np.unique(edges).tolist()):
            yield end - start, self.felt(given, (start + end) / 2), np.isclose(self._read_at, end)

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
        """Take in a sample's drivers, and the outputs that were taken in it. Returns those that are
        read now.
        """
        self._drivers.appendleft(np.append(given.inputs, given.disturbances))
        rows = np.array([outputs, *self._outputs])
        self._outputs.appendleft(outputs)
        ages = self._output_ages.astype(int).clip(0, len(rows) - 1)
        return np.asarray(rows[ages, np.arange(len(ages))])
