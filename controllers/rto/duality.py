"""The duality constraint as a Pyomo block: Marchetti (2017), equations 17 and 18."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.core.base.block import ScalarBlock

from pymamodels.checks import Array, count
from pymamodels.layers.values import assign, settable, values_of
from pymamodels.modifiers.settled.accuracy import GradientAccuracy
from pymamodels.modifiers.settled.simplex import Face, check_input_count, subsets

LEAST_HEIGHT = 0.02  # In steps. The error is infinite on the hyperplane itself.
_TOLERANCE = 1e-5


class Duality(ScalarBlock):
    """E^L(u) ≤ E^U (1 + `slack`), on one side of the hyperplane through the last n points.

    Let u have the height z above that hyperplane, and let its foot have the barycentric coordinates
    μ_j, with gradients a_j. The subspace through a subset of the old points and the one through u
    and the others lie l apart, with (z / l)² = z² |Σ a_j|² + (Σ μ_j)². The sphere through all
    points has (z r)² = (z ρ)² + (|u - c|² - ρ²)² / 4, where c and ρ are the old points' own center
    and radius. Multiplied by z, the constraint is smooth, and its 2^n - 1 parts for l are convex.

    Lengths are in units of `step`, the scaled step with the least error.
    """

    def __init__(
        self, scaled_inputs: Sequence[Any], accuracy: GradientAccuracy, most_pairs: int | None
    ) -> None:
        super().__init__(name="duality", concrete=True)
        size, axes = len(scaled_inputs), range(len(scaled_inputs))
        check_input_count("accuracy", size)
        pairs = 2**size - 1
        if most_pairs is not None:
            pairs = min(pairs, count("most_pairs", most_pairs, least=2 * size + 2))
        self.holds_all_pairs = pairs == 2**size - 1
        self.step = accuracy.best_step(size)
        self.center = settable(axes)
        self.normal = settable(axes)
        self.face_radius = settable()
        self.center_weight = settable(axes)
        self.weight_slope = settable(axes, axes)
        away = [(scaled_inputs[axis] - self.center[axis]) / self.step for axis in axes]
        self.height = pyo.Var(bounds=(LEAST_HEIGHT, None), initialize=1.0)
        self.on_its_side = pyo.Constraint(
            expr=self.height == sum(self.normal[axis] * away[axis] for axis in axes)
        )
        self._add_distances(away, range(pairs))
        power = sum(each**2 for each in away) - self.face_radius**2
        radius_by_height = pyo.sqrt((self.face_radius * self.height) ** 2 + power**2 / 4)
        error_by_height = (
            accuracy.curvature * self.step * radius_by_height
            + accuracy.noise_range / self.step * self.height_over_distance
        )
        self.slack = pyo.Var(bounds=(0, None), initialize=0.0)
        self.within_limit = pyo.Constraint(
            expr=error_by_height / accuracy.error_limit <= (1 + self.slack) * self.height
        )

    def _add_distances(self, away: Sequence[Any], pairs: range) -> None:
        axes = range(len(away))
        self._chosen: NDArray[np.intp] = np.array(pairs)
        self.member = settable(pairs, axes, value=subsets(len(axes))[self._chosen])
        self.squared_slope = settable(pairs)
        self.weight = pyo.Var(axes, initialize=1 / len(axes))
        self.height_over_distance = pyo.Var(initialize=1.0)

        def weight_of(_: Any, point: int) -> Any:
            change = sum(self.weight_slope[point, axis] * away[axis] for axis in axes)
            return self.weight[point] == self.center_weight[point] + change

        def covers(_: Any, pair: int) -> Any:
            weight = sum(self.member[pair, point] * self.weight[point] for point in axes)
            square = self.squared_slope[pair] * self.height**2 + weight**2
            return pyo.sqrt(square) <= self.height_over_distance

        self.weight_of = pyo.Constraint(axes, rule=weight_of)
        self.covers_pair = pyo.Constraint(pairs, rule=covers)

    def set_face(self, face: Face) -> None:
        """Take the last n points. The side is the one that `face.normal` points to."""
        self._face, self._slopes = face, face.slopes * self.step
        self._squares = ((subsets(len(face.center)) @ self._slopes) ** 2).sum(axis=1)
        assign(self.center, face.center)
        assign(self.normal, face.normal)
        assign(self.face_radius, face.radius / self.step)
        assign(self.center_weight, face.weights)
        assign(self.weight_slope, self._slopes)
        assign(self.squared_slope, self._squares[self._chosen])

    def set_side(self, normal: Array) -> None:
        """Choose the side by the normal that points to it."""
        self._face = replace(self._face, normal=normal)
        assign(self.normal, normal)

    def initialize(self, scaled_inputs: Array) -> None:
        """Give the variables the values that belong to these inputs, and pick the pairs there."""
        away = (scaled_inputs - self._face.center) / self.step
        assign(self.height, max(float(self._face.normal @ away), 10 * LEAST_HEIGHT))
        assign(self.weight, self._face.weights + self._slopes @ away)
        needs = self._needs()
        assign(self.height_over_distance, needs.max())
        assign(self.slack, 0.0)
        if not self.holds_all_pairs:
            self._choose(np.argsort(-needs)[: len(self._chosen)])

    def exchange_pairs(self) -> bool:
        """Swap in the left-out pairs that the solution violates. Returns whether there were any."""
        if self.holds_all_pairs:
            return False
        needs = self._needs()
        if needs.max() <= self.height_over_distance.value * (1 + _TOLERANCE):
            return False
        # The tighter half stays. It holds the active pairs, without which the exchange could cycle.
        chosen = self._chosen.copy()
        loose = np.argsort(-needs[chosen])[len(chosen) // 2 :]
        needs[np.delete(chosen, loose)] = -np.inf
        chosen[loose] = np.argsort(-needs)[: len(loose)]
        self._choose(chosen)
        return True

    def _needs(self) -> Array:
        """z / l of every pair."""
        weights = subsets(len(self.weight)) @ values_of(self.weight)
        return np.asarray(np.sqrt(self._squares * self.height.value**2 + weights**2))

    def _choose(self, chosen: NDArray[np.intp]) -> None:
        self._chosen = chosen
        assign(self.member, subsets(len(self.weight))[chosen])
        assign(self.squared_slope, self._squares[chosen])
