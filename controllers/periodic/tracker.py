"""`OrbitTracker`: the MPC that follows a planned trajectory."""

from typing import Any, Unpack

import numpy as np

from pymamodels.checks import Array
from pymamodels.layers.modified_chain import ModifiedChain
from pymamodels.layers.terms.distances import weighted_squares
from pymamodels.layers.terms.settings import WITHOUT_SETPOINTS, Terms, lists_terms, read_terms
from pymamodels.layers.values import assign, row_of, settable, values_of
from pymamodels.stages.sampled import SampledModel

OF_THE_ORBIT = WITHOUT_SETPOINTS | {"move_penalty": "it makes the moves of its orbit"}


class OrbitTracker(ModifiedChain):
    """The offset-free periodic tracking problem: Mirasierra (2020), equation 12.

    It minimizes the squared distances from `target_input[step, name]` and, at each step's end,
    from `target_state[step, name]`. They are weighted by `input_weight[name]` and
    `state_weight[name]`, and the last states again by `terminal_weight`. The modifiers are
    those of `Ring`, by step.

    Args:
        model: The process at its sample time.
        horizon: N, in samples.
        control_horizon: The number of free moves, after which the inputs are `target_input`.
        slopes: False leaves the modifiers' slopes out.
        name: The block's name while it stands alone.
        terms: Those of `Terms`, without setpoints and a cost of moves.
    """

    @lists_terms(OF_THE_ORBIT)
    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        *,
        control_horizon: int | None = None,
        slopes: bool = True,
        name: str = "tracker",
        **terms: Unpack[Terms],
    ) -> None:
        super().__init__(model, horizon, slopes, name, control_horizon)
        process, scales, steps = self.process, model.scales, range(self.horizon)
        inputs, states = process.input_names, process.state_names
        self.target_state = settable(steps, states, value=model.linearization_point())
        self.input_weight = settable(inputs, value=scales.cost / process.input_ranges**2)
        self.state_weight = settable(states, value=scales.cost / scales.states**2)
        # An error that is left at the end decays at the model's own pace, and counts until then.
        self.terminal_weight = settable(value=(scales.settling_samples - scales.late_samples) / 8)
        costs = self.add_terms(read_terms(process, terms, OF_THE_ORBIT))
        self.del_component(self.move_weight)
        of_inputs = sum(
            self.input_weight[name] * (value - self.target_input[step, name]) ** 2
            for (step, name), value in self.input.items()
        )
        ends = ({name: stage.end[name] for name in model.steered_states} for stage in self.stages)
        of_states = [
            weighted_squares(end, row_of(self.target_state, step, states), self.state_weight)
            for step, end in enumerate(ends)
        ]
        distance = of_inputs + sum(of_states) + self.terminal_weight * of_states[-1]
        self.set_objective(sum(costs.terminal.values()), distance + costs.limits)

    def add_settings(self) -> None:
        super().add_settings()
        names, values = self.process.input_names, self.process.initial_inputs
        self.target_input = settable(range(self.horizon), names, value=values)

    def look_ahead(self, states: Array) -> None:
        """The targets and the modifiers move up by a step too."""
        super().look_ahead(states)
        for by_step in (self.target_input, self.target_state, *self.modifier_parameters()):
            rows = values_of(by_step).reshape(self.horizon, len(by_step) // self.horizon)
            assign(by_step, np.vstack([rows[1:], rows[-1:]]))

    def inputs_at(self, step: int) -> dict[str, Any]:
        given = self.input if step < self.control_horizon else self.target_input
        return row_of(given, step, self.process.input_names)
