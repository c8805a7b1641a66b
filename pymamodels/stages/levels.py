"""Integrating levels and conserved holdups: the directions in which a process rests anywhere."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.linalg import null_space, qr

from pymamodels.checks import Array

# A mode that decays by less than this in a sample is taken to integrate. Rounding leaves 1e-13.
_SINGULAR = 1e-10
_NEAR_ONE = 1e-4  # Rounding moves a triple pole by the cube root of itself.
_NEGLIGIBLE = 1e-8  # As a share of a state's size.


@dataclass(frozen=True)
class Levels:
    """The poles at 1 of a process. Its steady-state equations lack one condition for each.

    A *level* integrates an imbalance of the inputs, and can be brought anywhere. A *conserved*
    quantity stays what it is, whatever the inputs do.

    Attributes:
        drifting: The states whose balances fail to close when the inputs are out of balance.
        names: The state that stands for each conserved quantity, and then for each level.
        weights: Each of those quantities, as a row of weights on the states.
        conserved: How many are conserved.
    """

    drifting: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    weights: Array = field(default_factory=lambda: np.empty((0, 0)))
    conserved: int = 0

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def of(cls, names: tuple[str, ...], transition: Array, effects: Array, sizes: Array) -> Self:
        """Find them in a model that is linearized over one sample.

        Args:
            names: Of the states.
            transition: The derivative of the states by their start.
            effects: Their derivative by the inputs, times each input's range.
            sizes: Of the states, which takes their units out.
        """
        sizes = np.maximum(sizes, np.abs(effects).max(axis=1))
        change = (transition - np.eye(len(names))) * sizes / sizes[:, None]
        if np.abs(np.linalg.eigvals(change)).min() > _NEAR_ONE:
            return cls()
        left, values, right = np.linalg.svd(change)
        is_null = values < _SINGULAR * max(values[0], 1.0)
        balances, directions = left[:, is_null].T, right[is_null].T
        if not len(balances):
            return cls()
        mixes, strengths, _ = np.linalg.svd(balances @ (effects / sizes[:, None]))
        kept = mixes[:, int((strengths > _NEGLIGIBLE).sum()) :].T @ balances
        if len(kept) and np.linalg.matrix_rank(kept @ directions, _NEGLIGIBLE) < len(kept):
            kept = kept[:0]  # Such as a constant speed, which drives a position.
        free = directions @ null_space(kept @ directions) if len(kept) else directions
        held, movable = _pivots(kept), _pivots(free.T)
        if len(kept):
            kept = np.linalg.solve(kept[:, held], kept)
            kept = np.where(np.abs(kept) > _NEGLIGIBLE, kept, 0.0) * sizes[held, None] / sizes
        return cls(
            tuple(names[place] for place in _pivots(balances)),
            tuple(names[place] for place in [*held, *movable]),
            np.vstack([kept, np.eye(len(names))[movable]]),
            len(kept),
        )

    @property
    def movable(self) -> tuple[str, ...]:
        """The names of the levels."""
        return self.names[self.conserved :]

    def matches(self, other: Self) -> bool:
        """Whether both hold the same quantities."""
        kinds = ((each.drifting, each.names, each.conserved) for each in (self, other))
        return len(set(kinds)) == 1 and np.allclose(self.weights, other.weights, atol=0)

    def blend(self, present: Array, aimed: Array) -> Array:
        """States with the conserved quantities of `present`, and the levels of `aimed`."""
        wanted = self.weights @ (present - aimed)
        wanted[self.conserved :] = 0.0
        return np.asarray(aimed + np.linalg.lstsq(self.weights, wanted)[0])

    def distances(self, states: Mapping[str, Any], others: Mapping[str, Any]) -> list[Any]:
        """Each quantity at `states`, minus its value at `others`. Both may be Pyomo objects."""
        return [
            sum(w * (states[name] - others[name]) for name, w in zip(states, row, strict=True) if w)
            for row in self.weights.tolist()
        ]


def without_drifts(offsets: Mapping[str, Any], drifts: Mapping[str, Any]) -> dict[str, Any]:
    """State offsets that also take each level's drift away, so that it can rest."""
    return dict(offsets) | {name: offsets.get(name, 0) - drift for name, drift in drifts.items()}


def _pivots(rows: Array) -> list[int]:
    """As many columns as there are rows, as independent as can be."""
    if not len(rows):
        return []
    return sorted(qr(rows, mode="r", pivoting=True)[1][: len(rows)].tolist())
