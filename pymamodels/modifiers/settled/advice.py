"""What an estimator is given, what it answers, and how a steady layer follows that answer."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, by_name
from pymamodels.errors import SolveError
from pymamodels.layers.allowed import AllowedMoves
from pymamodels.layers.rules import rules_of
from pymamodels.layers.terms.distances import scaled_squares
from pymamodels.layers.values import assign, settable, values_of
from pymamodels.modifiers.base import Modifiers
from pymamodels.stages.numeric import Conditions, Response
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named

# Above any economic gradient, and below the weight of the limits: a limit may force a longer step.
REGION_WEIGHT = 30.0
# Below the region's weight: doubt alone makes the inputs retreat at the region's pace.
_MARGIN_WEIGHT = 20.0
# On a flat ridge this keeps the target from following noise. In the cost's scale, for each squared
# range.
_ANCHOR_WEIGHT = 0.02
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
        tilt: What to add to the cost's slopes, so that the block probes the plant.
        steepness: How much the modifiers may change the cost over an input's range, in the cost's
            scale. The penalties grow with it, so that no limit is ever worth breaking.
    """

    region: tuple[Array, Array] | None = None
    forced: Array | None = None
    is_probing: bool = False
    _: KW_ONLY
    margins: Array | None = None
    anchor: Array | None = None
    tilt: Array | None = None
    steepness: float = 0.0

    def margins_at(self, inputs: Array) -> Array | float:
        """The distance to keep from each limit at these inputs."""
        if self.margins is None:
            return 0.0
        step = np.append(1.0, inputs - self.reference)
        return np.asarray(np.sqrt((self.margins @ step @ step).clip(0)))

    def margin_slopes_at(self, inputs: Array) -> Array:
        """The derivatives of `margins_at`, by limit and input."""
        assert self.margins is not None
        step, sizes = np.append(1.0, inputs - self.reference), np.array(self.margins_at(inputs))
        return np.asarray((self.margins @ step)[:, 1:] / np.where(sizes > 0, sizes, 1.0)[:, None])

    def through(self, point: Sample) -> Self:
        """The same with `offsets`, which are taken from `point` if it has none."""
        if np.ndim(self.offsets):
            return self
        return replace(self, offsets=point.residuals - self.at(point.inputs) + self.offsets)


class Guidance:
    """The components through which a layer with curved output modifiers follows `Advice`.

    It adds `region_lower`, `region_upper`, `margin_form`, `anchor`, `anchor_weight` and `tilt`. The
    variable `waived[limit]` is the part of a margin that the region leaves no room for.

    Args:
        layer: With the parameters of `add_output_modifiers`.
        inputs: Its inputs at rest. The default is those of a steady layer.
    """

    def __init__(self, layer: Any, inputs: Named | None = None) -> None:
        self.layer, process = layer, layer.process
        self.inputs = dict(layer.input.items()) if inputs is None else inputs
        names, size = list(process.input_names), len(process.input_names) + 1
        self._ranges = by_name(names, process.input_ranges)
        self._upper = np.triu_indices(size)
        layer.region_lower, layer.region_upper = (
            settable(names, value=v) for v in self._anywhere()
        )
        layer.margin_form = settable(process.limits, range(len(self._upper[0])))
        layer.least_margin, layer.tilt = settable(process.limits), settable(names)
        layer.waived = pyo.Var(list(process.limits), bounds=(0, 1), initialize=0.0)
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
        layer, sizes = self.layer, self.layer.limit_term.sizes
        total = REGION_WEIGHT * sum(layer.overstep.values())
        total += layer.anchor_weight * scaled_squares(self.inputs, layer.anchor, self._ranges)
        for name, share in layer.waived.items():
            total += _MARGIN_WEIGHT * (layer.least_margin[name] / sizes[name] + _SMOOTHING) * share
        probe = sum(layer.tilt[name] * away for name, away in self._away().items())
        return layer.sampled.scales.cost * layer.cost_growth * total + probe

    def margin(self, limit: str) -> Any:
        """The distance to keep from a limit, as an expression in the inputs."""
        layer, terms = self.layer, [1.0, *self._away().values()]
        tip = _SMOOTHING * layer.limit_term.sizes[limit]
        pairs = enumerate(zip(*self._upper, strict=True))
        square = sum(layer.margin_form[limit, at] * terms[i] * terms[j] for at, (i, j) in pairs)
        return pyo.sqrt(square + tip**2) - tip - layer.waived[limit] * layer.least_margin[limit]

    def follow(self, advice: Advice) -> None:
        """Set all but the offsets."""
        layer, margins, least = self.layer, advice.margins, None
        if margins is not None:
            shared = margins[:, 1:, :1]
            explained = shared.transpose(0, 2, 1) @ np.linalg.pinv(margins[:, 1:, 1:]) @ shared
            least = np.sqrt((margins[:, 0, 0] - explained[:, 0, 0]).clip(0))
            margins = (margins * (2 - np.eye(margins.shape[-1])))[:, *self._upper]
        lower, upper = advice.region or self._anywhere()
        for component, values in (
            (layer.slope, advice.slopes),
            (layer.reference, advice.reference),
            (layer.curvature, advice.curvature),
            (layer.region_lower, lower),
            (layer.region_upper, upper),
            (layer.margin_form, margins),
            (layer.least_margin, least),
            (layer.anchor, advice.anchor),
            (layer.tilt, advice.tilt),
        ):
            assign(component, np.zeros(len(component)) if values is None else values)
        layer.learned_growth = max(advice.steepness, 1.0)
        layer.anchor_weight.set_value(0.0 if advice.anchor is None else _ANCHOR_WEIGHT)

    def _away(self) -> dict[str, Any]:
        return {name: each - self.layer.reference[name] for name, each in self.inputs.items()}

    def _beyond(self, name: str, edge: Any, side: int) -> Any:
        away = side * (self.inputs[name] - edge[name]) / self._ranges[name]
        return away <= self.layer.overstep[name]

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
        given = advice.offsets if residuals is None else residuals
        offsets = given + np.zeros(len(advice.slopes))
        parts = advice.slopes, advice.reference, advice.curvature, advice.region, advice.margins
        problem = [np.array(each) for each in (*parts, advice.anchor, advice.tilt, offsets)]
        if not (self._solved and all(map(np.array_equal, self._solved, problem))):
            self._solved = []
            self._pose(advice, offsets)
            self._solve()
            self._solved = problem
        return self.latest()

    def latest(self) -> Array:
        """The inputs at rest in the block's latest solution."""
        return values_of(self._layer.guidance.inputs)

    def further_outputs(self) -> list[str]:
        """The outputs that the block reads, with its setpoints and the user's own terms."""
        names: list[str] = self._layer.outputs_read()
        return names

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


def over_estimate(
    advice: Advice, model: SampledModel, estimated: Conditions, near: Array, learned: list[int]
) -> tuple[Advice, Conditions]:
    """The slopes and the conditions with which an estimator's model is the plant of `advice`.

    Modifiers are relative to the nominal model, but estimated state offsets and parameters change
    its values and slopes too. The `learned` outputs get their values from `advice`, unless the
    model is not stable: such a plant is held by feedback on the state estimate alone.
    """
    reference, offsets = advice.reference, np.zeros(len(advice.slopes)) + advice.offsets
    estimated, values = replace(estimated, inputs=reference), offsets
    if estimated.state_offsets.any() or (estimated.parameters != model.nominal.parameters).any():
        with suppress(SolveError):
            plant = model.rest(model.corrected(reference, estimated.disturbances, offsets), near)
            own = model.rest(estimated, near)
            missing = plant.derivative("outputs", "inputs") - own.derivative("outputs", "inputs")
            advice = replace(advice, slopes=advice.slopes + missing)
            values = estimated.output_offsets + plant.outputs - own.outputs
    if not learned:
        return advice, estimated
    if model.scales.is_stable:
        is_learned = np.isin(np.arange(len(values)), learned)
        return advice, replace(
            estimated, output_offsets=np.where(is_learned, values, estimated.output_offsets)
        )
    assert advice.anchor is not None
    coming = offsets - advice.at(advice.anchor)  # The estimate holds what has had its effect.
    on_states = estimated.state_offsets + model.feedback @ coming
    on_outputs = estimated.output_offsets + coming
    return advice, replace(estimated, state_offsets=on_states, output_offsets=on_outputs)


def weighted_excess(layer: Any, room: Array) -> float:
    """What the layer's penalty would be for the limits without room. It minds their ranks."""
    return float(np.maximum(-room, 0.0).sum(axis=0) @ values_of(layer.limit_weight))
