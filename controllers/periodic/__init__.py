"""Control of a plant whose optimum is an orbit."""

from pymamodels.controllers.periodic.controller import PeriodicMA
from pymamodels.controllers.periodic.optimal_orbit import OptimalOrbit
from pymamodels.controllers.periodic.ring import Ring
from pymamodels.controllers.periodic.tracker import OrbitTracker

__all__ = ["OptimalOrbit", "OrbitTracker", "PeriodicMA", "Ring"]
