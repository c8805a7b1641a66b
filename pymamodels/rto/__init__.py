"""Steady-state optimization: sources of gradients, bounds on the limits, and their constants."""

from pymamodels.rto.accuracy import GradientAccuracy
from pymamodels.rto.bounds import QuadraticBounds, RobustBounds
from pymamodels.rto.contours import plot_iterates
from pymamodels.rto.curvature import curvature_bounds
from pymamodels.rto.detector import SteadyStateDetector
from pymamodels.rto.gradients import FiniteDifferences, PastPoints, PlantGradients
from pymamodels.rto.simplex import gradient_error_bound

__all__ = [
    "FiniteDifferences",
    "GradientAccuracy",
    "PastPoints",
    "PlantGradients",
    "QuadraticBounds",
    "RobustBounds",
    "SteadyStateDetector",
    "curvature_bounds",
    "gradient_error_bound",
    "plot_iterates",
]
