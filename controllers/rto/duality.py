"""The duality constraint as a Pyomo block: Marchetti (2017), equations 17 and 18."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock

from pymamodels.checks import Array
from pymamodels.layers.layer import assign, settable, values_of
from pymamodels.rto.accuracy import GradientAccuracy
from pymamodels.rto.simplex import Face, check_input_count, subsets

LEAST_HEIGHT = 0.02  # In steps. The error is infinite on the hyperplane itself.


class Duality(ScalarBlock):
    """E^L(u) ≤ E^U (1 + `slack`), on one side of the hyperplane through the last n points.

    Let u have the height z above that hyperplane, and let its foot have the barycentric coordinates
    μ_j, with gradients a_j. Then the subspace through a subset of the old points and the one
    through u and the others lie l apart, with 1 / l² = |Σ a_j|² + (Σ μ_j / z)². The sphere through
    all points has r² = ρ² + t², where ρ is the old points' own radius and 2 t z = |u - c|² - ρ².
    So no matrix is inverted and no minimum taken, and every expression is smooth.

    Lengths are in units of `step`, the scaled step with the least error.
    """

    def __init__(self, scaled_inputs: Sequence[Any], accuracy: GradientAccuracy) -> None:
        super().__init__(name="duality", concrete=True)
        size = len(scaled_inputs)
        check_input_count("accuracy", size)
        self.step = accuracy.best_step(size)
        axes = range(size)
        self.center = settable(axes)
        self.normal = settable(axes, value=np.eye(size)[0])
        self.face_radius = settable()
        self.center_weight = settable(axes, value=1 / size)
        self.weight_slope = settable(axes, axes)
        self.squared_slope = settable(range(2**size - 1))
        self.away = pyo.Expression(
            axes, rule=lambda _, axis: (scaled_inputs[axis] - self.center[axis]) / self.step
        )
        self.height = pyo.Var(bounds=(LEAST_HEIGHT, None), initialize=1.0)
        self.on_its_side = pyo.Constraint(
            expr=self.height == sum(self.normal[axis] * self.away[axis] for axis in axes)
        )
        self._add_radius(axes)
        self._add_distances(axes)
        self.truncation_weight = settable(value=accuracy.curvature / accuracy.error_limit)
        self.noise_weight = settable(value=accuracy.noise_range / accuracy.error_limit)
        self.slack = pyo.Var(bounds=(0, None), initialize=0.0)
        self.relative_error = pyo.Expression(
            expr=self.truncation_weight * self.step * self.radius
            + self.noise_weight / self.step * self.closeness
        )
        self.within_limit = pyo.Constraint(expr=self.relative_error <= 1 + self.slack)

    def _add_radius(self, axes: range) -> None:
        self.lift = pyo.Var(initialize=0.5)
        self.radius = pyo.Var(initialize=1.0)
        self.on_sphere = pyo.Constraint(
            expr=2 * self.lift * self.height
            == sum(self.away[axis] ** 2 for axis in axes) - self.face_radius**2
        )
        self.covers_sphere = pyo.Constraint(
            expr=pyo.sqrt(self.face_radius**2 + self.lift**2) <= self.radius
        )

    def _add_distances(self, axes: range) -> None:
        self.tilt = pyo.Var(axes, initialize=1.0)
        self.closeness = pyo.Var(initialize=1.0)

        def tilt_of(_: Any, point: int) -> Any:
            change = sum(self.weight_slope[point, axis] * self.away[axis] for axis in axes)
            return self.tilt[point] * self.height == self.center_weight[point] + change

        def covers(_: Any, pair: int) -> Any:
            tilt = sum(self.tilt[point] for point in axes if subsets(len(axes))[pair, point])
            return pyo.sqrt(self.squared_slope[pair] + tilt**2) <= self.closeness

        self.tilt_of = pyo.Constraint(axes, rule=tilt_of)
        self.covers_pair = pyo.Constraint(self.squared_slope.index_set(), rule=covers)

    def set_face(self, face: Face) -> None:
        """Take the last n points. The side is the one that `normal` points to."""
        slopes = face.slopes * self.step
        assign(self.center, face.center)
        assign(self.normal, face.normal)
        assign(self.face_radius, face.radius / self.step)
        assign(self.center_weight, face.weights)
        assign(self.weight_slope, slopes)
        assign(self.squared_slope, ((subsets(len(slopes)) @ slopes) ** 2).sum(axis=1))

    def initialize(self) -> None:
        """Give the variables the values that belong to the present inputs."""
        away, face_radius = values_of(self.away), self.face_radius.value
        height = max(float(values_of(self.normal) @ away), 10 * LEAST_HEIGHT)
        slopes: Array = values_of(self.weight_slope).reshape(len(away), -1)
        tilts = (values_of(self.center_weight) + slopes @ away) / height
        lift = (away @ away - face_radius**2) / (2 * height)
        pairs = subsets(len(away)) @ np.column_stack([slopes, tilts])
        assign(self.height, height)
        assign(self.tilt, tilts)
        assign(self.lift, lift)
        assign(self.radius, np.hypot(face_radius, lift))
        assign(self.closeness, np.linalg.norm(pairs, axis=1).max())
        assign(self.slack, max(self.relative_error() - 1, 0.0))
