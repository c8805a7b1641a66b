"""What a periodic controller asks of its source of plant gradients."""

import copy
from typing import Self

import numpy as np

from pymamodels.checks import Array
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.estimation.periodic.corrections import PhaseCorrections
from pymamodels.estimation.periodic.kalman import PhaseKalmanFilter
from pymamodels.estimation.periodic.observer import PhaseEstimator, PhaseObserver
from pymamodels.modifiers.base import Learner


class PhaseGradients(Learner):
    """Keeps the corrections up to date. This base leaves their slopes at zero."""

    remembered: tuple[str, ...] = ("estimator",)
    scope = "learns the gradients at each phase of a period, and serves only PeriodicMA"
    corrections: PhaseCorrections
    estimator: PhaseEstimator

    def attach(  # type: ignore[override]
        self, corrections: PhaseCorrections, disturbance_gain: float | None
    ) -> Self:
        """A copy that is ready to work on `corrections`."""
        attached = copy.copy(self)
        attached.corrections = corrections
        attached.model, attached.process = corrections.model, corrections.model.process
        attached.start(disturbance_gain)
        return attached

    def start(self, disturbance_gain: float | None = None) -> None:
        """Create what changes during a run."""
        corrections = self.corrections
        if disturbance_gain is None:
            self.estimator = PhaseKalmanFilter(corrections)
        else:
            self.estimator = PhaseObserver(corrections, disturbance_gain)

    def update(self, phase: int, reading: Reading) -> Estimate:
        """Take in the sample that ends now, which had `phase`."""
        return self.estimator.update(phase, reading)[0]

    def smoothing(self) -> float:
        """The cost of the orbit's second differences, in units of the process's scales."""
        return 0.0

    def caution(self) -> float:
        """The weight against a change in the orbit's moves, in units of the process's scales."""
        return 0.0

    def probe(self, orbit: Array, steps: int) -> Array:
        """What to add to the inputs in the coming `steps`, given the inputs of the whole orbit."""
        return np.zeros((steps, orbit.shape[1]))
