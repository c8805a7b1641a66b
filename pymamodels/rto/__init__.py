"""The names for steady-state optimization. All but the plot are also in `pymamodels.modifiers`."""

from pymamodels.modifiers import (
    FiniteDifferences,
    GradientAccuracy,
    PastPoints,
    QuadraticBounds,
    RobustBounds,
    SteadyStateDetector,
    curvature_bounds,
    gradient_error_bound,
)
from pymamodels.modifiers.exact import PlantGradients
from pymamodels.results.contours import plot_iterates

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
