"""Estimators of how the plant's steady-state gradients differ from the model's."""

from pymamodels.modifiers.base import Learner, Modifiers
from pymamodels.modifiers.estimator import Advice, ModifierEstimator, Sample
from pymamodels.modifiers.exact import ExactGradients
from pymamodels.modifiers.published import Broyden, Regression
from pymamodels.modifiers.safeguarded import Safeguarded

__all__ = [
    "Advice",
    "Broyden",
    "ExactGradients",
    "Learner",
    "ModifierEstimator",
    "Modifiers",
    "Regression",
    "Safeguarded",
    "Sample",
]
