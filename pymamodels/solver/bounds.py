"""Read the bounds of many variables, quickly while they stay the same."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymamodels.checks import Array
from pymamodels.solver.survey import UnsupportedModelError, identical


class Bounds:
    """The bounds of a list of continuous variables."""

    def __init__(self, variables: Sequence[Any]) -> None:
        self.variables = variables
        self._sources: list[Any] = []
        self._mutable: list[int] = []
        self.last = np.empty((2, len(variables)))

    def read(self) -> Array:
        """The lower bounds in one row, and the upper bounds in another."""
        variables = self.variables
        sources = [variable._lb for variable in variables]
        sources += [variable._ub for variable in variables]
        sources += [variable._domain for variable in variables]
        if not identical(sources, self._sources):
            self._refresh(sources)
        for place in self._mutable:
            self.last[:, place] = _bounds_of(variables[place])
        return self.last

    def _refresh(self, sources: list[Any]) -> None:
        size = len(self.variables)
        previous = self._sources or [self] * len(sources)
        pairs = enumerate(zip(sources, previous, strict=True))
        changed = {place % size for place, (new, old) in pairs if new is not old}
        self._sources = []
        for place in sorted(changed):
            variable = self.variables[place]
            if not variable.is_continuous():
                raise UnsupportedModelError(
                    f"{variable.name} is a discrete variable, which ipopt_casadi cannot take. "
                    "Fix or relax it, or use a MINLP solver such as bonmin or scip."
                )
            self.last[:, place] = _bounds_of(variable)
        self._mutable = [place % size for place in range(2 * size) if callable(sources[place])]
        self._sources = sources


def _bounds_of(variable: Any) -> tuple[float, float]:
    try:
        lower, upper = variable.bounds
    except ValueError:
        return np.nan, np.nan
    return -np.inf if lower is None else lower, np.inf if upper is None else upper
