"""Controllers, and the Pyomo blocks that they solve."""

from pymamodels.controllers.offset_free.controller import OffsetFreeEMPC
from pymamodels.controllers.offset_free.fhocp import FHOCP
from pymamodels.controllers.offset_free.target import Target
from pymamodels.controllers.periodic.controller import PeriodicMA
from pymamodels.controllers.periodic.optimal_orbit import OptimalOrbit
from pymamodels.controllers.periodic.ring import Ring
from pymamodels.controllers.periodic.tracker import OrbitTracker
from pymamodels.controllers.robust.controller import ScenarioNMPC
from pymamodels.controllers.robust.narrowing import plot_ranges
from pymamodels.controllers.robust.tree import ScenarioTree
from pymamodels.controllers.rto.modified_problem import ModifiedProblem
from pymamodels.controllers.rto.modifier_adaptation import ModifierAdaptation
from pymamodels.controllers.rto.two_layer import TwoLayerRTO
from pymamodels.controllers.rto.two_step import TwoStepRTO
from pymamodels.controllers.tracking.controller import TrackingMPC
from pymamodels.controllers.transient.controller import SingleLayerEMPC
from pymamodels.controllers.transient.endpoint import EndpointProblem
from pymamodels.layers.scenarios import Scenarios
from pymamodels.modifiers.learned import TransientRegression
from pymamodels.modifiers.transient.tma import TMA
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
    "TwoStepRTO",
    "plot_ranges",
    "variability",
]
