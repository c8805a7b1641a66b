"""What a periodic controller asks of its source of plant gradients."""

import copy
from typing import Self

import numpy as np

from pymamodels.checks import Array
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.periodic.corrections import PhaseCorrections
from pymamodels.periodic.kalman import PhaseKalmanFilter
from pymamodels.periodic.observer import PhaseEstimator, PhaseObserver


class PhaseGradients:
    """Keeps the corrections up to date. This base leaves their slopes at zero.

    It holds only settings until a controller attaches a copy of it.
    """

    remembered: tuple[str, ...] = ("estimator",)
    corrections: PhaseCorrections
    estimator: PhaseEstimator

    def attach(self, corrections: PhaseCorrections, disturbance_gain: float | None) -> Self:
        """A copy that is ready to work on `corrections`."""
        attached = copy.copy(self)
        attached.corrections = corrections
        attached.start(disturbance_gain)
        return attached

    def start(self, disturbance_gain: float | None) -> None:
        """Create what changes during a run."""
        corrections = self.corrections
        if disturbance_gain is None:
            self.estimator = PhaseKalmanFilter(corrections)
        else:
            self.estimator = PhaseObserver(corrections, disturbance_gain)

    def update(self, phase: int, reading: Reading) -> Estimate:
        """Take in the sample that ends now, which had `phase`."""
        return self.estimator.update(phase, reading)[0]

    def caution(self) -> float:
        """The weight against a change in the orbit's moves, in units of the process's scales."""
        return 0.0

    def probe(self, orbit: Array, steps: int) -> Array:
        """What to add to the inputs in the coming `steps`, given the inputs of the whole orbit."""
        return np.zeros((steps, orbit.shape[1]))
