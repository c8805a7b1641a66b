"""What is known of one output's error at rest, whatever the plant's dead time and lag may be."""

import numpy as np

from pymamodels.checks import Array
from pymamodels.modifiers.transient.fit import SUDDEN, USUAL_SIZES, Fit
from pymamodels.modifiers.transient.records import Records
from pymamodels.modifiers.transient.responses import DEAD_TIMES, INPUTS, LAGS, at_rest, columns

# A plant is likely to be about as fast as its model, and to have no dead time that it lacks.
_LOG_PRIOR = -0.25 * np.log(LAGS) ** 2 - 1.5 * (DEAD_TIMES > 0)
# Each of these trades accuracy for time.
_ROWS, _ROWS_PER_INPUT = 50, 8
_NEGLIGIBLE, _MOST_AVERAGED = 0.1, 3
_RESIZINGS, _WORTH_RESIZING, _IN_THE_RUNNING = 4, 0.5, -8.0
# Hypotheses are weighed again when the run has grown by this share, or by these time constants.
_REVIEW_GROWTH, _LONGEST_REVIEW = 0.12, 6.0
# In input ranges: the step of a gradient, and how far experience with a place carries.
_STEP, _NEARBY = 0.005, 0.4


class Mismatch:
    """Learns the steady-state error of an output, its gradient, and how well both are known.

    Quantities are deviations from the start in units of their scales, and times are in the
    model's slowest time constant.

    Attributes:
        variances: Of the error's parts, under each hypothesis.
        evidence: The logarithm of each hypothesis's probability, over that of the best.
    """

    remembered = ("records", "variances", "evidence", "_review_at", "_reviews")

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        self.records = Records((len(LAGS), columns(inputs)), _ROWS + _ROWS_PER_INPUT * inputs)
        self.variances: Array = np.tile(USUAL_SIZES**2, (len(LAGS), 1))
        self.evidence: Array = _LOG_PRIOR.copy()
        self._review_at, self._reviews = 0.0, 0
        self._fits: dict[int, Fit] = {}
        self._fitted_to = self.records.errors

    @property
    def noise(self) -> float:
        """The standard deviation of a reading."""
        return self._best().noise

    @property
    def response_time(self) -> float:
        """The dead time and the lag together."""
        return float(np.exp(np.average(np.log(DEAD_TIMES + LAGS), weights=np.exp(self.evidence))))

    def add(self, regressors: Array, error: float, time: float) -> None:
        """Take in one reading, with its `Responses.regressors`."""
        self.records.add(regressors, error, time)
        is_due = time >= self._review_at
        is_odd = is_due or abs(self._best().surprise) > SUDDEN or self.records.spikes[-4:].any()
        if is_odd and self._best().mark_sudden_changes():
            self._fits = {}
        if is_due:
            self._review()
            self._review_at = time + min(_REVIEW_GROWTH * time, _LONGEST_REVIEW)

    def at_rest(self, inputs: Array, model: Array, time: float) -> tuple[Array, Array]:
        """The error at rest and its gradient, as one vector for each row of `inputs`, and the
        covariance of the first. `model` holds the model's steady output and gradient likewise.
        """
        count = self._inputs
        steps = _STEP * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        differences = steps.T / (2 * _STEP**2)
        rule = np.vstack([np.eye(1, len(steps)), differences])
        places = (inputs[:, None] + steps).reshape(-1, count)
        rows = at_rest(places, (model[:, :1] + model[:, 1:] @ steps.T).ravel())
        likely = np.argsort(-self.evidence)[:_MOST_AVERAGED]
        likely = likely[np.exp(self.evidence[likely]) > _NEGLIGIBLE]
        shares = np.exp(self.evidence[likely]) / np.exp(self.evidence[likely]).sum()
        answers = [self._fit(each).predict(rows, time) for each in likely.tolist()]
        means, first = np.array([mean for mean, _ in answers]), slice(len(steps))
        apart = (means - shares @ means)[:, first]
        covariance = apart.T * shares @ apart
        for share, (_, own) in zip(shares, answers, strict=True):
            covariance += share * own[first, first]
        return (shares @ means).reshape(len(inputs), -1) @ rule.T, rule @ covariance @ rule.T

    def experience(self, inputs: Array) -> float:
        """The readings near `inputs` since the plant last jumped."""
        records = self.records
        since = max(np.flatnonzero(records.jumps), default=0)
        apart = records.regressors[since:, 0, INPUTS : INPUTS + self._inputs] - inputs
        return float(records.counts[since:] @ np.exp((apart**2).sum(axis=1) / (-2 * _NEARBY**2)))

    def _best(self) -> Fit:
        return self._fit(int(self.evidence.argmax()))

    def _fit(self, hypothesis: int) -> Fit:
        if self._fitted_to is not self.records.errors:
            self._fits, self._fitted_to = {}, self.records.errors
        if hypothesis not in self._fits:
            variances = self.variances[hypothesis].copy()
            self._fits[hypothesis] = Fit(self.records, hypothesis, self._inputs, variances)
        return self._fits[hypothesis]

    def _review(self) -> None:
        """Weigh the hypotheses again, each with the sizes that suit it. The hopeless take turns."""
        self._reviews += 1
        turns = np.arange(len(LAGS)) % 4 == self._reviews % 4
        chosen = np.flatnonzero(turns | (self.evidence > _IN_THE_RUNNING))
        for hypothesis in chosen.tolist():
            fit = self._fit(hypothesis)
            for _ in range(_RESIZINGS):
                if fit.resize() < _WORTH_RESIZING:
                    break
            self.variances[hypothesis] = fit.variances
            self.evidence[hypothesis] = _LOG_PRIOR[hypothesis] + fit.evidence()
        self.evidence[chosen] -= self.evidence[chosen].max()
