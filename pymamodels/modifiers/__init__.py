"""All that learns how the plant differs from the model, and the bounds that keep its limits."""

from pymamodels.modifiers.base import Learner, Modifiers
from pymamodels.modifiers.exact import ExactGradients
from pymamodels.modifiers.learned import MismatchLearner, Safeguarded
from pymamodels.modifiers.settled.accuracy import GradientAccuracy
from pymamodels.modifiers.settled.advice import Advice, Preview, Sample
from pymamodels.modifiers.settled.bounds import QuadraticBounds, RobustBounds
from pymamodels.modifiers.settled.curvature import curvature_bounds
from pymamodels.modifiers.settled.detector import SteadyStateDetector
from pymamodels.modifiers.settled.estimator import ModifierEstimator, SettledEstimator
from pymamodels.modifiers.settled.gradients import FiniteDifferences, PastPoints
from pymamodels.modifiers.settled.published import Broyden, Regression
from pymamodels.modifiers.settled.simplex import gradient_error_bound

__all__ = [
    "Advice",
    "Broyden",
    "ExactGradients",
    "FiniteDifferences",
    "GradientAccuracy",
    "Learner",
    "MismatchLearner",
    "ModifierEstimator",
    "Modifiers",
    "PastPoints",
    "Preview",
    "QuadraticBounds",
    "Regression",
    "RobustBounds",
    "Safeguarded",
    "Sample",
    "SettledEstimator",
    "SteadyStateDetector",
    "curvature_bounds",
    "gradient_error_bound",
]
