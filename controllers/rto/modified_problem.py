"""`ModifiedProblem`: the steady-state optimization of modifier adaptation."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, PerName, by_name, instance, per_name
from pymamodels.controllers.rto.duality import Duality
from pymamodels.layers.layer import settable, values_of
from pymamodels.layers.output_modifiers import add_output_modifiers, with_output_modifiers
from pymamodels.layers.steady import SteadyLayer
from pymamodels.rto.accuracy import GradientAccuracy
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
        accuracy: Adds the duality constraint, as the block `duality`.
        move_limits: The largest change of each input from `previous_input`.
        move_penalty: The cost of each input's squared change, in the units of the economics.
        name: The block's name while it stands alone.
    """

    def __init__(
        self,
        model: SampledModel,
        *,
        accuracy: GradientAccuracy | None = None,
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
        penalty = move + self._add_limits() + self._add_duality(accuracy)
        self.set_objective(self.stages[0].cost + correction, penalty)

    def add_settings(self) -> None:
        add_output_modifiers(self)

    def ports(self) -> Ports:
        return with_output_modifiers(self, super().ports())

    def initialize(self) -> None:
        super().initialize()
        if self.component("duality") is not None:
            self.duality.initialize()
        excess = self.excess()
        for name, size in zip(self.process.limits, excess.tolist(), strict=True):
            self.slack[name].set_value(max(size, 0.0))

    def excess(self) -> Array:
        """How far each bound is beyond its backed-off limit: (45), negative where it holds."""
        excess = dict.fromkeys(self.process.limits, -np.inf)
        for side, sign in ((self.lower_limit, -1), (self.upper_limit, 1)):
            for name, limit in side.items():
                beyond = sign * (self.modified[name]() - limit.value) + self.margin[name]()
                excess[name] = max(excess[name], beyond + self.back_off[name].value)
        return np.array(list(excess.values()), dtype=float)

    def meets_limits(self) -> bool:
        """Whether the present values keep every bound within its backed-off limit."""
        return bool((self.excess() <= _TOLERANCE * self.sampled.scales.limited).all())

    def violation(self, limited: Array) -> float:
        """How far these values of the limited quantities break a limit, as a share of its scale."""
        names = self.process.limits
        values, scales = by_name(names, limited), by_name(names, self.sampled.scales.limited)
        excesses = (
            sign * (values[name] - float(limit.value)) / scales[name]
            for side, sign in ((self.lower_limit, -1), (self.upper_limit, 1))
            for name, limit in side.items()
        )
        return max([0.0, *excesses])

    def inputs(self) -> Array:
        """The present values of the inputs."""
        return values_of(self.input)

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
        scales = dict(zip(limits, self.sampled.scales.limited.tolist(), strict=True))
        for component in (self.slack, self.above_lower, self.below_upper):
            self.scaling_factor.update((each, 1 / scales[name]) for name, each in component.items())
        return sum(self.limit_weight[name] * self.slack[name] for name in limits)

    def _add_duality(self, accuracy: GradientAccuracy | None) -> Any:
        if accuracy is None:
            return 0.0
        instance("accuracy", accuracy, GradientAccuracy, "GradientAccuracy(...)")
        process = self.process
        boxes = self.input.values(), process.input_lower.tolist(), process.input_ranges.tolist()
        scaled = [(value - lower) / size for value, lower, size in zip(*boxes, strict=True)]
        self.duality = Duality(scaled, accuracy)
        return _DUALITY_WEIGHT * self.sampled.scales.cost * self.duality.slack
