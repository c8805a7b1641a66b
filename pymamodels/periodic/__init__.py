"""What a periodic controller learns about its plant, phase by phase."""

from pymamodels.modifiers.periodic.estimated import EstimatedPhaseGradients
from pymamodels.modifiers.periodic.exact import ExactPhaseGradients

__all__ = ["EstimatedPhaseGradients", "ExactPhaseGradients"]
