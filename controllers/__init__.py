"""Controllers, and the Pyomo blocks that they solve."""

from pymamodels.controllers.fhocp import FHOCP
from pymamodels.controllers.offset_free import OffsetFreeEMPC
from pymamodels.controllers.rto.modified_problem import ModifiedProblem
from pymamodels.controllers.rto.modifier_adaptation import ModifierAdaptation
from pymamodels.controllers.rto.two_layer import TwoLayerRTO
from pymamodels.controllers.target import Target
from pymamodels.controllers.tracking_mpc import TrackingMPC
from pymamodels.controllers.transient import (
    TMA,
    EndpointProblem,
    SingleLayerEMPC,
    TransientRegression,
)

__all__ = [
    "FHOCP",
    "TMA",
    "EndpointProblem",
    "ModifiedProblem",
    "ModifierAdaptation",
    "OffsetFreeEMPC",
    "SingleLayerEMPC",
    "Target",
    "TrackingMPC",
    "TransientRegression",
    "TwoLayerRTO",
]
