"""Let IDAES initialize a flowsheet without its own solver binaries."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from pyomo.environ import SolverFactory

from pymamodels.solver.plugin import LegacyIpoptCasadi
from pymamodels.solver.solution import SOLVED, Solution
from pymamodels.solver.survey import Survey

# `initialize()` asks for the first by default, and Initializer objects for the second.
_NAMES = ("ipopt", "ipopt_v2")
_OF_WATERTAP = "ipopt-watertap"  # It needs PyNumero's library besides the executable.

# IDAES's tolerance is meant for unscaled equations. On the scaled ones it leaves errors of 0.2 K.
_TIGHT = {"tol": 1e-10}

# Initialization solves square problems from poor guesses, where the path that IPOPT takes decides.
# IDAES's routines were tried on its own build with HSL, so one path is not enough here.
_OTHER_PATHS: tuple[dict[str, Any], ...] = (
    {},
    {"nlp_scaling_method": "none"},
    {"mu_strategy": "adaptive"},
    {"mu_strategy": "adaptive", "nlp_scaling_method": "none"},
    {"bound_push": 1e-8, "bound_frac": 1e-8, "mu_init": 1e-6},
)


class _StandIn(LegacyIpoptCasadi):
    """Tries a solve that fails again with other settings."""

    def run(
        self, block: Any, survey: Survey, options: Mapping[str, Any], *rest: Any, **named: Any
    ) -> tuple[Solution, str]:
        first = super().run(block, survey, {**options, **_TIGHT}, *rest, **named)
        for path in () if first[0].termination is SOLVED else _OTHER_PATHS:
            other = super().run(block, survey, {**options, **path}, *rest, **named)
            if other[0].termination is SOLVED:
                return other
        return first


def use_solver_in_idaes() -> ExitStack:
    """Make the `SolverFactory` names "ipopt" and "ipopt_v2" stand for `ipopt_casadi`.

    IDAES's `initialize()`, its Initializer objects and `get_solver()` then need no binaries. If
    WaterTAP has been imported, its "ipopt-watertap" is replaced as well.

    Returns:
        What puts the names back: use it in a `with` statement, or call its `close()`.
    """
    restore = ExitStack()
    for name in (*_NAMES, *[_OF_WATERTAP] * (_OF_WATERTAP in SolverFactory)):
        restore.callback(_register, name, SolverFactory.get_class(name), SolverFactory.doc(name))
        _register(name, _StandIn, "ipopt_casadi, standing in for IDAES's IPOPT")
    return restore


def _register(name: str, solver: Any, doc: str) -> None:
    SolverFactory.unregister(name)
    SolverFactory.register(name, doc)(solver)
