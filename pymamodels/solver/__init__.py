"""In-process IPOPT, and one way to call any Pyomo solver."""

from pymamodels.solver.block_solver import BlockSolver
from pymamodels.solver.diagnosis import Violation
from pymamodels.solver.outcome import SolveOutcome
from pymamodels.solver.plugin import IpoptCasadi

__all__ = ["BlockSolver", "IpoptCasadi", "SolveOutcome", "Violation"]
