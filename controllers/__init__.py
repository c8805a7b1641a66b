"""Controllers, and the Pyomo blocks that they solve."""

from pymamodels.controllers.fhocp import FHOCP
from pymamodels.controllers.offset_free import OffsetFreeEMPC
from pymamodels.controllers.target import Target

__all__ = ["FHOCP", "OffsetFreeEMPC", "Target"]
