"""Find and call any Pyomo solver, of either API."""

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory

from pymamodels.errors import InputError
from pymamodels.quiet import quiet_pyomo
from pymamodels.solver.diagnosis import Violation, explain, worst_violations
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
        raise InputError(
            f"solver: {given!r} is not available. Install it, or use one of: {', '.join(names)}."
        )
    return found


def _with_options(solver: Any, options: list[str]) -> Any:
    target = solver.config.solver_options if _is_new(solver) else solver.options
    for option in options:
        name, _, text = (part.strip() for part in option.partition("="))
        if not name or not text:
            raise InputError(f"solver: {option!r} is no option. Write NAME,OPTION=VALUE,...")
        target[name] = text
        for kind in (float, int):
            with suppress(ValueError):
                target[name] = kind(text)
    return solver


def _by_name(name: str) -> Any:
    with quiet_pyomo:
        if name.startswith("pounce"):
            # Its package registers it only once it is imported.
            with suppress(ImportError):
                import_module("pyomo_pounce")
        if name not in pyo.SolverFactory and name in NewSolverFactory:
            return NewSolverFactory(name)
        return pyo.SolverFactory(name)


def _is_available(solver: Any) -> bool:
    if not hasattr(type(solver), "available"):
        return True
    with quiet_pyomo, suppress(Exception):
        return bool(solver.available() if _is_new(solver) else solver.available(False))
    return False


def _is_new(solver: Any) -> bool:
    return isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper)


def solver_name(solver: Any) -> str:
    """The name under which the solver is registered, or else that of its class."""
    # The stand-in that Pyomo returns for an unknown name has a `type`, and raises on `name`.
    return str(vars(solver).get("type") or getattr(solver, "name", type(solver).__name__))


def takes_ipopt_options(solver: Any) -> bool:
    """Whether the solver is IPOPT or follows its options and suffixes."""
    return bool(re.search("ipopt|pounce", solver_name(solver), re.IGNORECASE))


def own_options(solver: Any) -> dict[str, Any]:
    """The options that were set on the solver object."""
    if isinstance(solver, SolverBase):
        return dict(solver.config.solver_options.value())
    options = getattr(solver, "options", None)
    if options is None:
        options = getattr(getattr(solver, "config", None), "options", {})
    return {name: value for name, value in options.items() if name != "solver"}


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
            ok, message, iterations = _call(solver, block, options, time_limit)
            if not ok:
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


def _call(
    solver: Any, block: Any, options: Mapping[str, Any], time_limit: float | None
) -> tuple[bool, str, int]:
    if _is_new(solver):
        limit = {} if time_limit is None else {"time_limit": time_limit}
        results = solver.solve(
            block,
            solver_options=dict(options),
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **limit,
        )
        if results.solution_status.name != "noSolution":
            results.solution_loader.load_solution()
        condition = results.termination_condition.name
        ok = condition == "convergenceCriteriaSatisfied"
        iterations = results.extra_info.value().get("iteration_count") or 0
    else:
        settings: dict[str, Any] = {"options": dict(options)} if options else {}
        if time_limit is not None and not takes_ipopt_options(solver):
            settings["timelimit"] = time_limit
        with _options_kept(solver):
            results = solver.solve(block, **settings)
        condition = str(results.solver.termination_condition)
        ok = pyo.check_optimal_termination(results)
        counted = re.search(r"Number of Iterations\.*: *(\d+)", vars(solver).get("_log") or "")
        iterations = int(counted[1]) if counted else 0
    return ok, "Solved" if ok else f"{solver_name(solver)} stopped with {condition}", iterations


@contextmanager
def _options_kept(solver: Any) -> Iterator[None]:
    """Pyomo's wrapper of a new solver would keep one call's options for all later calls."""
    kept = own_options(solver) if isinstance(solver, LegacySolverWrapper) else None
    try:
        yield
    finally:
        if kept is not None:
            solver.config.solver_options.reset()
            solver.config.solver_options.set_value(kept)


def _violations(block: Any) -> tuple[Violation, ...]:
    constraints = list(block.component_data_objects(pyo.Constraint, active=True))
    with quiet_pyomo:
        return worst_violations(constraints, np.array([_excess(each) for each in constraints]))


def _excess(constraint: Any) -> float:
    try:
        return float(np.max([0.0, -constraint.lslack(), -constraint.uslack()]))
    except (ArithmeticError, ValueError, TypeError):
        return np.nan
