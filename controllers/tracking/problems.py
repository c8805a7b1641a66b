"""The two blocks of offset-free tracking MPC: the reachable target, and the way there."""

from itertools import compress
from typing import Unpack

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, by_name, per_name
from pymamodels.layers.chain import Chain
from pymamodels.layers.steady import SteadyLayer
from pymamodels.layers.terms.distances import weighted_squares
from pymamodels.layers.terms.settings import WITHOUT_SETPOINTS, Terms, read_terms, without
from pymamodels.layers.terms.terminal import add_terminal_limits
from pymamodels.layers.values import assign, settable
from pymamodels.stages.sampled import SampledModel

# It only settles the inputs that no setpoint decides, and vanishes once the target stays.
_STAYING_WEIGHT = 3e-3
_INPUT_WEIGHT = 0.1


def tracked_names(model: SampledModel) -> tuple[str, ...]:
    """What can have a setpoint: the outputs and then the inputs."""
    return model.process.output_names + model.process.input_names


def unit_weights(model: SampledModel) -> Array:
    """The weights with which each of `tracked_names` costs one cost scale across its range."""
    ranges = np.concatenate([model.scales.outputs, model.process.input_ranges])
    return model.scales.cost / ranges**2


class TrackingTarget(SteadyLayer):
    """The steady state within the limits that is nearest to the setpoints.

    `setpoint[name]` and `weight[name]` cover the outputs and inputs; a weight of zero leaves one
    free. `leeway[name]` is the part of a distance that lies within a band. Inputs that nothing else
    decides stay at `previous_target[name]`.
    """

    def __init__(
        self, model: SampledModel, name: str = "tracking_target", **terms: Unpack[Terms]
    ) -> None:
        super().__init__(model, name)
        process, stage = self.process, self.stages[0]
        self.setpoint = settable(tracked_names(model))
        self.weight = settable(tracked_names(model))
        self.leeway = pyo.Var(tracked_names(model), bounds=(0, 0), initialize=0.0)
        sizes = self.signal_sizes()
        self.scaling_factor.update((each, 1 / sizes[name]) for name, each in self.leeway.items())
        self.previous_target = settable(process.input_names, value=process.initial_inputs)
        inputs = dict(self.input.items())
        staying = by_name(inputs, _STAYING_WEIGHT * unit_weights(model)[-len(inputs) :])
        signals = {n: each - self.leeway[n] for n, each in {**stage.outputs, **inputs}.items()}
        self.set_objective(
            weighted_squares(signals, self.setpoint, self.weight),
            weighted_squares(inputs, self.previous_target, staying)
            + self.limit_term.add_all(terms)
            + add_terminal_limits(self, terms.get("terminal_limits")),
        )

    def set_setpoints(self, sides: Array, weights: Array) -> None:
        """Take the lower and upper sides of the setpoints, which are infinite where open."""
        is_open = np.isinf(sides).all(axis=0)
        nearest = np.clip(0.0, *sides)
        assign(self.setpoint, nearest)
        for leeway, pair in zip(
            self.leeway.values(), np.where(is_open, 0.0, sides - nearest).T.tolist(), strict=True
        ):
            leeway.bounds = tuple(pair)
        weights = np.where(is_open, 0.0, weights)
        # Only their ratios count here, and the other terms are sized for unit weights.
        assign(self.weight, weights / ((weights / unit_weights(self.sampled)).max() or 1.0))


class TrackingProblem(Chain):
    """The moves that bring the outputs and inputs to `target[name]`, weighted by `weight[name]`.

    `target_change[step, name]` is added where setpoints change within the horizon.
    The last states are drawn to `target_state[name]`, for what lies beyond the horizon.
    """

    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        *,
        control_horizon: int | None = None,
        name: str = "tracking_problem",
        **terms: Unpack[Terms],
    ) -> None:
        super().__init__(model, horizon, control_horizon, name)
        process, names, units = self.process, tracked_names(model), unit_weights(model)
        inputs, scales = process.input_names, model.scales
        usual = np.array([_INPUT_WEIGHT if name in inputs else 1.0 for name in names])
        self.target, self.target_change = settable(names), settable(range(horizon), names)
        terms = read_terms(process, terms)
        weights = per_name("tracking_penalty", terms.get("tracking_penalty"), names, units * usual)
        self.weight = settable(names, value=weights)
        self.target_state = settable(process.state_names)
        settling, steered = scales.settling_samples - scales.late_samples, model.steered_states
        beyond = min(settling, self.horizon) / 4 / max(len(steered), 1)
        beyond *= (weights / units).max()
        self.terminal_weight = settable(
            process.state_names, value=beyond * scales.cost / scales.states**2
        )
        costs = self.add_terms(without(terms, WITHOUT_SETPOINTS), move_weight=1.0)
        totals = set(compress(process.output_names, model.running_outputs))
        distances = (
            self.weight[name] * (signals[name] - target - self.target_change[step, name]) ** 2
            for step, signals in enumerate(map(self.signals_at, self.stage_at))
            for name, target in self.target.items()
            if name not in totals
        )
        end = {name: self.stages[-1].end[name] for name in steered}
        terminal = weighted_squares(end, self.target_state, self.terminal_weight)
        self.set_objective(sum(distances) + terminal, costs.total)
