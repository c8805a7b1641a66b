"""Let IDAES initialize a flowsheet without its own solver binaries."""

from contextlib import ExitStack
from typing import Any

from pyomo.environ import SolverFactory

from pymamodels.solver.plugin import LegacyIpoptCasadi

# `initialize()` asks for the first by default, and Initializer objects for the second.
_NAMES = ("ipopt", "ipopt_v2")


def use_solver_in_idaes() -> ExitStack:
    """Make the `SolverFactory` names "ipopt" and "ipopt_v2" stand for `ipopt_casadi`.

    IDAES's `initialize()`, its Initializer objects and `get_solver()` then need no binaries.

    Returns:
        What puts both names back: use it in a `with` statement, or call its `close()`.
    """
    restore = ExitStack()
    for name in _NAMES:
        restore.callback(_register, name, SolverFactory.get_class(name), SolverFactory.doc(name))
        _register(name, LegacyIpoptCasadi, "ipopt_casadi, standing in for IDAES's IPOPT")
    return restore


def _register(name: str, solver: Any, doc: str) -> None:
    SolverFactory.unregister(name)
    SolverFactory.register(name, doc)(solver)
