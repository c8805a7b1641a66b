"""What the model's constants and an unfinished transient explain of the residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.modifiers.settled.calibration import Calibration
from pymamodels.modifiers.settled.coordinates import Coordinates
from pymamodels.modifiers.settled.kernels import Sites
from pymamodels.modifiers.settled.modeled import Modeled, ModeledOutputs, scaled
from pymamodels.modifiers.settled.points import Points
from pymamodels.modifiers.settled.surface import Observed, Surface
from pymamodels.stages.sampled import SampledModel

# The share of the last move, and of the one before, that a plant which seems at rest may still have
# before it. Another output's move counts for the third share of that.
_STILL_TO_COME, _OF_OTHERS = (0.1, 0.04), 0.4


class Baseline:
    """Gives each output's surface its mean and its sites. All outputs are scaled.

    Attributes:
        is_telling: For each output, 1 if its value at rest says something of the error. That at
            which a level or an unstable state is held does not.
    """

    remembered = ("calibration",)

    def __init__(self, model: SampledModel) -> None:
        self.model, self.coordinates = model, Coordinates(model)
        self.calibration = Calibration(model)
        self.is_telling = np.asarray(~model.feedback.any(axis=0), dtype=float)
        self._plain = ModeledOutputs(model.process, self.plain_rest)
        self._calibrated = ModeledOutputs(model.process, self.calibration.at)
        self._is_calibrated = bool(len(self.calibration.constants))

    def plain_rest(self, inputs: Array, disturbances: Array) -> Modeled:
        """The model as the user wrote it."""
        model = self.model
        rest = model.settled(model.conditions(inputs=inputs, disturbances=disturbances))
        return scaled(rest, model.scales.outputs, np.empty((len(model.nominal.parameters), 0)))

    def observed(self, points: Points) -> list[Observed]:
        """For each output, what the fitted constants leave of its readings."""
        modeled, effects = points.modeled, np.empty((*points.modeled.shape, 0))
        if self._is_calibrated:
            modeled, effects = self.calibration.at_points(self.coordinates.drivers(points.places))
        found, readings = [], points.modeled + points.residuals
        for output, is_own in enumerate(np.eye(len(self.is_telling))):
            expected, doubts = self.calibration.prior(output, modeled, effects)
            shares = np.outer(_STILL_TO_COME, np.maximum(is_own, _OF_OTHERS) * self.is_telling)
            unsettled = (points.arrivals * shares).reshape(len(points), -1)
            noise = np.diag(points.variances[:, output]) + unsettled @ unsettled.T
            sites = Sites(points.places, modeled, doubts)
            found.append(Observed(points, sites, readings[:, output] - expected, noise))
        return found

    def sites(
        self, inputs: Array, disturbances: Array, centre: Array, wanted: Any, latest: Array
    ) -> Iterator[tuple[int, Sites, Array]]:
        """Each wanted output, its sites at rest, and the residuals that the constants explain.

        Where the fitted model has no steady state, it is continued from the place `latest`.
        """
        plain, effects = self._plain.at(inputs, centre, disturbances)
        modeled, places = plain, self.coordinates.places(inputs, disturbances)
        if self._is_calibrated:
            try:
                modeled, effects = self._calibrated.at(inputs, centre, disturbances)
            except SolveError:
                there = np.split(self.coordinates.drivers(latest[None])[0], [len(centre)])
                modeled, effects = self._calibrated.at(inputs, *there)
        for output in np.flatnonzero(np.broadcast_to(wanted, len(self.is_telling))).tolist():
            expected, doubts = self.calibration.prior(output, modeled, effects)
            yield output, Sites(places, modeled, doubts), expected - plain[:, output]

    def fit(self, points: Points, surfaces: list[Surface]) -> None:
        """Fit the constants to these points, which err as the surfaces have found."""
        self._plain.forget()
        self._calibrated.forget()
        if self._is_calibrated:
            pairs = zip(surfaces, self.observed(points), strict=True)
            weights = np.array([surface.weights(observed) for surface, observed in pairs])
            drivers = self.coordinates.drivers(points.places)
            self.calibration.fit(drivers, points.modeled + points.residuals, weights)
