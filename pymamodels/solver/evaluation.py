"""The value of a Pyomo expression, without the terms that a zero switches off."""

import math
from contextlib import suppress
from typing import Any

from pyomo.core import expr as nodes

from pymamodels.internals import apply_operation


def value_of(expression: Any) -> float:
    """As `pyo.value`, which would raise on 0 * log(0). NaN where the expression is undefined."""
    with suppress(ArithmeticError, ValueError, TypeError):
        return float(expression() if callable(expression) else expression)
    return float(nodes.StreamBasedExpressionVisitor(exitNode=_value).walk_expression(expression))


def _value(node: Any, operands: list[Any]) -> Any:
    if isinstance(node, nodes.ProductExpression) and 0 in operands:
        return 0.0
    if isinstance(node, nodes.DivisionExpression) and operands[0] == 0:
        return 0.0
    with suppress(ArithmeticError, ValueError, TypeError):
        if operands:
            return float(apply_operation(node, operands))
        return float(node() if callable(node) else node)
    return math.nan
