"""`ModifiedProblem`: the steady-state optimization of modifier adaptation."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from pymamodels.checks import Array, by_name, instance, matrix
from pymamodels.controllers.rto.duality import Duality
from pymamodels.errors import InputError
from pymamodels.layers.steady import ModifiedSteadyLayer
from pymamodels.layers.terms.distances import scaled_squares
from pymamodels.layers.terms.modifiers import along
from pymamodels.layers.terms.settings import WITHOUT_END, Terms, lists_terms, read_terms
from pymamodels.layers.values import assign, settable, values_of
from pymamodels.modifiers.settled.accuracy import GradientAccuracy
from pymamodels.modifiers.settled.advice import Guidance
from pymamodels.modifiers.settled.simplex import Face, thickness
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named, Point, Stage

# √(|Δ|² + η²) is smooth at u_k and never below |Δ|, so the bound stays a bound.
_SMOOTHING = 1e-3
# Above the duality constraint's multiplier, and far below the weight of the limits.
_DUALITY_WEIGHT = 10.0
_TOLERANCE = 1e-6


class ModifiedProblem(ModifiedSteadyLayer):
    """The modified problem: Marchetti (2017), equations 5, 19 and 49.

    Its modifiers are mutable parameters in the process's units. All are zero at first, and the
    slopes multiply `input - reference`:

    - `cost_offset` and `cost_slope[input]`;
    - `limit_offset[limit]` and `limit_slope[limit, input]`, which give `modified[limit]`;
    - `output_offset[output]` and `slope[output, input]`;
    - `signal_offset[output]` and `signal_slope[output, input]`, for setpoints, `at` and
      `prediction`.

    Each `modified[limit]` keeps `back_off[limit]` and `margin[limit]` from its limits. The margin
    is E |Δ| + β |Δ|² / 2, with E in `gradient_error`, β in `mismatch_curvature`, and Δ the scaled
    step from `reference`. Limits have an exact penalty on `slack[limit]`.

    Args:
        model: The process. A dynamic one is taken at rest.
        accuracy: Adds the duality constraint, as the block `duality`. At first it refers to the
            initial inputs and a step in each but the last; `set_past_points` changes that.
        most_pairs: Keeps only so many of its pairs of subspaces. Then solve again for as long as
            `duality.exchange_pairs()` returns True.
        guided: Follows an estimator's `Advice` as `Target` does, with its curvature, region and
            margins.
        name: The block's name while it stands alone.
        terms: Those of `Terms`, without the terminal ones. The move is that from `previous_input`,
            and by default costs nothing.
    """

    @lists_terms(WITHOUT_END)
    def __init__(
        self,
        model: SampledModel,
        *,
        accuracy: GradientAccuracy | None = None,
        most_pairs: int | None = None,
        guided: bool = False,
        name: str = "modified_problem",
        **terms: Unpack[Terms],
    ) -> None:
        # `add_settings` needs it before this is a block.
        object.__setattr__(self, "_is_curved", guided)
        super().__init__(model, name)
        self.guidance = Guidance(self) if guided else None
        process, names = self.process, self.process.input_names
        process.require_economics("modifier adaptation")
        process.require_input_ranges("modifier adaptation")
        self._away = away = {name: self.input[name] - self.reference[name] for name in names}
        self.cost_offset = settable()
        self.cost_slope = settable(names)
        correction = self.cost_offset + sum(self.cost_slope[name] * away[name] for name in names)
        self.previous_input = settable(names, value=process.initial_inputs)
        self.signal_offset = settable(process.output_names)
        self.signal_slope = settable(process.output_names, names)
        self._add_modified_limits()
        costs = self.add_terms(read_terms(process, terms, WITHOUT_END), move_weight=0.0)
        penalty = costs.total + self._add_duality(accuracy, most_pairs)
        if self.guidance is not None:
            penalty += self.guidance.penalty()
        self.set_objective(self.stages[0].cost + correction, penalty)

    def moves(self) -> dict[int, tuple[Named, Named]]:
        return {0: (dict(self.previous_input.items()), dict(self.input.items()))}

    def end_point(self, node: int) -> Point:
        ports, plain = self.stages[0].ports, super().end_point(node)
        offsets = {
            name: offset + self.signal_offset[name] + along(self.signal_slope, name, self._away)
            for name, offset in ports.output_offsets.items()
        }
        rates = {name: plain.build(each) for name, each in self.process.equations.rates.items()}
        ports = replace(ports, output_offsets=offsets)
        return Point(self.process, ports, plain.states, rates, plain.algebraics)

    def limit_modifier_at(self, node: int, name: str) -> Any:
        return self.limit_offset[name] + along(self.limit_slope, name, self._away)

    def limit_margin(self, name: str, stage: Stage | None) -> Any:
        return self.margin[name] if self.guidance is None else self.guidance.margin(name)

    def initialize(self) -> None:
        super().initialize()
        if self.component("duality") is not None:
            self.duality.initialize(self.scaled_inputs())
        assign(self.slack, np.zeros(len(self.slack)))

    def broken_limits(self) -> list[str]:
        """The limits that the solution needs a slack for."""
        sizes = self.limit_term.sizes
        return [name for name, each in self.slack.items() if each.value > _TOLERANCE * sizes[name]]

    def violation(self, limited: Array) -> float:
        """How far these values of the limited quantities break a limit, as a share of its scale."""
        values, scales = by_name(self.process.limits, limited), self.limit_term.sizes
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

    def _add_modified_limits(self) -> None:
        limits, limited, away = list(self.process.limits), self.stages[0].limited, self._away
        self.limit_offset = settable(limits)
        self.limit_slope = settable(limits, away)
        self.modified = pyo.Expression(
            limits, rule=lambda _, limit: limited[limit] + self.limit_modifier_at(0, limit)
        )
        squared = scaled_squares(self.input, self.reference, self.signal_sizes())
        self.gradient_error = settable(limits)
        self.mismatch_curvature = settable(limits)
        self.margin = pyo.Expression(
            limits,
            rule=lambda _, limit: (
                self.gradient_error[limit] * pyo.sqrt(squared + _SMOOTHING**2)
                + self.mismatch_curvature[limit] * squared / 2
            ),
        )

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
        return _DUALITY_WEIGHT * self.sampled.scales.cost * self.cost_growth * self.duality.slack
