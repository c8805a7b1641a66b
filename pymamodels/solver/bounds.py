"""Read many bounds, quickly while they stay the same."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymamodels.checks import Array
from pymamodels.internals import domain_of, stored_lower, stored_upper
from pymamodels.solver.snapshot import identical
from pymamodels.solver.survey import UnsupportedModelError


def as_number(stored: Any) -> float:
    """A stored value as a float, or NaN if there is none."""
    try:
        return float(stored)
    except (TypeError, ValueError):
        return np.nan


class Limits:
    """Pairs of lower and upper limits, each a number, None or an expression in parameters."""

    def __init__(self, pairs: Sequence[tuple[Any, Any]]) -> None:
        sides = [-np.inf if lower is None else lower for lower, _ in pairs]
        sides += [np.inf if upper is None else upper for _, upper in pairs]
        self._numbers = np.array([np.nan if callable(side) else side for side in sides], float)
        self._places = np.flatnonzero([callable(side) for side in sides])
        # One parameter often limits every stage, and is then evaluated once.
        distinct = {id(sides[place]): sides[place] for place in self._places}
        ranks = {key: rank for rank, key in enumerate(distinct)}
        self._ranks = np.array([ranks[id(sides[place])] for place in self._places], dtype=int)
        self._expressions: list[Any] = list(distinct.values())
        self._values: list[float] = []

    def read(self) -> Array:
        """The lower limits in one row, and the upper limits in another."""
        if self._expressions:
            values = [as_number(each(exception=False)) for each in self._expressions]
            if values != self._values:
                self._numbers[self._places], self._values = np.take(values, self._ranks), values
        return self._numbers.reshape(2, -1)


class Bounds:
    """The bounds of a list of continuous variables."""

    def __init__(self, variables: Sequence[Any]) -> None:
        self.variables = variables
        self.last: Array = np.empty((2, 0))
        self._domains: list[Any] = []
        self._of_domains: Array = np.empty((2, 0))
        self._sides: list[Any] = []
        self._own = Limits([])

    def read(self) -> Array:
        """The lower bounds in one row, and the upper bounds in another."""
        variables = self.variables
        domains = list(map(domain_of, variables))
        if not identical(domains, self._domains):
            self._of_domains, self._domains = self._read_domains(domains), domains
        lower, upper = list(map(stored_lower, variables)), list(map(stored_upper, variables))
        if not identical(sides := lower + upper, self._sides):
            self._own, self._sides = Limits(list(zip(lower, upper, strict=True))), sides
        return self.evaluate()

    def evaluate(self) -> Array:
        """As `read`, if no bound was replaced since then."""
        own, given = self._own.read(), self._of_domains
        self.last = np.array([np.maximum(own[0], given[0]), np.minimum(own[1], given[1])])
        return self.last

    def _read_domains(self, domains: list[Any]) -> Array:
        known: dict[int, tuple[Any, Any]] = {}
        for variable, domain in zip(self.variables, domains, strict=True):
            if id(domain) in known:
                continue
            if not variable.is_continuous():
                raise UnsupportedModelError(
                    f"{variable.name} is a discrete variable, which ipopt_casadi cannot take. "
                    "Fix or relax it, or use a MINLP solver such as bonmin or scip."
                )
            known[id(domain)] = domain.bounds()
        return Limits([known[id(domain)] for domain in domains]).read()
