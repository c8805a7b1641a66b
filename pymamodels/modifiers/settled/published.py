"""The four estimators of Vaccari (2021), with their initialization phase."""

from contextlib import suppress
from typing import Literal, Self

import numpy as np

from pymamodels.checks import Array, check_names, count, fraction, positive
from pymamodels.errors import InputError, SolveError
from pymamodels.modifiers.base import Modifiers
from pymamodels.modifiers.settled.advice import Advice, Preview, Sample
from pymamodels.modifiers.settled.estimator import ModifierEstimator
from pymamodels.stages.sampled import SampledModel


class _EveryPeriod(ModifierEstimator):
    """Takes one point each period: first around the start (45), then wherever the loop goes (50).

    Inputs are scaled to their ranges, or the one with the smallest numbers would never be learned.
    """

    remembered = ("slopes", "_gradients", "_inputs", "_values", "_waited", "_taken", "_forced")

    def __init__(
        self,
        of: Literal["modifiers", "gradients"] = "modifiers",
        *,
        period: int | None = None,
        filter_gain: float = 0.5,
        perturbation: float = 0.05,
        threshold: float = 5e-4,
    ) -> None:
        check_names("of", [of], ["modifiers", "gradients"])
        self.of = of
        self.period = None if period is None else count("period", period)
        self.filter_gain = fraction("filter_gain", filter_gain)
        self.perturbation = fraction("perturbation", perturbation)
        self.threshold = positive("threshold", threshold)
        self.points = 1

    def start(self) -> None:
        process, scales = self.model.process, self.model.scales
        self._period = self.period or scales.settling_samples
        shape = len(process.output_names), len(process.input_names)
        self.slopes: Array = np.zeros(shape)
        self._gradients: Array = np.zeros(shape)
        self._inputs: list[Array] = []
        self._values: list[Array] = []
        self._waited, self._taken = 0, 0
        self._forced: Array | None = None

    def attach_at_rest(self, model: SampledModel) -> Self:
        if self.period not in (None, 1):
            raise InputError(
                "period: here every step is a settled point, so there is nothing to wait for. "
                "Leave it out."
            )
        return super().attach_at_rest(model)

    def update(self, sample: Sample, preview: Preview) -> Advice:
        # A missing reading puts the point off until the next complete one.
        if self._waited >= self._period and np.isfinite(self._values_of(sample)).all():
            self._take(sample, preview)
            self._waited = 0
        self._waited += 1
        return self._advice(sample.target)

    def learn(self, point: Sample, preview: Preview) -> Advice:
        self._take(point, preview)
        return self._advice(point.inputs)

    def learned(self) -> Modifiers | None:
        latest = self._inputs[:1]
        return Modifiers(self.slopes, latest[0] * self.process.input_ranges) if latest else None

    def fit(self, steps: Array, changes: Array) -> Array:
        """New gradients from the differences to earlier points: a column each, the latest first."""
        raise NotImplementedError

    def _advice(self, inputs: Array) -> Advice:
        return Advice(self.slopes, inputs, forced=self._forced, is_probing=self._forced is not None)

    def _values_of(self, sample: Sample) -> Array:
        return sample.residuals if self.of == "modifiers" else sample.outputs

    def _take(self, sample: Sample, preview: Preview) -> None:
        ranges, values = self.process.input_ranges, self._values_of(sample)
        kept = max(self.points, len(ranges))
        self._inputs = [sample.inputs / ranges, *self._inputs[:kept]]
        self._values = [values, *self._values[:kept]]
        self._taken += 1
        if self._taken <= len(ranges):
            self._forced = self._perturbed(self._inputs[-1] * ranges, sample, preview)
            return
        self._forced = None
        steps = (self._inputs[0] - np.array(self._inputs[1:])).T
        changes = (self._values[0] - np.array(self._values[1:])).T
        if self._taken == len(ranges) + 1:
            self._gradients = changes @ np.linalg.pinv(steps)
        elif np.linalg.norm(steps[:, : self.points], 1) >= self.threshold:
            self._gradients = self.fit(steps[:, : self.points], changes[:, : self.points])
        else:
            return
        difference = self._gradients / ranges
        if self.of == "gradients":
            difference = difference - self.model_gradients(sample.target, sample.disturbances)
        self.slopes = self.slopes + self.filter_gain * (difference - self.slopes)

    def _perturbed(self, start: Array, sample: Sample, preview: Preview) -> Array:
        """A step up in the next input, or down if that has more room or keeps the limits better."""
        place, ranges = self._taken - 1, self.process.input_ranges
        step = self.perturbation * ranges * (np.arange(len(start)) == place)
        advice = Advice(self.slopes, sample.inputs, offsets=np.nan_to_num(sample.residuals))

        def drawbacks(inputs: Array) -> tuple[float, float]:
            share = round(abs((inputs - start)[place] / step[place]), 3)
            with suppress(SolveError):
                return -min(share, 1.0), preview.rank(advice, inputs)[0]
            return -min(share, 1.0), np.inf

        options = (preview.allowed(advice, start + each, start) for each in (step, -step))
        return min((each for each in options if each is not None), key=drawbacks, default=start)


class Broyden(_EveryPeriod):
    """Broyden's secant update: Vaccari (2021), equations 30 (eMPC1) and 39 (eMPC3).

    Args:
        of: "modifiers" estimates the difference of the gradients directly; "gradients" estimates
            the plant's and subtracts the model's.
        period: M, the samples between updates. The default is the model's settling time.
        filter_gain: σ, the share of the new modifiers that is taken in each update.
        perturbation: s, the size of the initial steps, as a share of each input's range.
        threshold: ρ_u. A step below this share of the ranges brings no update.
    """

    def fit(self, steps: Array, changes: Array) -> Array:
        surprise = changes - self._gradients @ steps
        return np.asarray(self._gradients + surprise @ steps.T / np.sum(steps**2))


class Regression(_EveryPeriod):
    """Least squares over past points: Vaccari (2021), equations 36 (eMPC2) and 42 (eMPC4).

    Args:
        of, period, filter_gain, perturbation, threshold: As for `Broyden`.
        points: n_s, the number of earlier points. The default is two more than there are inputs.
    """

    def __init__(
        self,
        of: Literal["modifiers", "gradients"] = "modifiers",
        *,
        points: int | None = None,
        period: int | None = None,
        filter_gain: float = 0.5,
        perturbation: float = 0.05,
        threshold: float = 5e-4,
    ) -> None:
        super().__init__(
            of,
            period=period,
            filter_gain=filter_gain,
            perturbation=perturbation,
            threshold=threshold,
        )
        self._points_asked = points

    def start(self) -> None:
        super().start()
        inputs, asked = len(self.model.process.input_names), self._points_asked
        self.points = inputs + 2 if asked is None else count("points", asked, least=inputs)

    def fit(self, steps: Array, changes: Array) -> Array:
        return np.asarray(changes @ np.linalg.pinv(steps))
