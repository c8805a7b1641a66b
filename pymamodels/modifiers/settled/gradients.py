"""Gradients from a simplex of settled points: Marchetti (2017)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from pymamodels.checks import Array, fraction, instance
from pymamodels.errors import InputError
from pymamodels.layers.allowed import SAME
from pymamodels.modifiers.base import output_rows, quantities
from pymamodels.modifiers.settled.accuracy import GradientAccuracy
from pymamodels.modifiers.settled.advice import Advice, Preview, Sample
from pymamodels.modifiers.settled.estimator import SettledEstimator
from pymamodels.modifiers.settled.simplex import (
    Face,
    check_input_count,
    simplex_gradient,
    thickness,
)
from pymamodels.stages.numeric import Response

_DEFAULT_STEP = 0.05
_FAR = 3.0
_FLAT = 0.1  # Points that are thinner than this share of the step give no gradient.


@dataclass(frozen=True)
class OperatingPoint:
    """Inputs at which the plant was at rest, and its outputs there minus the model's.

    No price enters it, so it can be valued again whenever prices change.

    Attributes:
        is_assumed: The plant was not allowed to go there, and the residuals are those expected.
    """

    inputs: Array
    residuals: Array
    is_assumed: bool = False


Allow = Callable[[Array], Array | None]
"""From some inputs, the nearest that the controller may go to, or None if there are none."""


class GradientSource(SettledEstimator):
    """Keeps the operating points that a gradient needs, u_k first.

    `ModifierAdaptation` works on these points itself, with the paper's filters and bounds. For any
    other controller `learn` turns them into advice.
    """

    remembered: tuple[str, ...] = ("points", "starts_over", "_refused")
    starts_over, _refused = False, 0
    step, filter_gain = 0.0, 0.5
    is_exact = False
    points: Sequence[OperatingPoint] = ()

    def learn(self, point: Sample, preview: Preview) -> Advice:
        before, last = self.points, self._last_advice
        slopes = np.zeros((len(point.outputs), len(point.inputs))) if last is None else last.slopes
        self.add(OperatingPoint(point.inputs, point.residuals))
        self._refused = self._refused + 1 if self.points is before else 0
        advice = Advice(slopes, point.inputs, is_probing=True).through(point)
        allow = partial(preview.allowed, advice, before=point.inputs)
        if probes := self.allowed_probes(allow, slopes):
            # One that the plant did not follow passes on to the next.
            safest = sorted(probes, key=lambda each: preview.rank(advice, each)[0])
            return replace(advice, forced=safest[self._refused % len(probes)])
        plant = [preview.plant_at(each.inputs, each.residuals) for each in self.points]
        measured = self.gradients(plant)[output_rows(self.process)]
        slopes = slopes + self.filter_gain * (
            measured - plant[0].derivative("outputs", "inputs") - slopes
        )
        return Advice(slopes, point.inputs, region=self.around(point.inputs))

    def adopt(self, slopes: Array) -> None:
        """Take as learned the outputs' slopes that a controller has filtered itself."""
        latest = self.points[0]
        self._last_advice = Advice(slopes, latest.inputs, offsets=latest.residuals)

    def add(self, point: OperatingPoint) -> None:
        """Take in the latest operating point."""
        self.points = [point]

    def probes(self) -> list[Array]:
        """Inputs of which one must be tried before there is a gradient, the preferred first."""
        return []

    def allowed_probes(self, allow: Allow, slopes: Array) -> list[Array]:
        """Those of `probes` that the controller may go to. `slopes` are the residuals' so far."""
        return []

    def is_allowed(self, inputs: Array, allow: Allow) -> bool:
        """Whether the controller may go to exactly these inputs."""
        found = allow(inputs)
        return found is not None and self.distance(found, inputs) <= SAME

    def gradients(self, plant: Sequence[Response]) -> Array:
        """The gradients of `quantities` at u_k, from the corrected model at each of `points`."""
        raise NotImplementedError

    def is_far(self, inputs: Array, proposed: Array) -> bool:
        """Whether `inputs` is many steps from all that the plant was at, or was sent to."""
        known = np.array([proposed, *(point.inputs for point in self.points)])
        distances = np.linalg.norm((known - inputs) / self.process.input_ranges, axis=1)
        return bool(distances.min() > _FAR * self.step)

    def scaled(self, points: Sequence[OperatingPoint]) -> Array:
        """A row for each point, with each input scaled to the interval from 0 to 1."""
        inputs = np.array([point.inputs for point in points])
        return np.asarray((inputs - self.process.input_lower) / self.process.input_ranges)


class FiniteDifferences(GradientSource):
    """Steps each input in turn at every iterate, so an iteration takes n + 1 operating points.

    Args:
        step: h, as a share of each input's range.
    """

    def __init__(self, step: float = 0.02) -> None:
        self.step = _checked_step(step)

    def add(self, point: OperatingPoint) -> None:
        if self.starts_over or not self.points or self._is_complete():
            self.points, self.starts_over = [point], False
        elif self._spans_with(point):
            self.points = [*self.points, point]

    def probes(self) -> list[Array]:
        if self._is_complete():
            return []
        process, scaled = self.process, self.scaled(self.points)
        # The points may not be where they were asked for, so take the axes they cover least.
        covered = (np.linalg.qr((scaled[1:] - scaled[0]).T).Q ** 2).sum(axis=1).round(6)
        axes = np.eye(len(covered))[covered <= covered.min() + _FLAT]
        # A step from an earlier probe serves too, and may keep a limit that one from u_k breaks.
        options = (
            process.input_lower + (base + sign * self.step * axis) * process.input_ranges
            for base, axis, sign in product(scaled.clip(0, 1), axes, (1, -1))
        )
        slack = 1e-9 * process.input_ranges
        lower, upper = process.input_lower - slack, process.input_upper + slack
        return [each for each in options if ((lower <= each) & (each <= upper)).all()]

    def allowed_probes(self, allow: Allow, slopes: Array) -> list[Array]:
        """If there are none, the nearest points that still add a direction serve. In a direction
        in which the plant may not move at all, as that of a held input, `slopes` stay as they are.
        """
        while probes := self.probes():
            if whole := [each for each in probes if self.is_allowed(each, allow)]:
                return whole
            nearest = (each for each in map(allow, probes) if each is not None)
            first = self.points[0]
            if cut := [each for each in nearest if self._spans_with(replace(first, inputs=each))]:
                return cut
            expected = first.residuals + slopes @ (probes[0] - first.inputs)
            self.points = [*self.points, OperatingPoint(probes[0], expected, is_assumed=True)]
        return []

    def gradients(self, plant: Sequence[Response]) -> Array:
        values = np.array([quantities(each) for each in plant])
        return simplex_gradient(self.scaled(self.points), values) / self.process.input_ranges

    def _is_complete(self) -> bool:
        return len(self.points) > len(self.process.input_names)

    def _spans(self, points: Sequence[OperatingPoint]) -> bool:
        return self._is_thick(self.scaled(points))

    def _spans_with(self, point: OperatingPoint) -> bool:
        return self._spans([*self.points, point])

    def _is_thick(self, scaled: Array) -> bool:
        return thickness(scaled) > _FLAT * self.step / len(scaled)


class PastPoints(FiniteDifferences):
    """Dual modifier adaptation: gradients from the last n + 1 iterates, with no further probes.

    The duality constraint places each iterate so that they give a good gradient: Marchetti (2017),
    equations 8 to 20.

    Args:
        step: h of the initial points, as a share of each input's range. The default is the best
            one for `accuracy`, or else 0.05.
        accuracy: The constants of the duality constraint. The default keeps the iterates about
            one step apart.
    """

    def __init__(self, step: float | None = None, accuracy: GradientAccuracy | None = None) -> None:
        if accuracy is not None:
            instance("accuracy", accuracy, GradientAccuracy, "GradientAccuracy(...)")
        self._given = None if step is None else _checked_step(step), accuracy

    def start(self) -> None:
        inputs, (step, accuracy) = len(self.process.input_names), self._given
        check_input_count("modifiers", inputs)
        self.accuracy = accuracy or GradientAccuracy.for_step(step or _DEFAULT_STEP, inputs)
        shortest, longest = self.accuracy.step_range(inputs)
        self.step = step or min(self.accuracy.best_step(inputs), 0.5)
        if not shortest <= self.step <= longest:
            raise InputError(
                f"step: {self.step:g} does not meet the duality constraint. Pass {shortest:.4g} to "
                f"{longest:.4g} and at most 0.5, or raise error_limit."
            )

    def learn(self, point: Sample, preview: Preview) -> Advice:
        """A block without the duality constraint meets it on the way to its own solution."""
        advice = super().learn(point, preview).through(point)
        if advice.forced is not None:
            return advice
        if not self.can_circle(np.array(preview.bounds())):
            self.starts_over = True
            return advice
        process, points = self.process, self.scaled(self.points)
        face, limit = Face.through(points[:-1]), self.accuracy.error_limit
        goal = (preview(advice) - process.input_lower) / process.input_ranges
        options = [points[-1]]
        for side, share in product((1, -1), np.linspace(0, 1, 21)):
            start = face.center + side * self.step * face.normal
            joined = np.vstack([np.clip(start + share * (goal - start), 0, 1), points[:-1]])
            if self._is_thick(joined) and self.accuracy.error(joined) <= limit:
                options.append(joined[0])
        places = process.input_lower + np.array(options) * process.input_ranges
        allow = partial(preview.allowed, advice, before=point.inputs)
        for place in sorted(places, key=lambda each: preview.rank(advice, each)):
            if self.is_allowed(place, allow):
                return replace(advice, forced=place, is_probing=True)
        self.starts_over = True
        return advice

    def can_circle(self, bounds: Array) -> bool:
        """Whether the iterates may move in every direction, as the duality constraint needs.

        Where they may not, each iterate starts over and is probed as with `FiniteDifferences`.
        """
        return bool((bounds[0] < bounds[1]).all()) and not any(p.is_assumed for p in self.points)

    def add(self, point: OperatingPoint) -> None:
        if self.starts_over or not self._is_complete():
            super().add(point)
            return
        old = self.points
        # The oldest point goes, unless the plant was held or moved into the others' hyperplane.
        options = [[point, *old[:gone], *old[gone + 1 :]] for gone in reversed(range(len(old)))]
        if self._spans(options[0]):
            self.points = options[0]
        else:
            self.points = max(options, key=lambda each: thickness(self.scaled(each)))


def _checked_step(step: float) -> float:
    if fraction("step", step) > 0.5:
        raise InputError(f"step: {step!r} may not fit within an input's range. Pass at most 0.5.")
    return float(step)
