"""A model's outputs at rest, for many inputs at the price of a few steady states."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.modeling.process import Process
from pymamodels.stages.numeric import Response

_STEP = 0.01  # Of the differences that give the curvature, as a share of the ranges.


class Modeled(NamedTuple):
    """The scaled outputs at rest, with their slopes by the inputs and by uncertain constants."""

    outputs: Array
    slopes: Array
    effects: Array


class ModeledOutputs:
    """They are exact at a centre. Around it the outputs are quadratic and the effects linear.

    Args:
        process: It has the inputs' ranges.
        rest: Solves the model at some inputs and disturbances.
    """

    def __init__(self, process: Process, rest: Callable[[Array, Array], Modeled]) -> None:
        self._process, self._rest = process, rest
        self._latest: tuple[bytes, Modeled, tuple[Array, Array] | None] | None = None

    def at(self, inputs: Array, centre: Array, disturbances: Array) -> tuple[Array, Array]:
        """The outputs and the effects, with a row for each row of `inputs`."""
        key, away = np.append(centre, disturbances).tobytes(), inputs - centre
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._rest(centre, disturbances), None
        _, there, rises = self._latest
        if not away.any():
            outputs, _, effects = (np.repeat(each[None], len(inputs), 0) for each in there)
            return outputs, effects
        if rises is None:
            rises = self._rises(centre, disturbances, there)
            self._latest = key, there, rises
        outputs = there.outputs + away @ there.slopes.T + bent(rises[0], away)
        return outputs, there.effects + np.tensordot(away, rises[1], 1)

    def forget(self) -> None:
        """The model's parameters may have been changed."""
        self._latest = None

    def _rises(self, centre: Array, disturbances: Array, there: Modeled) -> tuple[Array, Array]:
        """How the slopes and the effects change with each input."""
        bends, growth = (np.zeros((len(centre), *each.shape)) for each in there[1:])
        steps = _STEP * self._process.input_ranges
        steps = np.where(centre + steps > self._process.input_upper, -steps, steps)
        for place, step in enumerate(np.diag(steps)):
            with suppress(SolveError):
                further = self._rest(centre + step, disturbances)
                bends[place] = (further.slopes - there.slopes) / steps[place]
                growth[place] = (further.effects - there.effects) / steps[place]
        return bends.swapaxes(0, 1), growth


def scaled(rest: Response, sizes: Array, by_constants: Array) -> Modeled:
    """`by_constants` has the parameters' slopes by the constants. A root has none at zero."""
    by_inputs, by_parameters = (
        np.where(np.isfinite(each), each, 0.0) / sizes[:, None]
        for each in (rest.derivative("outputs", by) for by in ("inputs", "parameters"))
    )
    return Modeled(rest.outputs / sizes, by_inputs, by_parameters @ by_constants)


def bent(curvature: Array, steps: Array) -> Array:
    """Half of each quadratic form, with a row for each step."""
    return np.asarray((steps @ curvature * steps).sum(axis=2).T / 2)
