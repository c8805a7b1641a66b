"""The bases of the estimators that learn from a plant at rest."""

from copy import deepcopy
from dataclasses import replace
from typing import Self

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import InputError, SolveError
from pymamodels.estimation.echoes import following_gain
from pymamodels.modifiers.base import Learner, Modifiers
from pymamodels.modifiers.settled.advice import Advice, Preview, Sample
from pymamodels.modifiers.settled.detector import Rest, SteadyStateDetector
from pymamodels.stages.sampled import SampledModel

NEAR = 0.02
"""Within this share of the ranges, a place that is no probe need not be held."""

_LONGEST_HOLD = 50  # In samples, unless the model needs longer.
_RETREAT = 0.06  # A target that a limit or an upset drives so far is held where it ends up.
_MISMATCH = 0.2  # A usual error of the model's gradients, relative to their size.


class ModifierEstimator(Learner):
    """The base of estimators that tell for themselves when the plant is at rest.

    Implement `start` and `update`, or derive from `SettledEstimator`, which does the waiting.

    Attributes:
        has_feedback: Whether the controller also acts between the settled points.
        needs_stability: Whether it moves the inputs as if the plant then settled by itself.
    """

    scope = (
        "learns from a plant at rest, so it serves OffsetFreeEMPC, ModifierAdaptation and "
        "TwoLayerRTO"
    )
    remembered: tuple[str, ...] = ("_last_advice",)
    has_feedback, needs_stability = True, True
    _last_advice: Advice | None = None

    def attach(self, model: SampledModel) -> Self:
        """A copy that is ready to follow the plant from sample to sample."""
        model.process.require_input_ranges("gradient estimation")
        if self.needs_stability and not model.scales.is_stable:
            raise InputError(
                f"modifiers: the model is unstable or integrating, and {type(self).__name__} holds "
                "the inputs until the plant has settled. Pass Safeguarded(), or None."
            )
        return super().attach(model)

    def attach_at_rest(self, model: SampledModel) -> Self:
        """A copy that is given settled points only, for which the model need not be stable."""
        attached = self.attach(model) if model.scales.is_stable else super().attach(model)
        attached.has_feedback = False
        return attached

    def update(self, sample: Sample, preview: Preview) -> Advice:
        """Take in one sample."""
        raise NotImplementedError

    def learn(self, point: Sample, preview: Preview) -> Advice:
        """Take in one settled point. Here `update` gets it as every sample, until it reacts."""
        advice = self.update(point, preview)
        before = self._last_advice or Advice(0 * advice.slopes, point.inputs)
        for _ in range(max(_LONGEST_HOLD, 2 * self.model.scales.settling_samples)):
            if not _are_alike(advice, before):
                break
            advice = self.update(point, preview)
        return advice

    def advise(self, point: Sample, preview: Preview) -> Advice:
        """What `learn` says, with its offsets."""
        advice = self.learn(point, preview).through(point)
        self._last_advice = deepcopy(advice)
        return advice

    def learned(self) -> Modifiers | None:
        return self._last_advice

    def residuals_at(self, inputs: Array, disturbances: Array) -> Array | None:
        """The plant's outputs at rest minus the model's, or None while nothing is known."""
        return None if self._last_advice is None else self._last_advice.at(inputs)

    def model_gradients(self, inputs: Array, disturbances: Array) -> Array:
        """The uncorrected model's steady-state gradients: Vaccari (2021), equation 31."""
        conditions = self.model.conditions(inputs=inputs, disturbances=disturbances)
        return self.model.steady(conditions).derivative("outputs", "inputs")


class SettledEstimator(ModifierEstimator):
    """The base of estimators that are handed settled points. Implement `start` and `learn`.

    In `OffsetFreeEMPC` it holds the target until the plant has settled. The estimated offsets
    hold the mismatch of the dynamics too, and a target that followed them would never rest.

    Attributes:
        step_limit: The longest first step, as a share of each input's range.
        tolerance: A target that moves by less than this share of the ranges is not held.
        detector: It decides when the plant has settled.
    """

    remembered: tuple[str, ...] = (
        "detector",
        "trouble",
        "_lagged",
        "_felt",
        "_place",
        "_anchor",
        "_planned_for",
    )
    step_limit, tolerance = 0.2, 0.005
    detector = SteadyStateDetector(remaining=0.3)
    _lagged: Array | None = None
    _felt: Array | None = None
    _place: Array | None = None
    _anchor: Array | None = None
    _planned_for: Array | None = None

    def attach(self, model: SampledModel) -> Self:
        attached = super().attach(model)
        attached.detector = attached.detector.attach(model)
        return attached

    def learn(self, point: Sample, preview: Preview) -> Advice:
        """Take in one settled point, and say how to go on."""
        raise NotImplementedError

    def update(self, sample: Sample, preview: Preview) -> Advice:
        # The inputs and disturbances that the outputs belong to by now.
        gain = following_gain(self.model) if self.process.state_names else 1.0
        self._lagged, self._felt = (
            new if old is None else old + gain * (new - old)
            for old, new in ((self._lagged, sample.inputs), (self._felt, sample.disturbances))
        )
        try:
            self._follow(sample, preview)
        except SolveError as error:
            self.trouble = f"The modifiers learned nothing from the last settled point: {error}"
        assert self._last_advice is not None
        best = self._last_advice.about(self._lagged)
        region = best.region if self._place is None else (self._place, self._place)
        advice = Advice(best.slopes, best.reference, best.curvature, region, None, best.is_probing)
        if self._place is not None or self._anchor is None:
            return advice
        return replace(advice, anchor=self._anchor, margins=self._margins_about(best.reference))

    def around(self, inputs: Array) -> tuple[Array, Array]:
        """The region within `step_limit` of some inputs."""
        reach = self.step_limit * self.process.input_ranges
        return inputs - reach, inputs + reach

    def distance(self, one: Array, other: Array) -> float:
        """The largest difference between two sets of inputs, as a share of the ranges."""
        return float(np.abs((one - other) / self.process.input_ranges).max())

    def _follow(self, sample: Sample, preview: Preview) -> None:
        if self._last_advice is None:
            flat = np.zeros((len(sample.outputs), len(sample.inputs)))
            self._last_advice = Advice(flat, sample.inputs, region=self.around(sample.inputs))
            self._aim(self._last_advice, preview)
        elif rest := self.detector.watch(
            np.concatenate([sample.outputs, sample.inputs, sample.residuals])
        ):
            point, self._place, self._anchor = self._point(rest, sample), None, None
            place = self._aim(advice := self.advise(point, preview), preview)
            self.trouble = ""
            is_near = self.distance(place, point.inputs) <= max(self.tolerance, NEAR)
            if is_near and not advice.is_probing:
                self._place, self._anchor = None, place
        elif not np.array_equal(np.asarray(self._planned_for), preview.disturbances):
            self._anchor, self._planned_for = None, preview.disturbances
            if self._place is not None:
                self._aim(self._last_advice, preview)
        elif self.distance(sample.target, self._expected_target()) > _RETREAT:
            self._retreat(sample.target, preview)

    def _margins_about(self, reference: Array) -> Array | None:
        """The last advice's margins, in the inputs' distance from another reference."""
        advice = self._last_advice
        if advice is None or advice.margins is None:
            return None
        shift = np.eye(1 + len(reference))
        shift[1:, 0] = reference - advice.reference
        return np.asarray(shift.T @ advice.margins @ shift)

    def _expected_target(self) -> Array:
        places = self._place, self._anchor, self._lagged
        return next(each for each in places if each is not None)

    def _aim(self, advice: Advice, preview: Preview) -> Array:
        self._place = preview(advice) if advice.forced is None else advice.forced
        self._planned_for = preview.disturbances
        return self._place

    def _retreat(self, target: Array, preview: Preview) -> None:
        """To come back at once could cycle, where to settle at `target` shows the slope.

        Far from where they were learned, the slopes may have the wrong sign and drive the plant
        further beyond the limit. There the model's own serve until the next point.
        """
        self._place, self._planned_for, advice = target, preview.disturbances, self._last_advice
        assert advice is not None
        if self.distance(target, advice.reference) > self.step_limit:
            self._last_advice = replace(advice, slopes=0 * advice.slopes, curvature=None)

    def _point(self, rest: Rest, sample: Sample) -> Sample:
        assert self._felt is not None
        process, cuts = self.process, np.cumsum([len(sample.outputs), len(sample.inputs)])
        outputs, inputs, residuals = np.split(rest.values, cuts)
        output_errors, _, errors = np.split(rest.errors, cuts)
        inputs = np.clip(inputs, process.input_lower, process.input_upper)
        unrest = np.split(rest.rises, cuts)[1] / process.input_ranges
        moving = self.model.scales.outputs * np.sqrt(np.mean(unrest**2))
        # The model that runs beside a faster plant is still on its way when the plant is there.
        errors, output_errors = (
            np.hypot(errors, _MISMATCH * moving),
            np.hypot(output_errors, moving),
        )
        modeled = self.model.settled(self.model.conditions(inputs=inputs, disturbances=self._felt))
        if self.model.scales.is_stable:
            residuals = np.where(errors <= output_errors, residuals, outputs - modeled.outputs)
            errors = np.minimum(errors, output_errors)
        assert self._last_advice is not None
        errors = np.where(np.isnan(residuals), np.inf, errors)
        residuals = np.where(np.isnan(residuals), self._last_advice.at(inputs), residuals)
        return Sample(
            inputs, self._felt, modeled.outputs + residuals, residuals, sample.target, errors
        )


def _are_alike(one: Advice, other: Advice) -> bool:
    return all(
        np.array_equal(getattr(one, name), getattr(other, name)) for name in ("slopes", "forced")
    )
