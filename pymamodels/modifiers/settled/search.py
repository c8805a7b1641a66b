"""Choose the next point on the surfaces: the most promising one whose limits are likely to hold."""

from dataclasses import dataclass, replace

import numpy as np

from pymamodels.checks import Array
from pymamodels.modifiers.base import by_residuals
from pymamodels.modifiers.settled.advice import Advice, Preview
from pymamodels.modifiers.settled.memory import Memory
from pymamodels.stages.numeric import Response

_STEP = 0.01  # Of the differences that expand the surfaces, as a share of the ranges.
_CONVERGED = 0.01
_MOST_ROUNDS = 6
# The share of a margin by which the exact surfaces may differ from their expansion in the block.
_EXPANSION_ERROR = 0.05


@dataclass(frozen=True)
class Expansion:
    """The surfaces near some inputs.

    Attributes:
        advice: Their means.
        forms: For each output a matrix V. Its variance is zᵀ V z, with z as in `Advice.margins`.
    """

    advice: Advice
    forms: Array

    def form_of(self, weights: Array) -> Array:
        """The same for weighted sums of the outputs, with a row of weights for each."""
        return np.tensordot(weights**2, self.forms, 1)


def expand(memory: Memory, inputs: Array, disturbances: Array) -> Expansion:
    """Expand the means and variances to second order, so that no block grows with the points."""
    size, steps = len(inputs), _STEP * memory.model.process.input_ranges
    axes, (rows, columns) = np.diag(steps), np.triu_indices(size, 1)
    diagonals = axes[rows] + axes[columns]
    stencil = np.vstack([0 * steps, axes, -axes, diagonals, -diagonals])
    values = np.hstack(memory.predict(inputs + stencil, disturbances)).T
    level, changes = values[:, 0], values[:, 1:] - values[:, :1]
    up, down, across, back = np.split(changes, np.cumsum([size, size, len(rows)]), axis=1)
    bends = (up + down)[:, None] * np.eye(size)
    mixed = (across + back - (up + down)[:, rows] - (up + down)[:, columns]) / 2
    bends[:, rows, columns] = bends[:, columns, rows] = mixed
    (mean, variance), (slopes, rises), (curvature, growth) = (
        np.split(each, 2) for each in (level, (up - down) / 2, bends)
    )
    # The variance as a square plus a convex rest, which keeps its root real and convex.
    first = np.column_stack([variance, rises / 2]) / np.sqrt(variance)[:, None]
    forms = first[:, :, None] * first[:, None]
    sizes, directions = np.linalg.eigh(growth / 2 - forms[:, 1:, 1:])
    forms[:, 1:, 1:] += directions * np.maximum(sizes, 0)[:, None] @ directions.swapaxes(1, 2)
    units = np.outer(*[np.append(1.0, steps)] * 2)
    advice = Advice(slopes / steps, inputs, curvature / units[1:, 1:], offsets=mean)
    return Expansion(advice, forms / units)


class Search:
    """One choice of the next point. The controller's block does the optimizing.

    Args:
        memory: The surfaces.
        preview: Solves the block.
        region: The lowest and highest inputs of the step.
        deviations: How many standard deviations each limit keeps as its margin.
    """

    def __init__(
        self, memory: Memory, preview: Preview, region: tuple[Array, Array], deviations: float
    ) -> None:
        self.memory, self.preview, self.deviations = memory, preview, deviations
        self.region, self._ranges = region, memory.model.process.input_ranges
        self._scales = memory.model.scales
        self._latest: Expansion | None = None

    def expand(self, inputs: Array) -> Expansion:
        if self._latest is None or (self._latest.advice.reference != inputs).any():
            self._latest = expand(self.memory, inputs, self.preview.disturbances)
        return self._latest

    def outlook(self, inputs: Array) -> tuple[Array, Array]:
        """The expected room at each limit's nearer side, and its standard deviation."""
        (means,), (variances,) = self.memory.predict(inputs[None], self.preview.disturbances)
        plant = self.preview.plant_at(inputs, means)
        spread = np.sqrt(self._by_residuals(plant) ** 2 @ variances)
        return self.preview.room(plant.limited).min(axis=0), spread

    def best(self, start: Array) -> Advice:
        """Solve, and expand again at the solution, until the exact surfaces bear it out."""
        region = self.region
        for done in range(_MOST_ROUNDS):
            advice = replace(self._advice_at(start), region=region)
            found = self.preview(advice)
            step = float(np.abs((found - start) / self._ranges).max())
            if step < _CONVERGED / 10 or (done or step < _CONVERGED) and self.is_safe(found):
                break
            # Shorter and shorter steps end a zigzag between two expansions.
            start, reach = found, step / 2 * self._ranges
            if done:
                region = (
                    np.maximum(self.region[0], found - reach),
                    np.minimum(self.region[1], found + reach),
                )
        return advice

    def nearest(self, inputs: Array) -> Advice:
        """Advice that leads to `inputs`, or as near as the block's own constraints allow."""
        return replace(self._advice_at(inputs), region=(inputs, inputs), is_probing=True)

    def _advice_at(self, inputs: Array) -> Advice:
        expansion = self.expand(inputs)
        plant = self.preview.plant_at(inputs, np.asarray(expansion.advice.offsets))
        weights = self.deviations * self._by_residuals(plant)
        return replace(expansion.advice, margins=expansion.form_of(weights))

    def _by_residuals(self, plant: Response) -> Array:
        return by_residuals(self.memory.model, plant, "limited")

    def is_safe(self, inputs: Array) -> bool:
        room, spread = self.outlook(inputs)
        needed = (1 - _EXPANSION_ERROR) * self.deviations * spread - 1e-4 * self._scales.limited
        return bool((room >= needed).all())
