"""Find and call any Pyomo solver, whatever its interface."""

import time
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory

from pymamodels.errors import InputError
from pymamodels.quiet import quiet_pyomo
from pymamodels.solver.diagnosis import Violation, explain, worst_violations
from pymamodels.solver.interfaces import interface_of
from pymamodels.solver.outcome import SolveOutcome

_NLP_SOLVERS = (
    "ipopt_casadi ipopt ipopt_v2 cyipopt pounce knitro knitroampl conopt baron bonmin couenne scip"
)


def find_solver(solver: Any) -> Any:
    """The solver object for a `SolverFactory` name or an object. Raises `InputError`.

    Options may follow a name: "ipopt,tol=1e-6,max_iter=50".
    """
    if isinstance(solver, str) and "," in solver:
        name, *options = (part.strip() for part in solver.split(","))
        return _with_options(find_solver(name), options)
    if not isinstance(solver, str):
        if isinstance(solver, type) or not callable(getattr(solver, "solve", None)):
            raise InputError(f"solver: got {solver!r}. Pass a SolverFactory name or a solver.")
        found = solver
    else:
        found = _by_name(solver)
    if not _is_available(found):
        names = [name for name in _NLP_SOLVERS.split() if _is_available(_by_name(name))]
        given = solver if isinstance(solver, str) else solver_name(solver)
        fix = f"Install it, or use one of: {', '.join(names)}. {interface_of(found).requirement}"
        raise InputError(f"solver: {given!r} is not available. {fix.strip()}")
    return found


def _with_options(solver: Any, options: list[str]) -> Any:
    target = interface_of(solver).options
    for option in options:
        name, _, text = (part.strip() for part in option.partition("="))
        if not name or not text:
            raise InputError(f"solver: {option!r} is no option. Write NAME,OPTION=VALUE,...")
        value: Any = text
        for kind in (float, int):
            with suppress(ValueError):
                value = kind(text)
        target[name] = value
    return solver


def _by_name(name: str) -> Any:
    with quiet_pyomo:
        if (plugin := name.partition("_")[0]) in ("pounce", "ripopt"):
            # Its package registers it only once it is imported.
            with suppress(ImportError):
                import_module(f"pyomo_{plugin}")
        if name not in pyo.SolverFactory and name in NewSolverFactory:
            return NewSolverFactory(name)
        return pyo.SolverFactory(name)


def _is_available(solver: Any) -> bool:
    with quiet_pyomo, suppress(Exception):
        return interface_of(solver).is_available()
    return False


def solver_name(solver: Any) -> str:
    """The name under which the solver is registered, or else that of its class."""
    return interface_of(solver).name


def own_options(solver: Any) -> dict[str, Any]:
    """The options that were set on the solver object."""
    return interface_of(solver).own_options()


def solve_foreign(
    solver: Any, block: Any, options: Mapping[str, Any], time_limit: float | None
) -> SolveOutcome:
    """Solve through Pyomo's interface, and put the block's values back after a failure."""
    started = time.perf_counter()
    root = block.model() or block
    variables = list(root.component_data_objects(pyo.Var))
    before = [variable.value for variable in variables]
    ok, iterations, violations = False, 0, tuple[Violation, ...]()
    try:
        with quiet_pyomo:
            ending = interface_of(solver).solve(block, options, time_limit)
            ok, message, iterations = ending.ok, "Solved", ending.iterations
            if not ok:
                message = f"{solver_name(solver)} stopped with {ending.condition}"
                violations = _violations(block)
    except InputError:
        raise
    except Exception as error:
        message = f"{solver_name(solver)} failed with {type(error).__name__} ({error})"
        violations = tuple(each for each in _violations(block) if np.isnan(each.size))
    finally:
        if not ok:
            for variable, value in zip(variables, before, strict=True):
                variable.set_value(value, skip_validation=True)
    seconds = time.perf_counter() - started
    return SolveOutcome(ok, explain(message, violations), iterations, seconds, violations)


def _violations(block: Any) -> tuple[Violation, ...]:
    constraints = list(block.component_data_objects(pyo.Constraint, active=True))
    with quiet_pyomo:
        return worst_violations(constraints, np.array([_excess(each) for each in constraints]))


def _excess(constraint: Any) -> float:
    try:
        return float(np.max([0.0, -constraint.lslack(), -constraint.uslack()]))
    except (ArithmeticError, ValueError, TypeError):
        return np.nan
