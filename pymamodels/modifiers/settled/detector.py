"""Tell from the data whether a plant has come to rest, and where."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymamodels.checks import Array, count, not_negative, positive
from pymamodels.errors import InputError
from pymamodels.stages.sampled import SampledModel

_SHORTEST_WINDOW = 6
_STANDARD_ERRORS = 3.0
_SCATTER = 2.0
_RARE_ERROR = 5e-3  # Of an output's scale: a few readings do not show their own noise.
_CLEAR = 10.0  # A change of so many standard deviations of the noise shows the plant's pace.
_PATIENCE = 8  # In settling times. A loop that never rests is then taken as it is.
# A decay that passes the test has a time constant of under half the time since the step.
_TIME_CONSTANTS = np.geomspace(0.06, 0.5, 30)[:, None]
_UNSEEN = 0.1  # So much of a transient may be in modes that are too slow to show in the window.
_NOISE_RANGE = 4.0  # In standard deviations: the range that noise alone covers.


@dataclass(frozen=True)
class Rest:
    """Where the signals end up, the standard errors of that, and their rise over the window."""

    values: Array
    errors: Array
    rises: Array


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
        remaining: Above 0, the tolerance grows by this share of the change since the last rest,
            and the signals' decay is followed to its end. The window is then the later half of
            that time, and the plant's own pace takes the place of `window` and `wait`.
    """

    remembered = ("_rows", "_seen", "_pace", "_noise")

    def __init__(
        self,
        window: int | None = None,
        *,
        tolerance: float = 1e-3,
        wait: int | None = None,
        remaining: float = 0.0,
    ) -> None:
        self.window = None if window is None else count("window", window, least=_SHORTEST_WINDOW)
        self.tolerance = positive("tolerance", tolerance)
        self.wait = None if wait is None else count("wait", wait, least=0)
        self.remaining = not_negative("remaining", remaining)
        if self.remaining >= 0.5:
            raise InputError(f"remaining: with {remaining!r} a ramp is at rest. Pass below 0.5.")
        self._rows: list[Array] = []
        self._seen, self._pace = 0, 0.0
        self._noise: Array | None = None

    def attach(self, model: SampledModel) -> Self:
        """A copy of this detector that is ready to run on `model`."""
        attached, settling = copy.copy(self), model.scales.settling_samples
        attached._length = self.window or max(settling // 2, 10)
        attached._ignored = settling // 2 if self.wait is None else self.wait
        # A total never rests, and against an infinite size it never moves.
        sizes = np.where(model.running_outputs, np.inf, model.scales.outputs)
        attached._sizes = np.concatenate([sizes, model.process.input_ranges])
        attached._outputs, attached._rows = len(model.scales.outputs), []
        valued = model.process.equations.valued_outputs() if self.remaining else None
        attached._needed = np.ones(len(attached._sizes), bool)
        attached._needed[: attached._outputs] = ~model.running_outputs if valued is None else valued
        attached._pace = max(0.8 * settling, 2.0 * _SHORTEST_WINDOW)
        attached._longest = _PATIENCE * attached._pace
        return attached

    _length: int
    _ignored: int
    _sizes: Array
    _needed: Array
    _outputs: int
    _longest: float

    def update(self, signals: Array) -> Array | None:
        """Take one sample's outputs and then inputs, with NaN for a missing reading.

        Returns where they are once they are at rest, and then starts to wait again.
        """
        rest = self.watch(signals)
        return None if rest is None else rest.values

    def watch(self, signals: Array) -> Rest | None:
        """As `update`. Further signals may follow the inputs; they are evaluated and not tested."""
        self._seen += 1
        if self.remaining:
            self._rows = [*self._rows, signals][-int(self._longest) :]
            length, is_due = len(self._rows) // 2, len(self._rows) >= 2 * _SHORTEST_WINDOW - 2
        else:
            self._rows = [*self._rows, signals][-self._length :]
            length, is_due = self._length, self._seen >= self._ignored + self._length
        if not is_due:
            return None
        series = np.array(self._rows).T
        window = series[:, -length:]
        counts = np.isfinite(window).sum(axis=1)
        is_sparse = counts < max(length // 2, _SHORTEST_WINDOW - 2)
        # A rare reading, as from a laboratory, is waited for and not tested.
        is_overdue = bool(self.remaining) and self._seen >= self._longest
        if is_sparse[: self._outputs].all() and not counts[: self._outputs].any():
            return None
        if not is_overdue and not counts[: len(self._sizes)][self._needed].all():
            return None
        means = np.nansum(window, axis=1) / np.where(counts, counts, np.nan)
        series = np.where(is_sparse[:, None], 0.0, series)
        window = series[:, -length:]
        rises, scatter, noise, leverage = np.array([_line(each) for each in window]).T
        if self._noise is not None and len(self._noise) == len(noise):
            # Smooth transients inflate an estimate, so a much smaller one replaces the old at once.
            noise = np.sqrt(0.7 * np.minimum(self._noise, 5 * noise) ** 2 + 0.3 * noise**2)
        changes = np.nanmax(series, axis=1) - np.nanmin(series, axis=1)
        tested = np.array([np.abs(rises), scatter, noise, leverage * noise, changes])
        if not self._is_at_rest(*tested[:, : len(self._sizes)] / self._sizes):
            return None
        values, errors = means, noise / np.sqrt(np.maximum(counts, 1))
        if self.remaining:
            self._noise = noise
            values, errors = np.array(list(map(_end_of, window, noise, changes))).T
            errors = np.hypot(errors, _hidden_tail(changes, noise))
        sizes = np.resize(self._sizes, len(values))  # Residuals follow in the outputs' order.
        values = np.where(is_sparse, means, values)
        errors = np.where(is_sparse, _RARE_ERROR * sizes, errors)
        self._rows, self._seen = [], 0
        return Rest(values, errors, rises)

    def _is_at_rest(
        self, rises: Array, scatter: Array, noise: Array, errors: Array, changes: Array
    ) -> bool:
        # A signal that the step hardly moves is judged by a third of the step itself.
        step = changes[self._outputs :].max()
        allowed = self.tolerance + self.remaining * np.maximum(changes, step / 3)
        is_level = (rises <= allowed + _STANDARD_ERRORS * errors).all()
        is_quiet = bool(is_level and (scatter <= allowed + _SCATTER * noise).all())
        if not self.remaining or self._seen >= self._longest:
            return is_quiet or bool(self.remaining)
        # Noise hides the tail of a small step, so it waits as long as the large ones have needed.
        clear = (changes > _CLEAR * noise + self.tolerance)[: self._outputs]
        is_sure = clear.any() and (rises + errors <= allowed)[: self._outputs][clear].all()
        if is_quiet and is_sure:
            self._pace = (self._pace + self._seen) / 2
        return is_quiet and bool(is_sure or self._seen >= self._pace)


def _line(series: Array) -> tuple[float, float, float, float]:
    """A fitted line's rise, the scatter around it, the noise, and the rise's error per noise."""
    times = np.flatnonzero(np.isfinite(series)) / (len(series) - 1)
    values = series[np.isfinite(series)]
    times, values = times - times.mean(), values - values.mean()
    noise = np.sqrt(np.mean(np.diff(values, 2) ** 2) / 6)
    rise = times @ values / (times @ times)
    return rise, float(np.std(values - rise * times)), noise, 1 / np.sqrt(times @ times)


def _hidden_tail(changes: Array, noise: Array) -> Array:
    """The part of a transient that may be still to come, as far as noise could hide it."""
    band = _NOISE_RANGE * noise
    return np.minimum(_UNSEEN * np.sqrt(np.maximum(changes**2 - band**2, 0.0)), band)


def _end_of(window: Array, noise: float, change: float) -> tuple[float, float]:
    """Where an exponential decay through the window ends, and the standard error of that.

    Its size is a priori about that of the whole change, and its time constants are averaged by
    likelihood. Where noise hides the decay, this is the window's mean.
    """
    times = (np.flatnonzero(np.isfinite(window)) + len(window)) / (2 * len(window))
    values = window[np.isfinite(window)]
    if not np.ptp(values):
        return float(values[0]), noise
    decays = 2 * change * np.exp(-times / _TIME_CONSTANTS)
    tails, variance = decays.mean(axis=1), noise**2 + (1e-3 * np.ptp(values)) ** 2
    decays -= tails[:, None]
    precisions = 1 + (decays**2).sum(axis=1) / variance
    sizes = decays @ (values - values.mean()) / variance / precisions
    scores = (sizes**2 * precisions - np.log(precisions)) / 2
    weights = np.exp(scores - np.logaddexp.reduce(scores))
    to_come = weights @ (sizes * tails)
    doubt = weights @ ((sizes * tails - to_come) ** 2 + tails**2 / precisions)
    # No plant decays by a single exponential, so a share of what is to come is in doubt as well.
    return values.mean() - to_come, np.sqrt(variance / len(values) + doubt + (to_come / 5) ** 2)
