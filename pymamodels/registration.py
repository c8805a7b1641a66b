"""Make `SolverFactory("ipopt_casadi")` work after `import pymamodels`, which must stay quick."""

from importlib import import_module
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory

SOLVER_NAME = "ipopt_casadi"


def register_solver() -> None:
    """Enter stand-ins. The first use of one imports the solver, which then takes their place."""
    register = SolverFactory.register(SOLVER_NAME, doc="IPOPT in process, through CasADi")
    register(_stand_in("IpoptCasadi"), _stand_in("LegacyIpoptCasadi"))


def _stand_in(name: str) -> type:
    def create(_: type, *arguments: Any, **settings: Any) -> Any:
        return getattr(import_module("pymamodels.solver.plugin"), name)(*arguments, **settings)

    return type(name, (), {"__new__": create})
