"""The estimator that a controller uses when none is given."""

import numpy as np

from pymamodels.checks import instance
from pymamodels.estimation.estimator import Estimate, Estimator
from pymamodels.estimation.kalman import ExtendedKalmanFilter
from pymamodels.estimation.observers import AdaptiveObserver
from pymamodels.stages.sampled import SampledModel


def estimator_or_default(given: Estimator | None, model: SampledModel) -> Estimator:
    """`given`, or else an observer if the model can run open loop, and a Kalman filter if not."""
    if given is None:
        chosen = AdaptiveObserver() if model.scales.is_stable else ExtendedKalmanFilter("states")
        chosen.is_default = True
        return chosen
    instance("estimator", given, Estimator, "an estimator object, such as ExtendedKalmanFilter()")
    return given


def filter_from(estimate: Estimate | None, model: SampledModel) -> Estimator:
    """The default Kalman filter, going on from an observer's estimate."""
    kalman = ExtendedKalmanFilter("states").attach(model)
    kalman.is_default = True
    if estimate is not None:
        sizes = model.scales.states
        seen = np.linalg.pinv(kalman.augmentation.observation * sizes)
        kalman.states = estimate.states + sizes * (seen @ estimate.output_offsets)
        kalman.has_started = True
    return kalman
