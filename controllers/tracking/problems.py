"""The two blocks of offset-free tracking MPC: the reachable target, and the way there."""

from typing import Any

import numpy as np

from pymamodels.checks import Array, PerName, per_name
from pymamodels.layers.chain import Chain
from pymamodels.layers.layer import settable
from pymamodels.layers.steady import SteadyLayer
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named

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
    free. Inputs that nothing else decides stay at `previous_target[name]`.
    """

    def __init__(self, model: SampledModel, name: str = "tracking_target") -> None:
        super().__init__(model, name)
        process, stage = self.process, self.stages[0]
        self.setpoint = settable(tracked_names(model))
        self.weight = settable(tracked_names(model))
        self.previous_target = settable(process.input_names, value=process.initial_inputs)
        inputs = dict(self.input.items())
        weights = _STAYING_WEIGHT * unit_weights(model)[-len(inputs) :]
        staying = dict(zip(inputs, weights.tolist(), strict=True))
        self.set_objective(
            _distance({**stage.outputs, **inputs}, self.setpoint, self.weight),
            _distance(inputs, self.previous_target, staying)
            + self.add_soft_limits(self, stage.limited),
        )


class TrackingProblem(Chain):
    """The moves that bring the outputs and inputs to `target[name]`, weighted by `weight[name]`.

    The last states are drawn to `target_state[name]`, for what lies beyond the horizon.
    """

    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        *,
        control_horizon: int | None = None,
        tracking_penalty: PerName | None = None,
        move_penalty: PerName | None = None,
        move_limits: PerName | None = None,
        name: str = "tracking_problem",
    ) -> None:
        super().__init__(model, horizon, control_horizon, name)
        process, names, units = self.process, tracked_names(model), unit_weights(model)
        inputs, scales = process.input_names, model.scales
        usual = np.array([_INPUT_WEIGHT if name in inputs else 1.0 for name in names])
        self.target = settable(names)
        weights = per_name("tracking_penalty", tracking_penalty, names, units * usual)
        self.weight = settable(names, value=weights)
        self.target_state = settable(process.state_names)
        beyond = min(scales.settling_samples, self.horizon) / 4 / max(len(scales.states), 1)
        beyond *= (weights / units).max()
        self.terminal_weight = settable(
            process.state_names, value=beyond * scales.cost / scales.states**2
        )
        moves = self.add_moves(
            self.moves(),
            per_name("move_limits", move_limits, inputs, np.inf),
            per_name("move_penalty", move_penalty, inputs, units[-len(inputs) :]),
        )
        distances = (
            _distance({**stage.outputs, **self.inputs_at(step)}, self.target, self.weight)
            for step, stage in enumerate(self.stages)
        )
        terminal = _distance(self.stages[-1].end, self.target_state, self.terminal_weight)
        limits = (self.add_soft_limits(stage.block, stage.limited) for stage in self.stages)
        self.set_objective(sum(distances) + terminal, sum(moves) + sum(limits))


def _distance(values: Named, targets: Any, weights: Any) -> Any:
    return sum(weights[name] * (value - targets[name]) ** 2 for name, value in values.items())
