"""Average a plant's readings into windows, each of which stands for one steady state."""

from dataclasses import dataclass, replace

import numpy as np

from pymamodels.checks import Array, Mask
from pymamodels.estimation.estimator import Reading
from pymamodels.mismatch.residuals import Residuals
from pymamodels.stages.sampled import SampledModel

IN_A_SETTLING_TIME = 3
MEMORY = 10
"""The windows from which a noise or a scatter is estimated."""
_SHORTEST = 6


@dataclass(frozen=True)
class Window:
    """The means of some samples. No price enters them, so they can be valued at any prices.

    Attributes:
        residuals: The readings minus the uncorrected model's outputs.
        states: An estimate of the states, which tells the branch of an unstable process.
    """

    inputs: Array
    residuals: Array
    samples: int
    states: Array | None = None

    def joined(self, other: "Window") -> "Window":
        """The means of both."""
        share = other.samples / (samples := self.samples + other.samples)
        inputs = self.inputs + share * (other.inputs - self.inputs)
        residuals = self.residuals + share * (other.residuals - self.residuals)
        return Window(inputs, residuals, samples, self.states)


class _FromRest(Residuals):
    """A stable plant is usually taken over at rest, whatever the model's initial values are."""

    def update(self, reading: Reading) -> Array:
        model = self.model
        if self.states is None and model.scales.is_stable:
            then = model.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
            self.states = model.rest(then).states
        return super().update(reading)


class Windows:
    """Collects the samples. The first one is a window by itself, as no move has touched it.

    Args:
        model: The controller's model.
        is_at_rest: Whether each reading is a settled point, and so a window by itself.
        needed: For each output, whether a window is worthless without it.

    Attributes:
        length: The samples in a window.
        disturbances: The means of the measured disturbances in the latest one.
    """

    remembered = ("_residuals", "_known", "_rows", "_count", "_variances")
    disturbances: Array

    def __init__(self, model: SampledModel, is_at_rest: bool, needed: Mask) -> None:
        self.model, self._residuals = model, None if is_at_rest else _FromRest(model)
        share = model.scales.settling_samples // IN_A_SETTLING_TIME
        self.length = 1 if is_at_rest else max(share, _SHORTEST)
        self._known: Array = np.where(needed, np.nan, 0.0)
        self._rows: list[Array] = []
        self._count = 0
        self._variances: list[Array] = []  # Of the noise of each output, by window.

    def take(self, reading: Reading, states: Array | None) -> Window | None:
        """The window that this sample completes, if it does."""
        model, inputs, disturbances = self.model, reading.inputs, reading.past_disturbances
        if self._residuals is None:
            plain = model.rest(model.conditions(inputs=inputs, disturbances=disturbances))
            residuals = np.where(model.running_outputs, 0.0, reading.outputs - plain.outputs)
        else:
            residuals = self._residuals.update(reading)
        self._known = np.where(np.isnan(residuals), self._known, residuals)
        if np.isnan(self._known).any() or (self.length == 1 and np.isnan(residuals).any()):
            return None
        self._rows.append(np.concatenate([inputs, self._known, disturbances]))
        if self._count and len(self._rows) < self.length:
            return None
        rows, self._rows, self._count = np.array(self._rows), [], self._count + 1
        inputs, residuals, given = np.split(rows, np.cumsum([len(inputs), len(residuals)]), axis=1)
        self.disturbances = given.mean(axis=0)
        # Second differences leave a trend out, and have six times the variance of white noise.
        if len(bends := np.diff(residuals, 2, axis=0)):
            self._variances = [*self._variances, (bends**2).mean(axis=0) / 6][-MEMORY:]
        window = Window(inputs.mean(axis=0), residuals.mean(axis=0), len(rows))
        if model.scales.is_stable:
            return window
        # The copy of any other process must first have caught up with the plant.
        is_ready = self.length == 1 or self._count > IN_A_SETTLING_TIME
        return replace(window, states=states) if is_ready else None

    def as_start_up(self, window: Window, reading: Reading) -> Window:
        """A first sample, taken as a plant at the model's initial values if that fits it better."""
        model = self.model
        if reading.step or self.length == 1:
            return window
        then = model.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
        errors = np.nan_to_num(
            reading.outputs - model.observe(model.initial_states(then), then).outputs
        )
        options = window.residuals, np.where(model.running_outputs, 0.0, errors)
        best = min(options, key=lambda each: float(np.linalg.norm(each / model.scales.outputs)))
        return replace(window, residuals=best)

    def standard_errors(self, window: Window) -> Array:
        """Of a window's residuals, as far as the noise is known."""
        variances = np.mean(self._variances, axis=0) if self._variances else 0.0
        return np.asarray(np.sqrt(variances / window.samples))
