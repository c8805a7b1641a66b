"""What an estimator is given, what it answers, and how a steady layer follows that answer."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, by_name
from pymamodels.layers.allowed import AllowedMoves
from pymamodels.layers.rules import rules_of
from pymamodels.layers.terms.distances import scaled_squares
from pymamodels.layers.values import assign, settable, values_of
from pymamodels.modifiers.base import Modifiers
from pymamodels.solver.evaluation import value_of
from pymamodels.stages.numeric import Response

# Above any economic gradient, and below the weight of the limits: a limit may force a longer step.
_REGION_WEIGHT = 30.0
# On a flat ridge this keeps the target from following noise, and it hardly holds against a limit's
# price or a new setpoint. In the cost's scale, for each squared range.
_ANCHOR_WEIGHT = 0.1
_SMOOTHING = 1e-5  # Of a limit's scale. It rounds the tip of the margin's cone.


@dataclass(frozen=True)
class Sample:
    """One sample's evidence, or that of one settled point, in the process's order of names.

    Attributes:
        inputs: What was applied during the sample that ends now.
        disturbances: The measured disturbances during that sample.
        outputs: What was measured; NaN marks a missing reading.
        residuals: `outputs` minus those of the uncorrected model, δy in Vaccari (2021), 37.
        target: The inputs of the last steady-state target.
        errors: The standard error of each residual, where that is known. It is infinite for an
            output that was not read at a settled point, which then has its expected value.
    """

    inputs: Array
    disturbances: Array
    outputs: Array
    residuals: Array
    target: Array
    errors: Array | None = None


@dataclass(frozen=True)
class Advice(Modifiers):
    """The outputs' modifiers, and where to go next. Without `offsets` they pass through the latest
    reading.

    Attributes:
        region: The lower and upper inputs between which the target should stay.
        forced: Inputs to apply in place of the optimizer's.
        is_probing: Whether the move serves to learn about the plant.
        margins: For each limit a matrix M. The target keeps √(zᵀ M z) from that limit, where z is
            a 1 and then the inputs minus `reference`.
        anchor: Inputs that the target leaves only for a clear gain.
    """

    region: tuple[Array, Array] | None = None
    forced: Array | None = None
    is_probing: bool = False
    _: KW_ONLY
    margins: Array | None = None
    anchor: Array | None = None

    def through(self, point: Sample) -> Self:
        """The same with `offsets`, which are taken from `point` if it has none."""
        if np.ndim(self.offsets):
            return self
        return replace(self, offsets=point.residuals - self.at(point.inputs) + self.offsets)


class Guidance:
    """The components through which a steady layer with curved output modifiers follows `Advice`.

    It adds `region_lower`, `region_upper`, `margin_form`, `anchor` and `anchor_weight`.
    """

    def __init__(self, layer: Any) -> None:
        self.layer, process = layer, layer.process
        names, size = list(process.input_names), len(process.input_names) + 1
        self._ranges = by_name(names, process.input_ranges)
        self._upper = np.triu_indices(size)
        layer.region_lower, layer.region_upper = (
            settable(names, value=v) for v in self._anywhere()
        )
        layer.margin_form = settable(process.limits, range(len(self._upper[0])))
        layer.anchor, layer.anchor_weight = settable(names), settable(value=0.0)
        layer.overstep = pyo.Var(names, bounds=(0, None), initialize=0.0)
        layer.above_region_lower = pyo.Constraint(
            names, rule=lambda _, name: self._beyond(name, layer.region_lower, -1)
        )
        layer.below_region_upper = pyo.Constraint(
            names, rule=lambda _, name: self._beyond(name, layer.region_upper, 1)
        )

    def penalty(self) -> Any:
        """What to add to the layer's objective."""
        layer = self.layer
        total = _REGION_WEIGHT * sum(layer.overstep.values())
        total += layer.anchor_weight * scaled_squares(layer.input, layer.anchor, self._ranges)
        return layer.sampled.scales.cost * layer.cost_growth * total

    def margin(self, limit: str) -> Any:
        """The distance to keep from a limit, as an expression in the inputs."""
        layer, terms = self.layer, [1.0, *self._away().values()]
        tip = _SMOOTHING * layer.limit_term.sizes[limit]
        pairs = enumerate(zip(*self._upper, strict=True))
        square = sum(layer.margin_form[limit, at] * terms[i] * terms[j] for at, (i, j) in pairs)
        return pyo.sqrt(square + tip**2) - tip

    def follow(self, advice: Advice) -> None:
        """Set all but the offsets."""
        layer, margins = self.layer, advice.margins
        if margins is not None:
            margins = (margins * (2 - np.eye(margins.shape[-1])))[:, *self._upper]
        lower, upper = advice.region or self._anywhere()
        for component, values in (
            (layer.slope, advice.slopes),
            (layer.reference, advice.reference),
            (layer.curvature, advice.curvature),
            (layer.region_lower, lower),
            (layer.region_upper, upper),
            (layer.margin_form, margins),
            (layer.anchor, advice.anchor),
        ):
            assign(component, np.zeros(len(component)) if values is None else values)
        layer.anchor_weight.set_value(0.0 if advice.anchor is None else _ANCHOR_WEIGHT)

    def _away(self) -> dict[str, Any]:
        return {name: self.layer.input[name] - self.layer.reference[name] for name in self._ranges}

    def _beyond(self, name: str, edge: Any, side: int) -> Any:
        layer = self.layer
        return side * (layer.input[name] - edge[name]) / self._ranges[name] <= layer.overstep[name]

    def _anywhere(self) -> tuple[Array, Array]:
        process = self.layer.process
        reach = np.where(np.isfinite(process.input_upper - process.input_lower), 2.0, 1e6)
        reach *= process.input_ranges
        return process.initial_inputs - reach, process.initial_inputs + reach


class Preview:
    """Answers where the controller would go under some advice. It applies nothing.

    Attributes:
        disturbances: The measured disturbances and prices that it plans for.
    """

    def __init__(self, layer: Any, solve: Callable[[], None], disturbances: Array) -> None:
        self._layer, self._solve, self.disturbances = layer, solve, disturbances
        self._solved: list[Array] = []

    def __call__(self, advice: Advice, residuals: Array | None = None) -> Array:
        """The best inputs, given the residuals at the advice's reference, or else its `offsets`.

        It may raise `SolveError`.
        """
        layer, given = self._layer, advice.offsets if residuals is None else residuals
        offsets = given + np.zeros(len(advice.slopes))
        parts = advice.slopes, advice.reference, advice.curvature, advice.region, advice.margins
        problem = [np.array(each) for each in (*parts, advice.anchor, offsets)]
        if not (self._solved and all(map(np.array_equal, self._solved, problem))):
            self._solved = []
            self._pose(advice, offsets)
            self._solve()
            self._solved = problem
        return values_of(layer.input)

    @property
    def has_further_terms(self) -> bool:
        """Whether the block minds more than the economics, the limits and the inputs' bounds."""
        layer = self._layer
        is_slowed = any(each.value for each in (layer.component("move_weight") or {}).values())
        has_aims = len(layer.tracking_weight) or len(layer.terminal_limit)
        return bool(has_aims or is_slowed or layer.own_variables.is_extended)

    def further_outputs(self) -> list[str]:
        """The outputs that the block reads, if it has further terms."""
        names: list[str] = self._layer.outputs_read() if self.has_further_terms else []
        return names

    def setpoints(self) -> tuple[list[str], Array, Array]:
        """The tracked names, their weights, and their lower and upper sides in two rows."""
        weights = self._layer.tracking_weight
        return list(weights), values_of(weights), self._layer.setpoint_term.sides_at(0)

    def cost(self, advice: Advice) -> float:
        """The least cost under some advice, with all of the layer's terms."""
        self(advice)
        return value_of(self._layer.economics + self._layer.penalty)

    def plant_at(self, inputs: Array, residuals: Array) -> Response:
        """The corrected model at rest."""
        response: Response = self._layer.sampled.settled(self._conditions(inputs, residuals))
        return response

    def rank(self, advice: Advice, inputs: Array) -> tuple[float, float]:
        """How far the limits are expected to be broken at `inputs`, and then the cost there."""
        plant = self.plant_at(inputs, advice.at(inputs))
        return weighted_excess(self._layer, self.room(plant.limited)), plant.cost

    def allowed(self, advice: Advice, inputs: Array, before: Array) -> Array | None:
        """The nearest inputs that keep the block's bounds, move limits, hard limits and the user's
        constraints on the way from `before`, or None if there are none.
        """
        layer = self._layer
        if rules_of(layer).needs_the_model:
            self._solved = []
            self._pose(advice, advice.offsets + np.zeros(len(advice.slopes)))
        return AllowedMoves([layer], before, self.disturbances).nearest(inputs, layer)

    def room(self, limited: Array) -> Array:
        """How far each limited quantity is inside its lower and its upper limit, less back-off."""
        room: Array = self._layer.room_at(limited)
        return room

    def bounds(self) -> tuple[Array, Array]:
        """The lowest and highest inputs in force."""
        lower, upper = self._layer.input_bounds()
        return lower, upper

    def _pose(self, advice: Advice, offsets: Array) -> None:
        self._layer.set_conditions(self._conditions(advice.reference, offsets))
        self._layer.guidance.follow(advice)

    def _conditions(self, inputs: Array, residuals: Array) -> Any:
        return self._layer.sampled.corrected(inputs, self.disturbances, residuals)


def weighted_excess(layer: Any, room: Array) -> float:
    """What the layer's penalty would be for the limits without room. It minds their ranks."""
    return float(np.maximum(-room, 0.0).sum(axis=0) @ values_of(layer.limit_weight))
