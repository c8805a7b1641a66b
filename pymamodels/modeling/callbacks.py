"""Calls of Python functions and of piecewise-linear functions, written out as plain expressions."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import ExternalFunctionExpression

from pymamodels.errors import InputError
from pymamodels.internals import function_of, has_derivatives, points_of
from pymamodels.modeling.tables import lookup
from pymamodels.quiet import quiet_pyomo


def written_out(call: Any) -> tuple[list[Any], Any] | None:
    """A variable for each argument of `call`, and its result in terms of those; or None."""
    is_table = hasattr(call, "pw_linear_function")
    is_python = isinstance(call, ExternalFunctionExpression) and isinstance(
        function_of(call), PythonCallbackFunction
    )
    if not is_table and not is_python:
        return None
    # Pyomo appends the identity of a Python function to its arguments.
    variables = [pyo.Var() for _ in range(call.nargs() - is_python)]
    for variable in variables:
        variable.construct()
    if is_table:
        return variables, _table(call.pw_linear_function, variables)
    result = _traced(function_of(call), variables)
    return None if result is None else (variables, result)


def _table(function: Any, variables: list[Any]) -> Any:
    if len(variables) > 1:
        raise InputError(
            f"model: {function.name} is piecewise linear in several variables, which a continuous "
            "process cannot hold. Fit a smooth function, or add or multiply pymamodels.lookup "
            "tables of one variable each."
        )
    points = sorted(point[0] for point in points_of(function))
    return lookup(variables[0], points, [pyo.value(function(point)) for point in points])


def _traced(function: Any, variables: list[Any]) -> Any:
    """Code that needs numbers raises on variables without values, so it is never misread."""
    try:
        with quiet_pyomo:
            result = function_of(function)(*variables)
            if result.is_numeric_type():
                return result
    except Exception:
        pass
    if not has_derivatives(function):
        raise InputError(
            f"model: {function.name} is a Python function that only takes numbers, so it has no "
            "derivatives. Write it with Pyomo's own functions, such as pyo.exp and pyo.Expr_if, "
            "and a table as pymamodels.lookup(x, points, values)."
        )
    return None
