"""A block's constraints and objective as tapes, grouped by shape."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import is_potentially_variable

from pymamodels.checks import Array
from pymamodels.internals import stored_value
from pymamodels.solver.bounds import Limits, as_number
from pymamodels.solver.snapshot import identical
from pymamodels.solver.survey import Survey, UnsupportedModelError
from pymamodels.solver.tape import Shape, Tape, UntranslatableError


@dataclass
class Group:
    """Tapes of one shape. Each list has an entry for each tape.

    Attributes:
        leaves: Where the tape's leaves are among those of the recording.
        rows: Where the tape's results are among the constraints.
    """

    shape: Shape
    leaves: list[list[int]] = field(default_factory=list)
    numbers: list[list[float]] = field(default_factory=list)
    rows: list[range] = field(default_factory=list)


class Recording:
    """What stays the same while only values, bounds and fixing change.

    The constraints of one block share a tape, so that equal blocks fall into one group.
    """

    def __init__(self, survey: Survey) -> None:
        self.leaves: list[Any] = []
        self._places: dict[int, int] = {}
        self._named: list[Any] = []
        # A Reference can show a constraint a second time.
        unique = {id(constraint): constraint for constraint in survey.constraints}
        self.constraints = list(unique.values())
        groups: dict[Shape, Group] = {}
        limits: list[tuple[Any, Any]] = []
        self._variable_limits: list[Any] = []
        unlimited: list[tuple[Any, Any]] = []
        for start, end in pairwise([0, *survey.ends]):
            tape, first = Tape(), len(limits)
            for constraint in survey.constraints[start:end]:
                if unique.pop(id(constraint), None) is not None:
                    lower, body, upper = constraint.to_bounded_expression()
                    limits.append((lower, upper))
                    self._variable_limits += filter(is_potentially_variable, (lower, upper))
                    if _is_unlimited(lower, upper):
                        # It limits nothing, so it must not matter where its body is undefined.
                        unlimited.append((lower, upper))
                        body = 0.0
                    _record(tape, body, constraint)
            if len(limits) > first:
                shape = tape.shape
                self._add(tape, groups.setdefault(shape, Group(shape)), range(first, len(limits)))
        self.groups = list(groups.values())
        tape, objective = Tape(), survey.objective
        _record(tape, 0.0 if objective is None else objective.expr, objective)
        self.objective_group = Group(tape.shape)
        self._add(tape, self.objective_group, range(1))
        self._named_content = [named.expr for named in self._named]
        self.variable_places = np.flatnonzero([leaf.is_variable_type() for leaf in self.leaves])
        self.variables = [self.leaves[place] for place in self.variable_places]
        self.limits, self._unlimited = Limits(limits), unlimited

    def is_current(self) -> bool:
        """Whether every named expression still has the content that was recorded, the variables
        that serve as limits are still fixed, and the constraints without limits still have none.
        """
        return (
            identical(self._named_content, [named.expr for named in self._named])
            and all(limit.is_fixed() for limit in self._variable_limits)
            and all(_is_unlimited(*pair) for pair in self._unlimited)
        )

    def values(self) -> Array:
        """The value of each leaf; NaN where it has none."""
        stored = list(map(stored_value, self.leaves))
        try:
            return np.array(stored, dtype=float)
        except (TypeError, ValueError):
            return np.array([as_number(each) for each in stored])

    def _add(self, tape: Tape, group: Group, rows: range) -> None:
        places = self._places
        for leaf in tape.leaves:
            if id(leaf) not in places:
                places[id(leaf)] = len(self.leaves)
                self.leaves.append(leaf)
        group.leaves.append([places[id(leaf)] for leaf in tape.leaves])
        group.numbers.append(tape.numbers)
        group.rows.append(rows)
        self._named += tape.named


def _is_unlimited(lower: Any, upper: Any) -> bool:
    return _is_open(lower, -math.inf) and _is_open(upper, math.inf)


def _is_open(limit: Any, infinity: float) -> bool:
    return limit is None or (limit(exception=False) if callable(limit) else limit) == infinity


def _record(tape: Tape, expression: Any, owner: Any) -> None:
    try:
        tape.record(expression)
    except UntranslatableError as error:
        raise UnsupportedModelError(
            f"{owner.name} holds {error}, which ipopt_casadi cannot evaluate. "
            "For external functions, use a solver that reads NL files, such as ipopt."
        ) from None
