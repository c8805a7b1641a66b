"""What a periodic controller learns about its plant, phase by phase."""

from pymamodels.periodic.estimated import EstimatedPhaseGradients
from pymamodels.periodic.exact import ExactPhaseGradients

__all__ = ["EstimatedPhaseGradients", "ExactPhaseGradients"]
