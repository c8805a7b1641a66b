"""The ways in which a plant may respond, and what the drivers' history means under each."""

import math

import numpy as np
from numpy.polynomial.polynomial import polymul, polypow

from pymamodels.checks import Array
from pymamodels.mismatch import defaults

DEAD_TIMES, LAGS = np.array(defaults.RESPONSES).T
_LAGS_IN_SERIES = defaults.LAGUERRE_ORDERS
# Laguerre's filters (1 - G)(2G - 1)ᵏ of a lag G, as sums of its powers. Each vanishes at rest.
_LAGUERRE = np.array(
    [
        np.pad(polymul([1, -1], polypow([-1, 2], order)), (0, _LAGS_IN_SERIES - order - 1))
        for order in range(_LAGS_IN_SERIES)
    ]
).T

# The columns of a row of regressors. The lagged drivers follow, and then their transient terms.
MODEL, START, OUTPUT_DYNAMICS, DRIVERS = 0, slice(1, 5), slice(5, 11), 11


def columns(drivers: int) -> int:
    return DRIVERS + (1 + _LAGS_IN_SERIES) * drivers


def at_rest(drivers: Array, model_outputs: Array) -> Array:
    """The regressors of a plant that rests at each row of `drivers`."""
    rows = np.zeros((len(drivers), columns(drivers.shape[1])))
    rows[:, MODEL], rows[:, DRIVERS : DRIVERS + drivers.shape[1]] = model_outputs, drivers
    return rows


class Responses:
    """Passes the drivers and the model's outputs through each dead time and lag.

    Args:
        drivers: The number of inputs and measured disturbances.
        outputs: Their number.
        time_constant: The model's slowest, in samples.
        oldest: The largest age of a reading, in samples.
    """

    remembered = ("samples", "_past", "_series")

    def __init__(self, drivers: int, outputs: int, time_constant: float, oldest: int) -> None:
        self._drivers, self._outputs = drivers, outputs
        self._lags = time_constant * LAGS
        self._gains = -np.expm1(-1 / self._lags)[:, None]
        self._start_rates = np.tile(defaults.START_RATES, (len(LAGS), 1)) / time_constant
        self._dead_times = np.rint(time_constant * DEAD_TIMES).astype(int)
        signals = drivers + 2 * outputs
        self.samples = 0
        self._past: Array = np.zeros((math.ceil(time_constant * DEAD_TIMES.max()) + 1, signals))
        self._series: Array = np.zeros((oldest + 1, len(LAGS), signals, 1 + _LAGS_IN_SERIES))

    def advance(self, drivers: Array, outputs: Array, outputs_at_rest: Array) -> None:
        """Take in a sample's drivers, and the model's outputs at its end and at rest."""
        self.samples += 1
        signals = np.concatenate([drivers, outputs, outputs_at_rest])
        self._past = np.vstack([signals, self._past[:-1]])
        series = self._series[0].copy()
        series[..., 0] = self._past[self._dead_times]
        for place in range(_LAGS_IN_SERIES):
            series[..., place + 1] += self._gains * (series[..., place] - series[..., place + 1])
        self._series = np.concatenate([series[None], self._series[:-1]])

    def regressors(self, output: int, age: int) -> Array:
        """A row for each hypothesis, as it stood `age` samples ago."""
        series, samples = self._series[age], max(self.samples - age, 0)
        drivers, moving = series[:, : self._drivers], series[:, self._drivers + output]
        resting, model = series[:, self._drivers + self._outputs + output], moving[0, 0]
        elapsed = samples / self._lags
        # A difference across a lag vanishes at rest.
        return np.column_stack(
            [
                np.full(len(series), model),
                np.exp(-elapsed),
                elapsed * np.exp(-elapsed),
                np.exp(-samples * self._start_rates),
                resting[:, 1] - model,
                resting[:, 1:4] - resting[:, :3],
                moving[:, :2] - model,
                drivers[..., 1],
                (drivers @ _LAGUERRE).transpose(0, 2, 1).reshape(len(series), -1),
            ]
        )
