"""What is known of one output's error at rest, whatever the plant's dead time and lag may be."""

import numpy as np

from pymamodels.checks import Array
from pymamodels.mismatch import defaults
from pymamodels.mismatch.fit import FIRST_ALLOWANCE, USUAL_SIZES, Fit, Sizing
from pymamodels.mismatch.records import Records, Rows
from pymamodels.mismatch.responses import DEAD_TIMES, LAGS, columns

_LOG_PRIOR = np.log(defaults.ODDS_OF_DEAD_TIME) * (DEAD_TIMES > 0)
_LOG_PRIOR -= (np.log(LAGS) / defaults.LAG_LATITUDE) ** 2 / 2


class Posterior:
    """Learns one output's error. All quantities are scaled as in `defaults`.

    Args:
        drivers: The number of inputs and measured disturbances.
        is_at_rest: Whether all rows are settled points, for which one hypothesis is enough.
        noise: The standard deviation of a reading, or NaN if it is to be estimated.

    Attributes:
        variances: Of the error's parts, under each hypothesis.
        allowances: The factors on the variances of δ's shape and of the noise that allow for the
            doubt about them.
        evidence: The logarithm of each hypothesis's probability, over that of the best.
        innovation: That of the newest reading, in standard deviations.
    """

    remembered = (
        "records",
        "variances",
        "allowances",
        "evidence",
        "level",
        "_review_at",
        "_reviews",
        "_at_once",
    )

    def __init__(self, drivers: int, is_at_rest: bool, noise: float = np.nan) -> None:
        self._log_prior = np.zeros(1) if is_at_rest else _LOG_PRIOR
        count, most = len(self._log_prior), defaults.ROWS + defaults.ROWS_PER_DRIVER * drivers
        self.records = Records((count, columns(drivers)), most)
        self._noise, self.variances = noise, np.tile(USUAL_SIZES**2, (count, 1))
        self.allowances, self.evidence = (
            np.full((count, 2), FIRST_ALLOWANCE),
            self._log_prior.copy(),
        )
        self.level, self.innovation = 0.0, 0.0
        self._review_at, self._reviews, self._at_once = -np.inf, 0, 0
        self._fits: dict[int, Fit] = {}
        self._fitted_to = self.records.errors

    @property
    def response_time(self) -> float:
        """The error's dead time and lag together."""
        return float(np.exp(np.average(np.log(DEAD_TIMES + LAGS), weights=np.exp(self.evidence))))

    @property
    def passing(self) -> float:
        """The variance of the error that a move of a whole range causes for a while."""
        sizes = dict(zip(defaults.PARTS, self.variances[self.evidence.argmax()], strict=True))
        return float(sizes["input dynamics"] + sizes["misfit in motion"])

    def add(self, regressors: Array, error: float, time: float, doubt: float = 0.0) -> None:
        """Take in one reading, with a row of regressors for each hypothesis."""
        records, best = self.records, int(self.evidence.argmax())
        self._forget_stale_fits()
        self.level = self.level if len(records) else error
        records.add(regressors, error - self.level, time, doubt)
        self._fitted_to = records.errors
        self.innovation, is_due = self._fit(best).innovation, time >= self._review_at
        is_odd = abs(self.innovation) > defaults.SUDDEN or records.spikes[-2:].any()
        has_changed = (is_odd or is_due) and self._fit(best).mark_sudden_changes()
        if is_due:
            self._review()
            self._review_at = time + min(defaults.REVIEW_GROWTH * time, defaults.LONGEST_REVIEW)
        if records.thin() or has_changed or is_due:
            self._fits, self._fitted_to, self._at_once = {}, records.errors, len(records)

    def at_rest(self, regressors: Array, time: float, joint: int) -> tuple[Array, Array]:
        """The mean of δ + w for each row at this time, and the covariance of the first `joint`."""
        self._forget_stale_fits()
        ones = np.ones(len(regressors))
        asked = Rows(regressors, time * ones, 0 * ones, self.records.jumps.sum() * ones)
        likely = np.argsort(-self.evidence)[: defaults.MOST_AVERAGED]
        odds = np.exp(self.evidence[likely] - self.evidence.max())
        likely, odds = likely[odds > defaults.NEGLIGIBLE], odds[odds > defaults.NEGLIGIBLE]
        answers, shares = (
            [self._fit(h).predict(asked, joint) for h in likely.tolist()],
            odds / odds.sum(),
        )
        means = np.array([mean for mean, _ in answers])
        apart = (means - shares @ means)[:, :joint]
        within = sum(share * own for share, (_, own) in zip(shares, answers, strict=True))
        return self.level + shares @ means, within + apart.T * shares @ apart

    def _forget_stale_fits(self) -> None:
        """A checkpoint brings other records."""
        if self._fitted_to is not self.records.errors:
            self._fits, self._fitted_to = {}, self.records.errors

    def _fit(self, hypothesis: int) -> Fit:
        if hypothesis not in self._fits:
            variances, (of_shape, of_noise) = (
                self.variances[hypothesis].copy(),
                self.allowances[hypothesis],
            )
            variances[: len(defaults.SHAPE)] *= of_shape
            variances[-1] *= of_noise
            variances = self._with_known_noise(variances)
            # That the model has one input right says nothing of an input that has never moved.
            variances[0] = max(variances[0], defaults.LEAST_SLOPES**2)
            self._fits[hypothesis] = Fit(self.records, hypothesis, variances, self._at_once)
        self._fits[hypothesis].catch_up()
        return self._fits[hypothesis]

    def _with_known_noise(self, variances: Array) -> Array:
        return np.append(variances[:-1], variances[-1] if np.isnan(self._noise) else self._noise**2)

    def _review(self) -> None:
        """Weigh the hypotheses again, each with the sizes that suit it. The hopeless take turns."""
        self._reviews += 1
        is_chosen = self.evidence > defaults.IN_THE_RUNNING
        is_chosen[self._reviews % len(is_chosen)] = True
        for hypothesis in np.flatnonzero(is_chosen).tolist():
            first = self._with_known_noise(self.variances[hypothesis]) + 1e-30
            is_noise_known = not np.isnan(self._noise)
            found = Sizing(self.records, hypothesis, first, is_noise_known)
            if found.other_start is not None:
                other = Sizing(self.records, hypothesis, found.other_start, is_noise_known)
                found = other if other.evidence > found.evidence else found
            self.variances[hypothesis] = found.variances
            self.allowances[hypothesis] = found.allowances
            self.evidence[hypothesis] = self._log_prior[hypothesis] + found.evidence
        self.evidence[is_chosen] -= self.evidence[is_chosen].max()
