"""Which initial conditions say something new, judged by their slopes along the equations.

Structure alone cannot tell: IDAES's PI controller states its control law a second time.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from pymamodels.checks import Array
from pymamodels.modeling.equations import Equations
from pymamodels.modeling.slopes import Slopes
from pymamodels.modeling.structure import incidence

# Of the terms that were added up to give a slope. What is left of a cancellation is far smaller.
_ROUNDING = 1e-9


class Choice(NamedTuple):
    """The conditions that are imposed, and the states that they leave at their values."""

    conditions: list[str]
    states: list[str]


class Tangents(NamedTuple):
    """A row for each condition, while the equations hold.

    Attributes:
        slopes: By the states.
        gross: The same, had none of their terms cancelled.
        misses: How far the condition is from holding, as a share of its terms.
        weights: The share that each equation has in it.
    """

    slopes: Array
    gross: Array
    misses: Array
    weights: Array


class InitialConditions:
    """Conditions by name, as functions of the states alone."""

    def __init__(
        self, equations: Equations, conditions: Mapping[str, int], values: Mapping[int, float]
    ) -> None:
        self.equations, self.names = equations, list(conditions)
        groups = equations.rates, equations.algebraics, equations.states, equations.inputs
        self._roots = roots = [*equations.residuals.values(), *conditions.values()]
        symbols = [symbol for group in groups for symbol in group.values()]
        self.slopes = Slopes(equations.graph, roots, symbols, values)

    def structure(self, point: Array | None = None) -> Tangents:
        """Tangents from slopes that are made up, where the real ones are of no use."""
        point = np.ones(len(self.slopes.symbols)) if point is None else point
        matrix = incidence(self.equations.graph, self._roots, self.slopes.symbols)
        matrix.data = np.random.default_rng(0).uniform(1, 2, matrix.nnz)
        found = self._tangents(point, self.slopes.at(point)[0], matrix.tocsc())
        return cast(Tangents, found)

    def tangents(self, point: Array) -> Tangents | None:
        """None where the equations are singular or have no slopes."""
        return self._tangents(point, *self.slopes.at(point))

    def _tangents(self, point: Array, residuals: Array, jacobian: Any) -> Tangents | None:
        count, states = len(self.equations.residuals), len(self.equations.states)
        square, given = jacobian[:count, :count], jacobian[count:].toarray()
        if not np.isfinite(jacobian.data).all() or structural_rank(square) < count:
            return None
        try:
            factors = splu(square)
        except RuntimeError:
            return None
        direct = given[:, count : count + states]
        by_states = jacobian[:count, count : count + states].toarray()
        weights = factors.solve(given[:, :count].T, "T").T
        inner = np.abs(by_states) + abs(square) @ np.abs(factors.solve(by_states))
        terms = abs(jacobian) @ np.abs(point)
        sizes = terms[count:] + np.abs(weights) @ terms[:count] + np.abs(residuals[count:])
        return Tangents(
            direct - weights @ by_states,
            np.abs(direct) + np.abs(weights) @ inner,
            np.abs(residuals[count:]) / np.maximum(sizes, np.finfo(float).tiny),
            weights,
        )

    def choose(
        self, tangents: Tangents, sizes: Array, blank: Mapping[str, Collection[str]]
    ) -> Choice:
        """Take each condition in turn that is independent of those before it.

        Args:
            tangents: At some point.
            sizes: Of the states. A condition settles the one with the most effect on it.
            blank: For a condition that is only a guess, the states that it may settle.
        """
        states = list(self.equations.states)
        slopes, gross = tangents.slopes.copy(), tangents.gross.copy()
        settled: dict[str, str] = {}
        for row, name in enumerate(self.names):
            is_free = np.abs(slopes[row]) > _ROUNDING * gross[row]
            is_free &= _among(states, blank.get(name, states)) & ~_among(states, settled)
            if is_free.any():
                columns = np.flatnonzero(is_free)
                pivot = columns[np.argmax(np.abs(slopes[row, columns]) * sizes[columns])]
                settled[states[pivot]] = name
                shares = slopes[row + 1 :, pivot] / slopes[row, pivot]
                slopes[row + 1 :] -= np.outer(shares, slopes[row])
                gross[row + 1 :] += np.outer(np.abs(shares), gross[row])
        return Choice(list(settled.values()), [name for name in states if name not in settled])


def _among(names: Sequence[str], chosen: Collection[str]) -> NDArray[np.bool_]:
    return np.array([name in chosen for name in names], dtype=bool)
