"""In-process IPOPT, and one way to call any Pyomo solver."""

from pymamodels.solver.compiled import CompiledExpressions

__all__ = ["CompiledExpressions"]
