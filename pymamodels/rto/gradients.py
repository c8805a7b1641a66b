"""Where the plant's steady-state gradients come from."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from pymamodels.checks import Array, check_names, fraction, instance
from pymamodels.errors import InputError
from pymamodels.loop.simulator import Simulator
from pymamodels.modeling.process import Process
from pymamodels.rto.accuracy import GradientAccuracy
from pymamodels.rto.simplex import check_input_count, simplex_gradient, thickness
from pymamodels.stages.numeric import Known, Response

_DEFAULT_STEP = 0.05
_FAR = 3.0
_FLAT = 0.1  # Points that are thinner than this share of the step give no gradient.


@dataclass(frozen=True)
class OperatingPoint:
    """Inputs at which the plant was at rest, and its outputs there minus the model's.

    No price enters it, so it can be valued again whenever prices change.
    """

    inputs: Array
    residuals: Array


def quantities(response: Response) -> Array:
    """The cost, the limited quantities and the outputs, in the order of all modifiers."""
    return np.concatenate([[response.cost], response.limited, response.outputs])


def derivatives(response: Response, by: Known = "inputs") -> Array:
    """The Jacobian of `quantities`."""
    return np.vstack([response.derivative(of, by) for of in ("cost", "limited", "outputs")])


class GradientSource:
    """Keeps the operating points that a gradient needs, u_k first. A controller attaches a copy."""

    remembered: tuple[str, ...] = ("points", "starts_over")
    starts_over = False
    step = 0.0
    is_exact = False
    process: Process
    points: list[OperatingPoint]

    def attach(self, process: Process) -> Self:
        """A copy that is ready to run on `process`."""
        attached = copy.copy(self)
        attached.process = process
        attached.points, attached.starts_over = [], False
        attached.start()
        return attached

    def start(self) -> None:
        """Check the settings against `self.process`."""

    def add(self, point: OperatingPoint) -> None:
        """Take in the latest operating point."""
        self.points = [point]

    def probes(self) -> list[Array]:
        """Inputs of which one must be tried before there is a gradient, the preferred first."""
        return []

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


class PlantGradients(GradientSource):
    """Reads the plant's equations: a reference that no real optimizer can have.

    Args:
        plant: The simulated plant.
    """

    is_exact = True

    def __init__(self, plant: Simulator) -> None:
        instance("plant", plant, Simulator, "the Simulator whose gradients are to be used")
        self.plant = plant

    def start(self) -> None:
        own, real = self.process, self.plant.process
        check_names("plant", own.output_names, real.output_names)
        check_names("plant", own.input_names, real.input_names)
        self._rows = [real.output_names.index(name) for name in own.output_names]
        self._columns = [real.input_names.index(name) for name in own.input_names]

    def gradients(self, plant: Sequence[Response]) -> Array:
        conditions = self.plant.conditions()
        inputs = conditions.inputs.copy()
        inputs[self._columns] = self.points[0].inputs
        steady = self.plant.model.steady(replace(conditions, inputs=inputs))
        true = steady.derivative("outputs", "inputs")[np.ix_(self._rows, self._columns)]
        slopes = true - plant[0].derivative("outputs", "inputs")
        return derivatives(plant[0]) + derivatives(plant[0], "output_offsets") @ slopes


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
        elif self._spans([*self.points, point]):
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

    def gradients(self, plant: Sequence[Response]) -> Array:
        values = np.array([quantities(each) for each in plant])
        return simplex_gradient(self.scaled(self.points), values) / self.process.input_ranges

    def _is_complete(self) -> bool:
        return len(self.points) > len(self.process.input_names)

    def _spans(self, points: Sequence[OperatingPoint]) -> bool:
        return thickness(self.scaled(points)) > _FLAT * self.step / len(points)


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
