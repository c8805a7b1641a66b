"""Controllers, and the Pyomo blocks that they solve."""

from pymamodels.controllers.fhocp import FHOCP
from pymamodels.controllers.offset_free import OffsetFreeEMPC
from pymamodels.controllers.target import Target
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
    "OffsetFreeEMPC",
    "SingleLayerEMPC",
    "Target",
    "TransientRegression",
]
