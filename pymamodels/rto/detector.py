"""Tell from the data whether a plant is at rest."""

import copy
from typing import Self

import numpy as np

from pymamodels.checks import Array, count, positive
from pymamodels.stages.sampled import SampledModel

_SHORTEST_WINDOW = 6
_STANDARD_ERRORS = 3.0
_SCATTER = 2.0


class SteadyStateDetector:
    """Calls the plant steady when no output or input drifts or swings by more than noise explains.

    A line is fitted to each signal over the window. Its rise must be within the tolerance plus
    three standard errors, and the scatter around it within the tolerance plus twice the noise.
    The noise is taken from second differences, which a smooth transient hardly reaches.

    Args:
        window: In samples. The default is half the model's settling time, and at least 10.
        tolerance: As a share of each input's range, and of how far each output moves over them.
        wait: The samples after new setpoints that are ignored. The default is half the model's
            settling time. Make it longer than any dead time.
    """

    remembered = ("_rows", "_seen")
    _length: int
    _ignored: int
    _allowed: Array

    def __init__(
        self, window: int | None = None, *, tolerance: float = 1e-3, wait: int | None = None
    ) -> None:
        self.window = None if window is None else count("window", window, least=_SHORTEST_WINDOW)
        self.tolerance = positive("tolerance", tolerance)
        self.wait = None if wait is None else count("wait", wait, least=0)
        self._rows: list[Array] = []
        self._seen = 0

    def attach(self, model: SampledModel) -> Self:
        """A copy of this detector that is ready to run on `model`."""
        attached, half = copy.copy(self), model.scales.settling_samples // 2
        attached._length = self.window or max(half, 10)
        attached._ignored = half if self.wait is None else self.wait
        scales = np.concatenate([model.scales.outputs, model.process.input_ranges])
        attached._allowed = self.tolerance * scales
        attached._rows = []
        return attached

    def update(self, signals: Array) -> Array | None:
        """Take one sample's outputs and then inputs, with NaN for a missing reading.

        Returns their means once they are at rest, and then starts to wait again.
        """
        self._seen += 1
        if self._seen > self._ignored:
            self._rows = [*self._rows, signals][-self._length :]
        if len(self._rows) < self._length:
            return None
        series = np.array(self._rows).T
        if not all(map(_is_at_rest, series, self._allowed)):
            return None
        self._rows, self._seen = [], 0
        return np.asarray(np.nanmean(series, axis=1))


def _is_at_rest(series: Array, allowed: float) -> bool:
    times = np.flatnonzero(np.isfinite(series)) / (len(series) - 1)
    values = series[np.isfinite(series)]
    if len(values) < max(len(series) // 2, _SHORTEST_WINDOW - 2):
        return False
    times, values = times - times.mean(), values - values.mean()
    noise = np.sqrt(np.mean(np.diff(values, 2) ** 2) / 6)
    rise = times @ values / (times @ times)
    return bool(
        abs(rise) <= allowed + _STANDARD_ERRORS * noise / np.sqrt(times @ times)
        and np.std(values - rise * times) <= allowed + _SCATTER * noise
    )
