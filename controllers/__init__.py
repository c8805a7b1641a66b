"""Controllers, and the Pyomo blocks that they solve."""

from pymamodels.controllers.fhocp import FHOCP
from pymamodels.controllers.offset_free import OffsetFreeEMPC
from pymamodels.controllers.periodic import OptimalOrbit, OrbitTracker, PeriodicMA, Ring
from pymamodels.controllers.rto.modified_problem import ModifiedProblem
from pymamodels.controllers.rto.modifier_adaptation import ModifierAdaptation
from pymamodels.controllers.rto.two_layer import TwoLayerRTO
from pymamodels.controllers.scenario_nmpc import ScenarioNMPC
from pymamodels.controllers.scenario_tree import ScenarioTree
from pymamodels.controllers.target import Target
from pymamodels.controllers.tracking_mpc import TrackingMPC
from pymamodels.controllers.transient import (
    TMA,
    EndpointProblem,
    SingleLayerEMPC,
    TransientRegression,
)
from pymamodels.layers.scenarios import Scenarios
from pymamodels.results.variability import variability

__all__ = [
    "FHOCP",
    "TMA",
    "EndpointProblem",
    "ModifiedProblem",
    "ModifierAdaptation",
    "OffsetFreeEMPC",
    "OptimalOrbit",
    "OrbitTracker",
    "PeriodicMA",
    "Ring",
    "ScenarioNMPC",
    "ScenarioTree",
    "Scenarios",
    "SingleLayerEMPC",
    "Target",
    "TrackingMPC",
    "TransientRegression",
    "TwoLayerRTO",
    "variability",
]
