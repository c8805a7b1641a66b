"""`ModifiedProblem`: the steady-state optimization of modifier adaptation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pymamodels.checks import Array, PerName, by_name, instance, matrix, per_name
from pymamodels.controllers.rto.duality import Duality
from pymamodels.errors import InputError
from pymamodels.layers.layer import assign, settable, values_of
from pymamodels.layers.output_modifiers import add_output_modifiers, with_output_modifiers
from pymamodels.layers.steady import SteadyLayer
from pymamodels.rto.accuracy import GradientAccuracy
from pymamodels.rto.simplex import Face, thickness
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Ports

# √(|Δ|² + η²) is smooth at u_k and never below |Δ|, so the bound stays a bound.
_SMOOTHING = 1e-3
# Above the duality constraint's multiplier, and far below the weight of the limits.
_DUALITY_WEIGHT = 10.0
_TOLERANCE = 1e-6


class ModifiedProblem(SteadyLayer):
    """The modified problem: Marchetti (2017), equations 5, 19 and 49.

    Its modifiers are mutable parameters in the process's units. All are zero at first, and the
    slopes multiply `input - reference`:

    - `cost_offset` and `cost_slope[input]`;
    - `limit_offset[limit]` and `limit_slope[limit, input]`, which give `modified[limit]`;
    - `output_offset[output]` and `slope[output, input]`.

    Each `modified[limit]` keeps `back_off[limit]` and `margin[limit]` from its limits. The margin
    is E |Δ| + β |Δ|² / 2, with E in `gradient_error`, β in `mismatch_curvature`, and Δ the scaled
    step from `reference`. Limits have an exact penalty on `slack[limit]`.

    Args:
        model: The process. A dynamic one is taken at rest.
        accuracy: Adds the duality constraint, as the block `duality`. At first it refers to the
            initial inputs and a step in each but the last; `set_past_points` changes that.
        most_pairs: Keeps only so many of its pairs of subspaces. Then solve again for as long as
            `duality.exchange_pairs()` returns True.
        move_limits: The largest change of each input from `previous_input`.
        move_penalty: The cost of each input's squared change, in the units of the economics.
        name: The block's name while it stands alone.
    """

    def __init__(
        self,
        model: SampledModel,
        *,
        accuracy: GradientAccuracy | None = None,
        most_pairs: int | None = None,
        move_limits: PerName | None = None,
        move_penalty: PerName | None = None,
        name: str = "modified_problem",
    ) -> None:
        super().__init__(model, name)
        process, names = self.process, self.process.input_names
        process.require_economics("modifier adaptation")
        process.require_input_ranges("modifier adaptation")
        away = {name: self.input[name] - self.reference[name] for name in names}
        self.cost_offset = settable()
        self.cost_slope = settable(names)
        correction = self.cost_offset + sum(self.cost_slope[name] * away[name] for name in names)
        self.previous_input = settable(names, value=process.initial_inputs)
        (move,) = self.add_moves(
            [(dict(self.previous_input.items()), dict(self.input.items()))],
            per_name("move_limits", move_limits, names, np.inf),
            per_name("move_penalty", move_penalty, names, 0.0),
        )
        self._add_modified_limits(away)
        penalty = move + self._add_limits() + self._add_duality(accuracy, most_pairs)
        self.set_objective(self.stages[0].cost + correction, penalty)

    def add_settings(self) -> None:
        add_output_modifiers(self)

    def ports(self) -> Ports:
        return with_output_modifiers(self, super().ports())

    def initialize(self) -> None:
        super().initialize()
        if self.component("duality") is not None:
            self.duality.initialize(self.scaled_inputs())
        assign(self.slack, np.zeros(len(self.slack)))

    def broken_limits(self) -> list[str]:
        """The limits that the solution needs a slack for."""
        shares = values_of(self.slack) / self.sampled.scales.limited
        return [name for name, share in by_name(self.slack, shares).items() if share > _TOLERANCE]

    def violation(self, limited: Array) -> float:
        """How far these values of the limited quantities break a limit, as a share of its scale."""
        names = self.process.limits
        values, scales = by_name(names, limited), by_name(names, self.sampled.scales.limited)
        excesses = (
            sign * (values[name] - float(limit.value)) / scales[name]
            for side, sign in ((self.lower_limit, -1), (self.upper_limit, 1))
            for name, limit in side.items()
        )
        return max([0.0, *(excess for excess in excesses if excess > _TOLERANCE)])

    def inputs(self) -> Array:
        """The present values of the inputs."""
        return values_of(self.input)

    def scaled_inputs(self) -> Array:
        """The same, with each input scaled to the interval from 0 to 1."""
        return np.asarray((self.inputs() - self.process.input_lower) / self.process.input_ranges)

    def set_past_points(self, points: ArrayLike, side: int) -> None:
        """Give the duality constraint the last n points, as rows of inputs, and a side: 1 or -1."""
        process, size = self.process, len(self.input)
        if self.component("duality") is None:
            raise InputError("points: this problem has no duality constraint. Pass accuracy=.")
        if side not in (1, -1):
            raise InputError(f"side: got {side!r}. Pass 1 or -1, and solve once for each.")
        rows = (matrix("points", points, (size, size)) - process.input_lower) / process.input_ranges
        if size > 1 and thickness(rows) < 1e-9:
            raise InputError("points: they do not span a hyperplane. Move one of them.")
        face = Face.through(rows)
        self.duality.set_face(replace(face, normal=side * face.normal))
        start = np.clip(rows.mean(axis=0) + side * self.duality.step * face.normal, 0, 1)
        assign(self.input, process.input_lower + start * process.input_ranges)
        self.initialize()

    def _add_modified_limits(self, away: dict[str, Any]) -> None:
        limits, limited = list(self.process.limits), self.stages[0].limited
        self.limit_offset = settable(limits)
        self.limit_slope = settable(limits, away)
        self.modified = pyo.Expression(
            limits,
            rule=lambda _, limit: (
                limited[limit]
                + self.limit_offset[limit]
                + sum(self.limit_slope[limit, name] * away[name] for name in away)
            ),
        )
        ranges = self.process.input_ranges.tolist()
        squared = sum((each / size) ** 2 for each, size in zip(away.values(), ranges, strict=True))
        self.back_off = settable(limits)
        self.gradient_error = settable(limits)
        self.mismatch_curvature = settable(limits)
        self.margin = pyo.Expression(
            limits,
            rule=lambda _, limit: (
                self.gradient_error[limit] * pyo.sqrt(squared + _SMOOTHING**2)
                + self.mismatch_curvature[limit] * squared / 2
            ),
        )

    def _add_limits(self) -> Any:
        limits = list(self.process.limits)
        self.slack = pyo.Var(limits, bounds=(0, None), initialize=0.0)
        kept = {name: self.margin[name] + self.back_off[name] - self.slack[name] for name in limits}
        self.above_lower = pyo.Constraint(
            list(self.lower_limit),
            rule=lambda _, name: self.modified[name] - kept[name] >= self.lower_limit[name],
        )
        self.below_upper = pyo.Constraint(
            list(self.upper_limit),
            rule=lambda _, name: self.modified[name] + kept[name] <= self.upper_limit[name],
        )
        scales = by_name(limits, self.sampled.scales.limited)
        for component in (self.slack, self.above_lower, self.below_upper):
            self.scaling_factor.update((each, 1 / scales[name]) for name, each in component.items())
        return sum(self.limit_weight[name] * self.slack[name] for name in limits)

    def _add_duality(self, accuracy: GradientAccuracy | None, most_pairs: int | None) -> Any:
        if accuracy is None:
            return 0.0
        instance("accuracy", accuracy, GradientAccuracy, "GradientAccuracy(...)")
        process = self.process
        boxes = self.input.values(), process.input_lower.tolist(), process.input_ranges.tolist()
        scaled = [(value - lower) / size for value, lower, size in zip(*boxes, strict=True)]
        self.duality = Duality(scaled, accuracy, most_pairs)
        start = self.scaled_inputs()
        steps = self.duality.step * np.diag(np.where(start > 0.5, -1.0, 1.0))
        face = Face.through(np.vstack([start, start + steps[:-1]]))
        self.duality.set_face(replace(face, normal=steps[-1] / self.duality.step))
        return _DUALITY_WEIGHT * self.sampled.scales.cost * self.duality.slack
