"""`EndpointProblem`: the block of the single-layer economic controller."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, PerName, count, finite, per_name
from pymamodels.errors import InputError
from pymamodels.layers.chain import Chain
from pymamodels.layers.layer import assign, settable
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named, Ports, SampleStage


class EndpointProblem(Chain):
    """The best economics at the horizon's end: Oliveira-Silva (2023), problem 4.

    With ū the last input and δ = ū - `previous_input`, the cost gains `cost_modifier` · δ. Each
    limited quantity gains `limit_bias` + `limit_modifier` · δ, and each output `output_bias` +
    `output_modifier` · δ (problem 32). `backoff` keeps a quantity that far inside its limits.

    `stage[step]` covers the control horizon. Beyond it the inputs are constant, so the blocks
    `tail[step]` take ever longer `strides`. Each has the index of the last sample that it covers.

    Args:
        model: The model at its sample time.
        horizon: The prediction horizon in samples, n_pred.
        control_horizon: The number of free moves, n_u.
        move_penalty: β, the cost of each squared move.
        move_limits: The largest move of each input.
        stride_growth: How much longer each stride is than the last. 1 gives a stage per sample,
            as a discrete-time model always has.
        path_limits: Whether the limits hold at the end of every stage, and not only of the last.
    """

    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        control_horizon: int = 3,
        *,
        move_penalty: PerName | None = None,
        move_limits: PerName | None = None,
        stride_growth: float = 1.6,
        path_limits: bool = False,
    ) -> None:
        if count("control_horizon", control_horizon) > count("horizon", horizon):
            raise InputError(
                f"control_horizon: {control_horizon} exceeds the horizon. Pass at most {horizon}."
            )
        if finite("stride_growth", stride_growth) < 1:
            raise InputError(f"stride_growth: {stride_growth!r} is below 1. Pass 1 or more.")
        super().__init__(model, control_horizon, name="endpoint_problem")
        process, names = self.process, self.process.input_names
        process.require_economics("economic control")
        self.horizon = horizon
        growth = 1.0 if process.kind == "discrete" else stride_growth
        self.strides = _strides(horizon - control_horizon, growth)
        self._add_tail()
        last = self.stages[-1]
        moves = self.add_moves(
            self.moves(),
            per_name("move_limits", move_limits, names, np.inf),
            per_name("move_penalty", move_penalty, names, _usual_move_penalty(model)),
        )
        self.set_objective(
            last.points[-1].build(process.equations.cost)
            + sum(self.cost_modifier[name] * change for name, change in self._change(-1).items()),
            sum(moves) + self._add_limits(path_limits),
        )

    def add_settings(self) -> None:
        process = self.process
        inputs, outputs, limits = process.input_names, process.output_names, list(process.limits)
        self.cost_modifier = settable(inputs)
        self.output_bias, self.output_modifier = settable(outputs), settable(outputs, inputs)
        self.limit_bias, self.limit_modifier = settable(limits), settable(limits, inputs)
        self.backoff = settable(limits)

    def ports(self, step: int, start: Named) -> Ports:
        return self._with_modifiers(super().ports(step, start), step)

    def set_start(self, states: Array, previous_inputs: Array, forecast: Array) -> None:
        """Start from `states`. `forecast` has a row of disturbances for each sample."""
        super().set_start(states, previous_inputs, forecast[: self.control_horizon])
        assign(self.tail_disturbance, forecast[list(self.tail)])

    def _change(self, step: int) -> dict[str, Any]:
        inputs = self.inputs_at(step if step >= 0 else self.control_horizon)
        return {name: value - self.previous_input[name] for name, value in inputs.items()}

    def _correction(self, bias: Any, modifier: Any, name: str, step: int) -> Any:
        terms = (modifier[name, each] * change for each, change in self._change(step).items())
        return bias[name] + sum(terms)

    def _with_modifiers(self, ports: Ports, step: int) -> Ports:
        offsets = {
            name: offset + self._correction(self.output_bias, self.output_modifier, name, step)
            for name, offset in ports.output_offsets.items()
        }
        return replace(ports, output_offsets=offsets)

    def _add_tail(self) -> None:
        process, model = self.process, self.sampled
        steps = (self.control_horizon - 1 + np.cumsum(self.strides, dtype=int)).tolist()
        names = process.disturbance_names
        self.tail_disturbance = settable(steps, names, value=process.initial_disturbances)
        self.tail = pyo.Block(steps)
        for step, stride in zip(steps, self.strides, strict=True):
            disturbances = {name: self.tail_disturbance[step, name] for name in names}
            ports = self.ports_for(self.inputs_at(self.horizon), disturbances, self.stages[-1].end)
            offsets = {name: stride * offset for name, offset in ports.state_offsets.items()}
            ports = self._with_modifiers(replace(ports, state_offsets=offsets), self.horizon)
            duration = stride * model.sample_time
            self.add_stage(
                SampleStage(self.tail[step], process, ports, duration, model.collocation)
            )

    def _add_limits(self, path_limits: bool) -> Any:
        penalty = 0.0
        for step, stage in list(enumerate(self.stages))[0 if path_limits else -1 :]:
            block = stage.block
            limited = {
                name: value + self._correction(self.limit_bias, self.limit_modifier, name, step)
                for name, value in stage.limited.items()
            }
            penalty += self.add_soft_limits(block, limited)
            for sign, side in ((-1, block.above_lower), (1, block.below_upper)):
                for name, limit in side.items():
                    inside = limit.body + sign * self.backoff[name]
                    limit.set_value((limit.lower, inside, limit.upper))
        return penalty


def _strides(samples: int, growth: float) -> list[int]:
    """Whole strides that grow by about `growth` and add up to `samples`."""
    strides: list[int] = []
    length = growth
    while (left := samples - sum(strides)) > 0:
        strides.append(min(round(length), left))
        length *= growth
    return sorted(strides)


def _usual_move_penalty(model: SampledModel) -> Array:
    """Weights at which the inputs approach an optimum about as fast as the process follows."""
    scales = model.scales
    return np.asarray(scales.cost * scales.settling_samples / 4 / model.process.input_ranges**2)
