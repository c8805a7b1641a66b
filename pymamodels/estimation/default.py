"""The estimator that a controller uses when none is given."""

from pymamodels.checks import instance
from pymamodels.estimation.estimator import Estimator
from pymamodels.estimation.kalman import ExtendedKalmanFilter
from pymamodels.estimation.observers import AdaptiveObserver
from pymamodels.stages.sampled import SampledModel


def estimator_or_default(given: Estimator | None, model: SampledModel) -> Estimator:
    """`given`, or else an observer if the model can run open loop, and a Kalman filter if not."""
    if given is None:
        return AdaptiveObserver() if model.scales.is_stable else ExtendedKalmanFilter("states")
    instance("estimator", given, Estimator, "an estimator object, such as ExtendedKalmanFilter()")
    return given
