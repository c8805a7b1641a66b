"""Try a solver on a tiny problem, so that one that cannot work is refused before a run."""

from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakKeyDictionary

import pyomo.environ as pyo

from pymamodels.errors import InputError
from pymamodels.solver.foreign import solver_name
from pymamodels.solver.outcome import SolveOutcome

_SECONDS = 30.0  # Enough to start any program. It also shows that the solver takes a time limit.
_ANSWER = 1.0
_TOLERANCE = 0.05  # The user may have loosened the solver's own.
# A solver that stops at a limit of the user's own does work.
_LIMITS = ("maxiterations", "iterationlimit", "iteration limit", "maxtimelimit", "time limit")
_NONLINEAR = 3

_Shape = tuple[int | None, int]
"""The degree of the objective, None without one, and that of the constraints."""

_passed: set[str] = set()
_passed_objects: WeakKeyDictionary[Any, None] = WeakKeyDictionary()


def try_once(
    given: Any, solver: Any, block: Any, solve: Callable[[Any, float], SolveOutcome]
) -> None:
    """Raise `InputError` unless `solver` can solve a problem of `block`'s kind.

    Args:
        given: The name or the object by which the user chose it. Each is tried once.
        solve: Solves a block within a time limit.
    """
    is_name = isinstance(given, str)
    can_be_noted = is_name or (isinstance(solver, Hashable) and hasattr(solver, "__weakref__"))
    if can_be_noted and given in (_passed if is_name else _passed_objects):
        return
    general = (_NONLINEAR, _NONLINEAR)
    if (fault := _fault(general, solve)) is None:
        if is_name:
            _passed.add(given)
        elif can_be_noted:
            _passed_objects[given] = None
    # A linear solver is right for a linear block. The degrees of a large block take time to find.
    elif (shape := _shape(block)) == general or (fault := _fault(shape, solve)):
        raise InputError(
            f"solver: {given if is_name else solver_name(solver)!r} cannot solve a test problem "
            f"with two variables. {fault} Check its options, its licence and that it takes "
            'nonlinear problems, or use "ipopt_casadi".'
        )


def _fault(shape: _Shape, solve: Callable[[Any, float], SolveOutcome]) -> str | None:
    problem = _problem(*shape)
    outcome = solve(problem, _SECONDS)
    if not outcome.ok:
        return None if any(each in outcome.message.lower() for each in _LIMITS) else outcome.message
    if (found := problem.x.value) is None or not abs(found - _ANSWER) < _TOLERANCE:
        return f"It reports x = {found} as solved, and the answer is {_ANSWER:g}."
    return None


def _problem(objective: int | None, constraints: int) -> Any:
    """Like a layer, it has a mutable parameter, a bounded variable and one that is named slack."""
    m = pyo.ConcreteModel()
    m.answer = pyo.Param(initialize=_ANSWER, mutable=True)
    m.x = pyo.Var(initialize=2.0, bounds=(0, 3))
    m.slack = pyo.Var(initialize=1.0, bounds=(0, 30))
    error = m.x - m.answer
    rising = {1: error, 2: m.x**2 - m.answer**2, _NONLINEAR: pyo.exp(error) - 1}
    m.balance = pyo.Constraint(expr=m.slack == rising[constraints] + 0.5)
    if objective is None:
        m.level = pyo.Constraint(expr=m.slack == 0.5)
    else:
        m.limit = pyo.Constraint(expr=m.slack >= 0.5)
        m.cost = pyo.Objective(expr=rising[objective])
    return m


def _shape(block: Any) -> _Shape:
    def degree(kind: Any, part: str) -> int | None:
        members = block.component_data_objects(kind, active=True)
        found = (getattr(each, part).polynomial_degree() for each in members)
        degrees = (_NONLINEAR if each is None else min(max(each, 1), _NONLINEAR) for each in found)
        return max(degrees, default=None)

    return degree(pyo.Objective, "expr"), degree(pyo.Constraint, "body") or 1
