"""The model's own outputs at rest, for many inputs at the price of a few steady states."""

from contextlib import suppress

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.stages.numeric import Response
from pymamodels.stages.sampled import SampledModel

_STEP = 0.01  # Of the differences that give the curvature, as a share of the ranges.


class ModeledOutputs:
    """They are exact at a centre, and expanded to second order around it."""

    def __init__(self, model: SampledModel) -> None:
        self.model = model
        self._latest: tuple[bytes, Array, Array, Array | None] | None = None

    def at(self, inputs: Array, centre: Array, disturbances: Array) -> Array:
        """A row of outputs for each row of `inputs`."""
        key, away = np.append(centre, disturbances).tobytes(), inputs - centre
        if self._latest is None or self._latest[0] != key:
            rest = self._rest(centre, disturbances)
            self._latest = key, rest.outputs, _slopes(rest), None
        _, values, slopes, curvature = self._latest
        if not away.any():
            return np.tile(values, (len(inputs), 1))
        if curvature is None:
            curvature = self._curvature(centre, disturbances, slopes)
            self._latest = key, values, slopes, curvature
        return np.asarray(values + away @ slopes.T + bent(curvature, away))

    def forget(self) -> None:
        """The model's parameters may have been changed."""
        self._latest = None

    def _curvature(self, centre: Array, disturbances: Array, slopes: Array) -> Array:
        process, bends = self.model.process, np.zeros((len(centre), *slopes.shape))
        steps = _STEP * process.input_ranges
        steps = np.where(centre + steps > process.input_upper, -steps, steps)
        for place, step in enumerate(np.diag(steps)):
            with suppress(SolveError):
                further = _slopes(self._rest(centre + step, disturbances))
                bends[place] = (further - slopes) / steps[place]
        return np.asarray(bends.swapaxes(0, 1))

    def _rest(self, inputs: Array, disturbances: Array) -> Response:
        return self.model.settled(self.model.conditions(inputs=inputs, disturbances=disturbances))


def bent(curvature: Array, steps: Array) -> Array:
    """Half of each quadratic form, with a row for each step."""
    return np.asarray((steps @ curvature * steps).sum(axis=2).T / 2)


def _slopes(rest: Response) -> Array:
    """A root has no finite slope at zero."""
    slopes = rest.derivative("outputs", "inputs")
    return np.where(np.isfinite(slopes), slopes, 0.0)
