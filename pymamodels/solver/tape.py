"""Record Pyomo expressions as a flat list of operations, and replay that list in CasADi.

A tape keeps structure apart from data. Expressions that differ only in their variables,
parameters and numbers have equal `shape`s, so one replay serves them all.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import casadi
from pyomo.core import expr as nodes
from pyomo.core.base.param import Param

from pymamodels.errors import InputError
from pymamodels.internals import stored_value

Operation = tuple[Any, ...]
"""A name, then the positions on the tape of its operands."""

Shape = tuple[tuple[Operation, ...], tuple[int, ...]]
"""The operations of a tape, and the positions of its results."""

_LEAF: Operation = ("leaf",)
_NUMBER: Operation = ("number",)

_SAME_NAME = "log exp sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh ceil floor"
# CasADi's operators take ten times as long to find out that their operands are of this type.
_ADD, _MULTIPLY, _DIVIDE, _RAISE = (
    partial(casadi.SX.binary, code)
    for code in (casadi.OP_ADD, casadi.OP_MUL, casadi.OP_DIV, casadi.OP_POW)
)
_REPLAY: dict[str, Callable[..., Any]] = {
    **{
        name: partial(casadi.SX.unary, getattr(casadi, f"OP_{name.upper()}"))
        for name in _SAME_NAME.split()
    },
    "log10": casadi.log10,
    "abs": casadi.fabs,
    "sum": lambda *terms: reduce(_ADD, terms) if terms else casadi.SX(0),
    "max": lambda *terms: reduce(casadi.fmax, terms),
    "min": lambda *terms: reduce(casadi.fmin, terms),
    "product": _MULTIPLY,
    "division": _DIVIDE,
    "power": _RAISE,
    "negation": partial(casadi.SX.unary, casadi.OP_NEG),
    "if": casadi.if_else,
    "==": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    "< <": lambda low, x, high: casadi.logic_and(low < x, x < high),
    "< <=": lambda low, x, high: casadi.logic_and(low < x, x <= high),
    "<= <": lambda low, x, high: casadi.logic_and(low <= x, x < high),
    "<= <=": lambda low, x, high: casadi.logic_and(low <= x, x <= high),
}

_OPERATORS = {
    nodes.SumExpression: "sum",
    nodes.ProductExpression: "product",
    nodes.DivisionExpression: "division",
    nodes.PowExpression: "power",
    nodes.NegationExpression: "negation",
    nodes.UnaryFunctionExpression: "function",
    nodes.numeric_expr.MaxExpression: "max",
    nodes.numeric_expr.MinExpression: "min",
    nodes.Expr_ifExpression: "if",
    nodes.EqualityExpression: "==",
    nodes.InequalityExpression: "inequality",
    nodes.RangedExpression: "range",
}

# The kind of each class of node met so far.
_kinds: dict[type, str] = {float: "number", int: "number"}


class UntranslatableError(InputError):
    """An expression holds a node that CasADi cannot evaluate."""


class Tape:
    """Expressions in evaluation order. A node that is shared by identity is recorded once.

    Attributes:
        leaves: The variables and parameters, in order of first use.
        numbers: The literal numbers, one for each use.
        named: The named expressions passed through, whose content a user can replace.
    """

    def __init__(self, expressions: Iterable[Any] = ()) -> None:
        self.leaves: list[Any] = []
        self.numbers: list[float] = []
        self.named: list[Any] = []
        self._operations: list[Operation] = []
        self._results: list[int] = []
        self._positions: dict[int, int] = {}
        # Positions are keyed by id, so the nodes must outlive the tape.
        self._roots: list[Any] = []
        for expression in expressions:
            self.record(expression)

    @property
    def shape(self) -> Shape:
        """The structure of the expressions, without their leaves and numbers."""
        return tuple(self._operations), tuple(self._results)

    def record(self, expression: Any) -> None:
        """Append one result. The walk keeps its own stack, as expressions can be very deep."""
        self._roots.append(expression)
        positions, operations = self._positions, self._operations
        stack: list[tuple[Any, str, Iterator[Any], list[int]]] = []
        children: Iterator[Any] = iter((expression,))
        operands = self._results
        while True:
            for child in children:
                position = positions.get(id(child))
                if position is None:
                    kind = _kinds.get(child.__class__) or _classify(child)
                    position = len(operations)
                    if kind == "number":
                        self.numbers.append(child)
                        operations.append(_NUMBER)
                    elif kind == "leaf":
                        positions[id(child)] = position
                        self.leaves.append(child)
                        if stored_value(child) is Param.NoValue:
                            # A scalar Param takes its default only when it is first evaluated.
                            child(exception=False)
                        operations.append(_LEAF)
                    else:
                        stack.append((child, kind, children, operands))
                        children, operands = iter(_operands(child, kind)), []
                        break
                operands.append(position)
            else:
                if not stack:
                    return
                node, kind, children, siblings = stack.pop()
                position = positions[id(node)] = self._close(node, kind, operands)
                operands = siblings
                operands.append(position)

    def _close(self, node: Any, kind: str, operands: list[int]) -> int:
        if kind not in _REPLAY:
            if kind == "named":
                self.named.append(node)
            if kind in ("named", "constant"):
                return operands[0]
            kind = _operation_name(node, kind)
        self._operations.append((kind, *operands))
        return len(self._operations) - 1


def replay(shape: Shape, leaves: Iterable[Any], numbers: Iterable[Any]) -> Any:
    """Return a shape's results as a CasADi column, given a scalar for each leaf and number."""
    values = evaluate(shape, leaves, numbers)
    return as_column([values[position] for position in shape[1]])


def evaluate(
    shape: Shape,
    leaves: Iterable[Any],
    numbers: Iterable[Any],
    is_wanted: Sequence[bool] | None = None,
) -> list[Any]:
    """Return the CasADi scalar at each position, or None for an operation that is not wanted."""
    sources = {"leaf": iter(leaves), "number": iter(numbers)}
    values: list[Any] = []
    for name, *operands in shape[0]:
        if name in sources:
            value = next(sources[name])
            values.append(value if isinstance(value, casadi.SX) else casadi.SX(float(value)))
        elif is_wanted is None or is_wanted[len(values)]:
            values.append(apply(name, [values[position] for position in operands]))
        else:
            values.append(None)
    return values


def apply(name: str, operands: Sequence[Any]) -> Any:
    """Return the result of one operation on CasADi scalars."""
    return _REPLAY[name](*operands)


def as_column(scalars: Sequence[Any]) -> Any:
    """Return them as a dense CasADi column, in which equal parts are computed once."""
    return casadi.densify(casadi.cse(casadi.vertcat(casadi.SX(0, 1), *scalars)))


def differentiate(shape: Shape, results: Any, symbols: Any) -> Any:
    """Return the sparse Jacobian of `results`, which stem from `shape`."""
    # Reverse mode would multiply zero by the NaN of a branch that is not taken.
    return casadi.jacobian(results, symbols, {"allow_reverse": not has_branches(shape)})


def has_branches(shape: Shape) -> bool:
    """Return whether the shape holds an `Expr_if`."""
    return any(operation[0] == "if" for operation in shape[0])


def _operands(node: Any, kind: str) -> Any:
    if kind == "constant":
        return (float(node()),)
    return node.args


def _operation_name(node: Any, kind: str) -> str:
    if kind == "inequality":
        return "<" if node.strict else "<="
    if kind == "range":
        return " ".join("<" if strict else "<=" for strict in node.strict)
    name: str = node.getname()
    if name not in _REPLAY:
        raise UntranslatableError(f"the function {name}")
    return name


def _classify(node: Any) -> str:
    if node is None:
        raise UntranslatableError("an Expression that has no content")
    if not hasattr(node, "is_expression_type"):
        kind = "number" if hasattr(node, "__float__") else None
    elif node.is_named_expression_type():
        kind = "named"
    elif node.is_expression_type():
        kind = next((name for base, name in _OPERATORS.items() if isinstance(node, base)), None)
    elif not node.is_numeric_type() or node.is_indexed():
        kind = None
    else:
        # What is neither a variable nor a parameter is a unit of measure or a wrapped number.
        kind = "leaf" if hasattr(node, "_value") else "constant"
    if kind is None:
        if isinstance(node, nodes.ExternalFunctionExpression):
            raise UntranslatableError(f"the external function {node.getname()}")
        raise UntranslatableError(f"{node}, a {type(node).__name__}")
    _kinds[node.__class__] = kind
    return kind
