"""State estimators: from a reading to the states and offsets that a controller plans from."""

from pymamodels.estimation.disturbances import DisturbanceModel
from pymamodels.estimation.estimator import Estimate, Estimator, Reading
from pymamodels.estimation.kalman import ExtendedKalmanFilter
from pymamodels.estimation.measured import MeasuredStates
from pymamodels.estimation.moving_horizon import MovingHorizonEstimator
from pymamodels.estimation.observers import AdaptiveObserver, FixedGainObserver

__all__ = [
    "AdaptiveObserver",
    "DisturbanceModel",
    "Estimate",
    "Estimator",
    "ExtendedKalmanFilter",
    "FixedGainObserver",
    "MeasuredStates",
    "MovingHorizonEstimator",
    "Reading",
]
