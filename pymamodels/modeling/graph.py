"""Expressions cut loose from their Pyomo model, so that stages can be stamped from them."""

import copy
import math
import operator
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import pyomo.core.expr as expr
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pymamodels.errors import InputError
from pymamodels.internals import function_of
from pymamodels.modeling.callbacks import written_out


class Node(NamedTuple):
    """One operation. `detail` is a constant's value, a symbol's key or a function's name."""

    operation: str
    arguments: tuple[int, ...] = ()
    detail: Any = None


_OPERATION_OF_TYPE = (
    (expr.SumExpression, "sum"),
    (expr.NPV_SumExpression, "sum"),
    (expr.ProductExpression, "product"),
    (expr.DivisionExpression, "quotient"),
    (expr.PowExpression, "power"),
    (expr.NegationExpression, "negation"),
    (expr.Expr_ifExpression, "choice"),
    (expr.EqualityExpression, "equal"),
)

_APPLY: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: sum(terms[1:], terms[0]),
    "product": operator.mul,
    "quotient": operator.truediv,
    "power": operator.pow,
    "negation": operator.neg,
    "choice": expr.Expr_if,
    "equal": operator.eq,
    "less": operator.lt,
    "at most": operator.le,
}


class Graph:
    """Expressions as numbered nodes. Equal expressions get the same number.

    A node's arguments always have lower numbers than the node itself.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._orders: dict[int, list[int]] = {}
        self._externals: dict[int, Any] = {}
        self.zero, self.one = self._number(Node("constant", (), 0)), self.constant(1)

    def copy(self) -> Self:
        """The same nodes under the same numbers. What is added to it stays out of this one."""
        other = copy.copy(self)
        vars(other).update((name, copy.copy(each)) for name, each in vars(self).items())
        return other

    def add(self, operation: str, *arguments: int, detail: Any = None) -> int:
        """The node for an operation. Zeros drop out, so that 0 * x does not depend on x."""
        if operation == "sum" or (operation == "product" and self.zero not in arguments):
            neutral = self.zero if operation == "sum" else self.one
            arguments = tuple(each for each in arguments if each != neutral)
            if not arguments or (len(arguments) == 1 and detail is None):
                return arguments[0] if arguments else neutral
        elif operation == "product" or (
            operation in ("negation", "quotient") and arguments[0] == self.zero
        ):
            return self.zero
        return self._number(Node(operation, arguments, detail))

    def _number(self, node: Node) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def constant(self, value: float) -> int:
        return self.add("constant", detail=value)

    def symbol(self, key: Hashable) -> int:
        return self.add("symbol", detail=key)

    def marked(self, node: int, mark: str) -> int:
        """A node with the value of `node`, which `substitute` can tell from it."""
        return self.add("sum", node, detail=mark)

    def difference(self, left: int, right: int) -> int:
        return self.add("sum", left, self.add("negation", right))

    def read(
        self,
        expression: Any,
        node_of_leaf: Callable[[Any], int],
        node_of_named: Callable[[Any, int], int] = lambda _, node: node,
    ) -> int:
        """Add a Pyomo expression.

        `node_of_leaf` places its variables and mutable parameters, and `node_of_named` each
        `Expression` within it, given the node of its content.
        """

        def enter(_parent: Any, child: Any, _position: int) -> tuple[bool, int | None]:
            if type(child) in native_types:
                is_float = isinstance(child, float)
                return False, self.constant(float(child) if is_float else child)
            if child.is_named_expression_type() and child.expr is None:
                raise InputError(f"model: the Expression {child.name} is empty. Give it a value.")
            if child.is_expression_type():
                return True, None
            if is_changeable(child):
                return False, node_of_leaf(child)
            return False, self.constant(pyo.value(child))

        def leave(node: Any, arguments: list[int]) -> int:
            if node.is_named_expression_type():
                return node_of_named(node, arguments[0])
            return self._read_operation(node, arguments)

        visitor = expr.StreamBasedExpressionVisitor(
            initializeWalker=lambda root: enter(None, root, 0),
            beforeChild=enter,
            exitNode=leave,
        )
        return int(visitor.walk_expression(expression))

    def _read_operation(self, node: Any, arguments: list[int]) -> int:
        for pyomo_type, operation in _OPERATION_OF_TYPE:
            if isinstance(node, pyomo_type):
                return self.add(operation, *arguments)
        if isinstance(node, expr.UnaryFunctionExpression):
            return self.add("function", *arguments, detail=node.getname())
        if isinstance(node, expr.InequalityExpression):
            return self.add("less" if node.strict else "at most", *arguments)
        if isinstance(node, expr.RangedExpression):
            return self.add("between", *arguments, detail=tuple(node.strict))
        if isinstance(node, MaxExpression | MinExpression):
            return reduce(partial(self._extreme, isinstance(node, MaxExpression)), arguments)
        if (plain := written_out(node)) is not None:
            places = dict(zip(map(id, plain[0]), arguments, strict=False))
            return self.read(plain[1], partial(_argument, node, places))
        if isinstance(node, expr.ExternalFunctionExpression):
            self._externals[id(function_of(node))] = node
            return self.add("external", *arguments, detail=id(function_of(node)))
        raise InputError(
            f"model: {node} uses {type(node).__name__}, which a continuous process cannot hold. "
            "Rewrite it with smooth functions or Expr_if."
        )

    def _extreme(self, is_max: bool, left: int, right: int) -> int:
        chosen = (right, left) if is_max else (left, right)
        if self.nodes[left].operation == self.nodes[right].operation == "constant":
            return chosen[self.nodes[left].detail > self.nodes[right].detail]
        return self.add("choice", self.add("at most", left, right), *chosen)

    def order(self, root: int) -> list[int]:
        """The nodes that `root` is made of, each after its arguments."""
        if root not in self._orders:
            seen, pending = {root}, [root]
            while pending:
                fresh = set(self.nodes[pending.pop()].arguments) - seen
                seen |= fresh
                pending.extend(fresh)
            self._orders[root] = sorted(seen)
        return self._orders[root]

    def symbols(self, root: int) -> set[int]:
        return {number for number in self.order(root) if self.nodes[number].operation == "symbol"}

    def build(self, root: int, known: dict[int, Any]) -> Any:
        """Compute `root` from the numbers or Pyomo objects in `known`, which gains each node."""
        for number in self.order(root):
            if number not in known:
                node = self.nodes[number]
                known[number] = self._apply(node, [known[index] for index in node.arguments])
        return known[root]

    def evaluate(self, root: int, values: Mapping[int, float]) -> float:
        """The number that `root` is at these values of its symbols; NaN where it is undefined."""
        known = {symbol: values[symbol] for symbol in self.symbols(root)}
        try:
            return float(pyo.value(self.build(root, known)))
        except (ArithmeticError, ValueError, TypeError):
            return math.nan

    def _apply(self, node: Node, arguments: list[Any]) -> Any:
        if node.operation in _APPLY:
            return _APPLY[node.operation](*arguments)
        if node.operation == "constant":
            return node.detail
        if node.operation == "function":
            return (abs if node.detail == "abs" else getattr(expr, node.detail))(*arguments)
        if node.operation == "between":
            return expr.RangedExpression(tuple(arguments), node.detail)
        if node.operation == "external":
            return self._externals[node.detail].create_node_with_local_data(tuple(arguments))
        raise KeyError(f"no value for the symbol {node.detail}")

    def substitute(self, root: int, replacements: Mapping[int, int]) -> int:
        """The node that `root` becomes when the given nodes are replaced."""
        new: dict[int, int] = {}
        for number in self.order(root):
            node = self.nodes[number]
            if number in replacements:
                new[number] = replacements[number]
            else:
                arguments = (new[index] for index in node.arguments)
                new[number] = self.add(node.operation, *arguments, detail=node.detail)
        return new[root]

    def solve_for(self, residual: int, symbol: int, constants: Collection[int]) -> int | None:
        """Solve `residual` = 0, if `symbol` has a coefficient made of `constants` alone."""
        coefficient = self._coefficient(residual, symbol, set(constants))
        if coefficient is None or coefficient == self.zero:
            return None
        rest = self.substitute(residual, {symbol: self.zero})
        return self.add("quotient", self.add("negation", rest), coefficient)

    def _coefficient(self, root: int, symbol: int, constants: set[int]) -> int | None:
        if root == symbol:
            return self.one
        operation, arguments, _ = self.nodes[root]
        inner = {
            index: self._coefficient(index, symbol, constants)
            for index in arguments
            if symbol in self.symbols(index)
        }
        found = {index: node for index, node in inner.items() if node is not None}
        if len(found) < len(inner):
            return None
        if operation in ("sum", "negation"):
            return self.add(operation, *(found[index] for index in arguments if index in found))
        others = [index for index in arguments if index not in found]
        scales = operation == "product" or (operation == "quotient" and arguments[0] in found)
        if scales and len(others) == 1 and self.symbols(others[0]) <= constants:
            return self.add(operation, *(found.get(index, index) for index in arguments))
        return None


def _argument(call: Any, places: Mapping[int, int], leaf: Any) -> int:
    if id(leaf) in places:
        return places[id(leaf)]
    raise InputError(
        f"model: {call.getname()} uses {leaf.name}, which is not among its arguments. Pass it as "
        "one, or write the function as an Expression."
    )


def is_changeable(leaf: Any) -> bool:
    """Whether a leaf of a Pyomo expression is a variable or a mutable parameter."""
    return bool(leaf.is_variable_type() or (leaf.is_parameter_type() and not leaf.is_constant()))
