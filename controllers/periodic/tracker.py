"""`OrbitTracker`: the MPC that follows a planned trajectory."""

import numpy as np

from pymamodels.checks import PerName, per_name
from pymamodels.layers.layer import settable
from pymamodels.layers.modified_chain import ModifiedChain
from pymamodels.stages.sampled import SampledModel


class OrbitTracker(ModifiedChain):
    """The offset-free periodic tracking problem: Mirasierra (2020), equation 12.

    It minimizes the squared distances from `target_input[step, name]` and, at each step's end,
    from `target_state[step, name]`. They are weighted by `input_weight[name]` and
    `state_weight[name]`, and the last states again by `terminal_weight`. The modifiers are
    those of `Ring`, by step.

    Args:
        model: The process at its sample time.
        horizon: N, in samples.
        move_limits: The largest change of each input in one sample.
        slopes: False leaves the modifiers' slopes out.
        name: The block's name while it stands alone.
    """

    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        *,
        move_limits: PerName | None = None,
        slopes: bool = True,
        name: str = "tracker",
    ) -> None:
        super().__init__(model, horizon, slopes, name)
        process, scales, steps = self.process, model.scales, range(self.horizon)
        inputs, states = process.input_names, process.state_names
        self.target_input = settable(steps, inputs, value=process.initial_inputs)
        self.target_state = settable(steps, states, value=model.linearization_point())
        self.input_weight = settable(inputs, value=scales.cost / process.input_ranges**2)
        self.state_weight = settable(states, value=scales.cost / scales.states**2)
        # An error that is left at the end decays at the model's own pace, and counts until then.
        self.terminal_weight = settable(value=scales.settling_samples / 8)
        limits = per_name("move_limits", move_limits, inputs, np.inf)
        self.add_moves(self.moves(), limits, np.zeros(len(inputs)))
        self.del_component(self.move_weight)
        of_inputs = sum(
            self.input_weight[name] * (value - self.target_input[step, name]) ** 2
            for (step, name), value in self.input.items()
        )
        of_states = [
            sum(
                self.state_weight[name] * (value - self.target_state[step, name]) ** 2
                for name, value in stage.end.items()
            )
            for step, stage in enumerate(self.stages)
        ]
        distance = of_inputs + sum(of_states) + self.terminal_weight * of_states[-1]
        self.set_objective(0.0, distance + self.add_modified_limits())
