"""TMA's regression on the outputs' residuals, with its gain read at rest."""

from dataclasses import dataclass

import numpy as np

from pymamodels.checks import Array
from pymamodels.estimation.estimator import Reading
from pymamodels.modifiers.transient.taylor import NORDSIECK, nlms_step
from pymamodels.stages.sampled import SampledModel

# At η = 1 equation 10 never comes to rest, and its gain is infinite.
_LARGEST_TIME_COEFFICIENT = 0.95


@dataclass(eq=False)
class ResidualFit:
    """Equation 10 for each output's residual r, the reading minus the open-loop model's value.

        Δr_k = Σ_j θ_j Δu_{k-d-j} + η (11 r_{k-1} - 18 r_{k-2} + 9 r_{k-3} - 2 r_{k-4}) / 6

    Summed over a step response, the trends add up to the whole change of r. So the gain at rest
    is Σ_j θ_j / (1 - η). Inputs count in their ranges and residuals in the outputs' scales, so
    that the units do not decide which coefficients learn. The settings are those of `TMA`.

    Attributes:
        ages: The age of each output's readings, in samples.
        coefficients: For each output, the θ_j from the newest move to the oldest, and then η.
    """

    remembered = (
        "coefficients",
        "_states",
        "_inputs",
        "_modeled",
        "_residuals",
        "_since_reading",
        "_unread",
        "_equations",
        "_next_step",
    )
    learned_under = ("input_delay", "moves", "time_term")

    model: SampledModel
    ages: list[int]
    step_size: float
    regularization: float
    time_term: bool
    input_delay: int
    moves: int
    initial_time_coefficient: float

    def __post_init__(self) -> None:
        process = self.model.process
        outputs, inputs = len(process.output_names), len(process.input_names)
        self.coefficients = np.zeros((outputs, self.moves * inputs + 1))
        self.coefficients[:, -1] = self.time_term * self.initial_time_coefficient
        self._states: Array | None = None
        self._next_step = 0
        # The records have the newest sample first.
        self._inputs = np.zeros((max(self.ages) + self.input_delay + self.moves, inputs))
        self._modeled = np.zeros((max(self.ages) + 1, outputs))
        self._residuals = np.full((len(NORDSIECK), outputs), np.nan)
        self._since_reading = np.zeros_like(self.coefficients)
        self._unread = np.zeros(outputs)
        self._equations: list[tuple[Array, Array]] = []

    def wave(self, step: int) -> Array:
        """The sign of each input's dither.

        The inputs switch in turn, each when the last switch has passed through the regressor, so
        that their effects can be told apart.
        """
        inputs = len(self.model.process.input_names)
        return np.asarray((-1.0) ** ((step // (self.moves + 1) + np.arange(inputs)) // inputs))

    def update(self, reading: Reading) -> None:
        """Take in one sample.

        Equation 10 predicts a missing residual. The next reading then fits the sum of the
        equations since the last one, so an output that is seldom read is learned too.
        """
        residuals = self._measure(reading)
        is_read, is_first = ~np.isnan(residuals), np.isnan(self._residuals[0])
        past = np.where(is_first, np.nan_to_num(residuals), self._residuals)
        moves = -np.diff(self._inputs, axis=0)[self.input_delay - 1 :]
        felt = [moves[age : age + self.moves].ravel() for age in self.ages]
        regressors = np.column_stack([felt, self.time_term * (NORDSIECK @ past)])
        regressors[is_first] = 0.0
        predicted = past[0] + (regressors * self.coefficients).sum(axis=1)
        errors = np.where(is_read, residuals - predicted, 0.0)
        # The error grew evenly since the last reading, and the trends on the way share in it.
        shares = 1 - np.arange(1, len(past) + 1)[:, None] / (self._unread + 1)
        corrections = shares.clip(0) * errors
        trends = self.time_term * (np.cumsum(NORDSIECK) @ corrections)
        regressors[:, -1] += trends
        self._since_reading += regressors
        self._fit(
            self._since_reading * is_read[:, None], errors - trends * self.coefficients[:, -1]
        )
        self._since_reading[is_read] = 0.0
        self._residuals = np.vstack([predicted + errors, (past + corrections)[:-1]])
        self._residuals[:, is_first & ~is_read] = np.nan
        self._unread = np.where(is_read, 0, self._unread + 1)

    def gains(self) -> Array:
        """The residuals' gradients at rest, in the process's own units."""
        ranges, scales = self.model.process.input_ranges, self.model.scales.outputs
        sums = self.coefficients[:, :-1].reshape(len(scales), self.moves, -1).sum(axis=1)
        return np.asarray(sums / (1 - self.coefficients[:, -1:]) * scales[:, None] / ranges)

    def _fit(self, regressors: Array, errors: Array) -> None:
        """Equation 12 for each sample of the dither's last round, from the oldest to this one.

        On the newest sample alone it learns more slowly than the optimizer moves the plant.
        """
        coefficients = self.coefficients
        newest = regressors, errors + (regressors * coefficients).sum(axis=1)
        one_round = (self.moves + 1) * len(self.model.process.input_names)
        self._equations = [*self._equations, newest][-one_round:]
        for rows, changes in self._equations:
            misfits = changes - (rows * coefficients).sum(axis=1)
            coefficients += nlms_step(rows, misfits, self.step_size, self.regularization)
        coefficients[:, -1] = coefficients[:, -1].clip(0, _LARGEST_TIME_COEFFICIENT)

    def _measure(self, reading: Reading) -> Array:
        """Bring the model and the records up to this reading, and give the scaled residuals."""
        model, inputs = self.model, reading.inputs / self.model.process.input_ranges
        conditions = model.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
        missed = reading.step - self._next_step
        if self._states is None:
            now = model.observe(model.initial_states(conditions), conditions)
        else:
            now = model.advance(self._states, conditions)
            # The plant went on through an outage, however long, but only until it was at rest.
            for _ in range(min(missed, 2 * model.scales.settling_samples)):
                now = model.advance(now.states, conditions)
        if missed or self._states is None:
            self._inputs[:], self._modeled[:] = inputs, now.outputs
            self._residuals[:], self._since_reading[:] = np.nan, 0.0
        self._states, self._next_step = now.states, reading.step + 1
        self._inputs = np.vstack([inputs, self._inputs[:-1]])
        self._modeled = np.vstack([now.outputs, self._modeled[:-1]])
        residuals = reading.outputs - self._modeled[self.ages, range(len(self.ages))]
        # A total never rests, so it has no gain.
        return np.where(model.running_outputs, np.nan, residuals / model.scales.outputs)
