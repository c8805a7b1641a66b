"""Single-layer economic MPC, whose modifiers are estimated while the plant moves."""

from pymamodels.controllers.transient.controller import SingleLayerEMPC
from pymamodels.controllers.transient.endpoint import EndpointProblem
from pymamodels.controllers.transient.regression import TransientRegression
from pymamodels.controllers.transient.tma import TMA

__all__ = ["TMA", "EndpointProblem", "SingleLayerEMPC", "TransientRegression"]
