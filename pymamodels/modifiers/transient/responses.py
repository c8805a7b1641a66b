"""The ways in which a plant may respond, and what the inputs' history means under each."""

import math

import numpy as np

from pymamodels.checks import Array

# Each pair is one hypothesis: a dead time and a lag, in the model's slowest time constant.
DEAD_TIMES, LAGS = np.array(
    [(0, lag) for lag in (0.1, 0.3, 0.6, 1.0, 1.8, 3.2)]
    + [(dead, lag) for dead in (0.5, 1.0, 2.0) for lag in (0.4, 1.2)]
    + [(1.5, 3.0), (3.2, 1.2)]
).T
_LAGS_IN_SERIES = 3

# The columns of `Responses.regressors`. The lagged inputs follow, and then their passing terms.
MODEL, START, OUTPUT_DYNAMICS, INPUTS = 0, slice(1, 3), slice(3, 9), 9


def columns(inputs: int) -> int:
    return INPUTS + (1 + _LAGS_IN_SERIES) * inputs


def at_rest(inputs: Array, model_outputs: Array) -> Array:
    """The regressors of a plant that rests at each row of `inputs`."""
    rows = np.zeros((len(inputs), columns(inputs.shape[1])))
    rows[:, MODEL], rows[:, INPUTS : INPUTS + inputs.shape[1]] = model_outputs, inputs
    return rows


class Responses:
    """Passes the inputs and the model's outputs through each dead time and lag.

    Args:
        inputs: Their number.
        outputs: Their number.
        time_constant: The model's slowest, in samples.
        oldest: The largest age of a reading, in samples.
    """

    remembered = ("samples", "_past", "_series")

    def __init__(self, inputs: int, outputs: int, time_constant: float, oldest: int) -> None:
        self._inputs, self._outputs = inputs, outputs
        self._lags = time_constant * LAGS
        self._dead_times = np.rint(time_constant * DEAD_TIMES).astype(int)
        signals = inputs + 2 * outputs
        self.samples = 0
        self._past: Array = np.zeros((math.ceil(time_constant * DEAD_TIMES.max()) + 1, signals))
        self._series: Array = np.zeros((oldest + 1, len(LAGS), signals, 1 + _LAGS_IN_SERIES))

    def advance(self, inputs: Array, outputs: Array, outputs_at_rest: Array) -> None:
        """Take in a sample's inputs, and the model's outputs at its end and at rest."""
        self.samples += 1
        signals = np.concatenate([inputs, outputs, outputs_at_rest])
        self._past = np.vstack([signals, self._past[:-1]])
        series, gains = self._series[0].copy(), -np.expm1(-1 / self._lags)[:, None]
        series[..., 0] = self._past[self._dead_times]
        for place in range(_LAGS_IN_SERIES):
            series[..., place + 1] += gains * (series[..., place] - series[..., place + 1])
        self._series = np.concatenate([series[None], self._series[:-1]])

    def regressors(self, output: int, age: int) -> Array:
        """A row for each hypothesis, as it stood `age` samples ago."""
        series = self._series[age]
        inputs, moving = series[:, : self._inputs], series[:, self._inputs + output]
        resting, model = series[:, self._inputs + self._outputs + output], moving[0, 0]
        elapsed = max(self.samples - age, 0) / self._lags
        # A difference across a lag vanishes at rest.
        return np.column_stack(
            [
                np.full(len(series), model),
                np.exp(-elapsed),
                elapsed * np.exp(-elapsed),
                resting[:, 1] - model,
                np.diff(resting),
                moving[:, :2] - model,
                inputs[..., 1],
                np.diff(inputs).reshape(len(series), -1),
            ]
        )
