"""Find out from its source whether the rule of a time-indexed `Block` computes with time.

This is for a rule that cannot be called again, as one that adds to the model around it may not.
"""

import ast
import inspect
import math
import textwrap
from typing import Any

from pymamodels.internals import indexed_function, rule_of

_FUNCTIONS = {*dir(math), "interp"}
_GUESSES = ("initialize", "doc")


def computes_with_time(block: Any, position: int) -> bool:
    """Whether the index at `position` enters arithmetic, or is compared with a later time."""
    rule = indexed_function(rule_of(block))
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(rule)))  # type: ignore[arg-type]
    except (OSError, SyntaxError, TypeError):
        return False
    function = tree.body[0]
    if not isinstance(function, ast.FunctionDef) or function.args.vararg:
        return False
    indices = function.args.args[1:]
    return -len(indices) <= position < len(indices) and _uses(function, indices[position].arg)


def _uses(node: ast.AST, time: str) -> bool:
    if isinstance(node, ast.Subscript):
        return _uses(node.value, time)
    if isinstance(node, ast.keyword) and node.arg in _GUESSES:
        return False
    if any(isinstance(each, ast.Name) and each.id == time for each in _operands(node)):
        return True
    return any(_uses(child, time) for child in ast.iter_child_nodes(node))


def _operands(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.BinOp):
        is_text = isinstance(node.left, ast.Constant) and isinstance(node.left.value, str)
        return [] if is_text else [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return [] if isinstance(node.op, ast.Not) else [node.operand]
    if isinstance(node, ast.Call):
        return node.args if ast.unparse(node.func).rpartition(".")[2] in _FUNCTIONS else []
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        return sides if any(isinstance(each, ast.Constant) and each.value for each in sides) else []
    return []
