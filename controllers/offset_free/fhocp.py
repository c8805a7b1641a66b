"""`FHOCP`: the economic optimal control problem that ends at the target."""

from typing import Any, Unpack

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import PerName, by_name
from pymamodels.layers.chain import Chain
from pymamodels.layers.staged import LIMIT_WEIGHT
from pymamodels.layers.terms.distances import add_soft_equality, weighted_squares
from pymamodels.layers.terms.modifiers import add_output_modifiers, with_output_modifiers
from pymamodels.layers.terms.settings import Terms, lists_terms
from pymamodels.layers.values import settable
from pymamodels.modifiers.settled.advice import REGION_WEIGHT
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named, Ports, Stage

# In units of the process's scales.
_TARGET_WEIGHT = 0.1
_TERMINAL_WEIGHT = 3.0


class FHOCP(Chain):
    """The finite-horizon optimal control problem: Vaccari (2021), equations 20 to 26.

    Its outputs are modified as in `Target`, by `slope` and `reference`. The terminal equality to
    `target_state` has an exact penalty, because few inputs cannot steer many states to a point.
    Two quadratic terms keep the inputs from chattering where a modifier makes the cost concave:
    one on moves, and one on the distance from `target_input`. Both vanish at the target.
    `economic_weight` is 1; at 0 the block only tracks the target. A learner that probes adds
    `tilt[input]` to the cost's slopes, and keeps `margin[limit]` from each limit.

    Args:
        model: The process at its sample time.
        horizon: N, in samples.
        control_horizon: The number of free moves. The default is all.
        target_penalty: The cost of each input's squared distance from its target.
        name: The block's name while it stands alone.
        terms: Those of `Terms`.
    """

    @lists_terms()
    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        *,
        control_horizon: int | None = None,
        target_penalty: PerName | None = None,
        name: str = "fhocp",
        **terms: Unpack[Terms],
    ) -> None:
        super().__init__(model, horizon, control_horizon, name)
        self.process.require_economics("economic MPC")
        names, unit = self.process.input_names, model.scales.cost / self.process.input_ranges**2
        costs = self.add_terms(terms)
        usual = _TARGET_WEIGHT * unit
        weights = self.process.source.per_name("target_penalty", target_penalty, names, usual)
        self.target_weight = settable(names, value=weights)
        self.target_input = settable(names, value=self.process.initial_inputs)
        distances = (
            weighted_squares(self.inputs_at(step), self.target_input, self.target_weight)
            for step in range(self.horizon)
        )
        self.economic_weight = weight = settable(value=1.0)
        economics = sum(stage.cost for stage in self.stages) + sum(costs.terminal.values())
        effort = sum(costs.moves.values()) + sum(distances) + weight * sum(costs.tracking.values())
        effort += weight * sum(self.tilt[n] * each for (_, n), each in self.input.items())
        ending = self._add_terminal_equality()
        self.set_objective(weight * economics, effort + costs.limits + ending)

    def add_trust_region(self) -> None:
        """Keep every input from `region_lower` to `region_upper`, under an exact penalty.

        A stable plant comes to its target by itself, and a bolder way there would count on
        dynamics that may be wrong. A level does not, so its limits go before the region.
        """
        names = self.process.input_names
        ranges = by_name(names, self.process.input_ranges)
        with self.own_variables.building():
            self.region_lower = lower = settable(names, value=-np.inf)
            self.region_upper = upper = settable(names, value=np.inf)
            self.overstep = pyo.Var(names, bounds=(0, None), initialize=0.0)
            self.in_region = rows = pyo.ConstraintList()
            for (_, name), each in self.input.items():
                slack = ranges[name] * self.overstep[name]
                for row in (each + slack >= lower[name], each - slack <= upper[name]):
                    self.scaling_factor[rows.add(row)] = 1 / ranges[name]
            weight = self.horizon * self.sampled.scales.cost * self.cost_growth
            weight *= REGION_WEIGHT if self.sampled.levels else LIMIT_WEIGHT
            self.add_penalty(weight * sum(self.overstep.values()))

    def limit_margin(self, name: str, stage: Stage | None) -> Any:
        return self.margin[name]

    def add_settings(self) -> None:
        add_output_modifiers(self)
        self.tilt, self.margin = settable(self.process.input_names), settable(self.process.limits)

    def ports(self, step: int, start: Named) -> Ports:
        return with_output_modifiers(self, super().ports(step, start))

    def _add_terminal_equality(self) -> Any:
        scales, end = self.sampled.scales, self.stages[-1].end
        sizes = by_name(self.process.state_names, scales.states)
        self.target_state = settable(sizes, value=self.sampled.linearization_point())
        steered = self.sampled.steered_states
        away = {name: (end[name] - self.target_state[name]) / sizes[name] for name in steered}
        misses = add_soft_equality(self, away, "ends_at_target", "overshoot", "undershoot")
        # A state's worth is the cost that it causes until it has settled.
        weight = _TERMINAL_WEIGHT * (scales.settling_samples - scales.late_samples) * scales.cost
        self.terminal_weight = settable(value=weight)
        return self.cost_growth * self.terminal_weight * misses
