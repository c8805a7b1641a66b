"""Terms that a zero switches off, as in share * log(q), share / q or (share * q) ** 0.8.

They have no value and no slope, as in Pyomo's NL writer, which drops them. A tape cannot drop them,
since it serves every value of its parameters, and 0 * NaN is NaN. So while such a term is off, a
function within it is given a harmless argument in place of one at which it has no derivatives.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import casadi

from pymamodels.solver.tape import Operation, Shape, apply, as_column, evaluate

# The operations that lack derivatives somewhere: which operand decides, where all is well with it,
# and a value there.
_DOMAINS: dict[str, tuple[int, Callable[[Any], Any], float]] = {
    **dict.fromkeys(("log", "log10", "sqrt", "power"), (0, lambda x: x > 0, 1.0)),
    **dict.fromkeys(("asin", "acos", "atanh"), (0, lambda x: casadi.fabs(x) < 1, 0.0)),
    "acosh": (0, lambda x: x > 1, 2.0),
    "division": (1, lambda x: casadi.fabs(x) > 0, 1.0),
    "exp": (0, lambda x: x < 700, 0.0),  # Beyond this it overflows.
}
_KEEP_ZERO = {"negation", "abs", "sqrt", "sin", "tan", "asin", "atan", "sinh", "tanh", "atanh"}


class Switches:
    """The parts of a shape that depend on no unknown, and whose zero would switch off a term.

    Args:
        shape: Of a tape.
        is_known: For each leaf, whether it is a parameter or a fixed variable.
        numbers: The tape's numbers, with None for one that is not always the same.

    Attributes:
        positions: Of those parts on the tape.
    """

    def __init__(
        self, shape: Shape, is_known: Sequence[bool], numbers: Iterable[float | None]
    ) -> None:
        self._shape, operations = shape, shape[0]
        leaves, given = iter(is_known), iter(numbers)
        self._is_constant: list[bool] = []
        self._numbers: dict[int, float | None] = {}
        self._is_partial: list[bool] = []
        holds_partial: list[bool] = []
        for at, (name, *operands) in enumerate(operations):
            if name == "number":
                self._numbers[at] = next(given)
            is_constant = all(map(self._is_constant.__getitem__, operands))
            self._is_constant.append(next(leaves) if name == "leaf" else is_constant)
            self._is_partial.append(name in _DOMAINS and not self._is_total(name, operands))
            holds_partial.append(self._is_partial[at] or any(holds_partial[o] for o in operands))
        self._holds_partial = holds_partial
        self._counts = self._zeros_that_count()
        self.positions = tuple(
            at
            for at in sorted(self._counts)
            if self._is_constant[at] and not self._numbers.get(at) and self._is_atom(at)
        )

    def values(self, leaves: Iterable[Any], numbers: Iterable[Any]) -> Any:
        """Those of the `positions`, as a CasADi column."""
        values = evaluate(self._shape, leaves, numbers, self._is_constant)
        return as_column([values[at] for at in self.positions])

    def replay(self, leaves: Sequence[Any], numbers: Sequence[Any]) -> Any:
        """The shape's results, which are finite whatever a term that is switched off holds."""
        operations, results = self._shape
        values = evaluate(self._shape, leaves, numbers, self._is_constant)
        is_zero = self._zeros(values)
        is_unused = self._unused(is_zero)
        for at, (name, *operands) in enumerate(operations):
            if not operands:
                continue
            given = [values[each] for each in operands]
            if self._is_partial[at]:
                is_off = is_zero.get(operands[1]) if name == "power" else None
                is_idle = reduce(_either, (is_unused[at], is_zero.get(at), is_off))
                values[at] = _guarded(name, given, is_idle)
            else:
                values[at] = apply(name, given)
        return as_column([values[at] for at in results])

    def _is_total(self, name: str, operands: Sequence[int]) -> bool:
        """A square and a division by a number are defined everywhere."""
        if name not in ("power", "division") or (number := self._numbers.get(operands[1])) is None:
            return False
        return number != 0 if name == "division" else number >= 0 and float(number).is_integer()

    def _is_atom(self, at: int) -> bool:
        """Whether only its value tells that a constant is zero, and not that of a factor."""
        operation = self._shape[0][at]
        return operation[0] == "sum" or not _zeroed_by(operation)

    def _zeros_that_count(self) -> set[int]:
        counts: set[int] = set()
        for at, operation in reversed(list(enumerate(self._shape[0]))):
            name, *operands = operation
            if at in counts or (self._is_partial[at] and name in ("sqrt", "power")):
                counts.update(_zeroed_by(operation))
            if name == "product":
                counts.update(a for a, b in (operands, operands[::-1]) if self._holds_partial[b])
            elif name == "division" and (self._is_partial[at] or self._holds_partial[operands[1]]):
                counts.add(operands[0])
            elif name == "power" and self._is_partial[at]:
                counts.add(operands[1])
        return counts

    def _zeros(self, constants: Sequence[Any]) -> dict[int, Any]:
        """When each part is zero whatever the unknowns are. One that never is has no entry."""
        is_zero = {at: constants[at] == 0 for at in self.positions}
        for at, operation in enumerate(self._shape[0]):
            if at in is_zero or not (at in self._counts or self._is_partial[at]):
                continue
            found = [is_zero.get(each) for each in _zeroed_by(operation)]
            when = reduce(_both if operation[0] == "sum" else _either, found) if found else None
            if operation[0] == "power":
                exponent = operation[2]
                is_fixed = self._is_constant[exponent]
                when = _both(when, constants[exponent] > 0) if is_fixed else None
            if when is not None:
                is_zero[at] = when
        return is_zero

    def _unused(self, is_zero: dict[int, Any]) -> dict[int, Any]:
        """When no result depends on each part, or None if one always does."""
        operations, results = self._shape
        is_unused: dict[int, Any] = dict.fromkeys(results)
        for at, (name, *operands) in reversed(list(enumerate(operations))):
            for place, operand in enumerate(operands):
                if not self._holds_partial[operand]:
                    continue
                when = is_unused[at]
                if name == "product" or (name, place) in (("division", 1), ("power", 0)):
                    when = _either(when, is_zero.get(operands[1 - place]))
                is_unused[operand] = (
                    _both(is_unused[operand], when) if operand in is_unused else when
                )
        return is_unused


def _guarded(name: str, operands: list[Any], is_idle: Any) -> Any:
    """The operand is replaced, and not only the result, so that no derivative meets a NaN."""
    if is_idle is None:
        return apply(name, operands)
    place, is_regular, harmless = _DOMAINS[name]
    is_replaced = casadi.logic_and(is_idle, casadi.logic_not(is_regular(operands[place])))
    operands[place] = casadi.if_else(is_replaced, harmless, operands[place])
    at_zero = operands[1] == 0 if name == "power" else 0.0
    return casadi.if_else(is_replaced, at_zero, apply(name, operands))


def _zeroed_by(operation: Operation) -> Operation:
    """The operands whose zero makes the result zero: all those of a sum, and else any."""
    name = operation[0]
    if name in ("sum", "product"):
        return operation[1:]
    return operation[1:2] if name in _KEEP_ZERO or name in ("division", "power") else ()


def _either(first: Any, second: Any) -> Any:
    """Of two conditions, where None is one that never holds."""
    if first is None or second is None:
        return second if first is None else first
    return casadi.logic_or(first, second)


def _both(first: Any, second: Any) -> Any:
    return None if first is None or second is None else casadi.logic_and(first, second)
