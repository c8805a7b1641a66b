"""What it takes to treat a process as one that goes from one steady state to the next."""

import math
from typing import Any

import numpy as np

from pymamodels.checks import listing
from pymamodels.errors import InputError
from pymamodels.estimation.estimator import Reading
from pymamodels.layers.terms.aims import aims_of
from pymamodels.layers.terms.settings import Terms
from pymamodels.loop.controller import Controller
from pymamodels.modeling.process import Process
from pymamodels.moves import Decision
from pymamodels.stages.running import dependence_of
from pymamodels.stages.sampled import SampledModel


def model_at_rest(process: Process, sample_time: float, terms: Terms, solver: Any) -> SampledModel:
    """The process without its delays, which have passed once it is at rest."""
    aims = aims_of(process, terms)
    model = SampledModel(process.without_delays(), sample_time, solver=solver, aims=aims)
    if model.reads_totals and (model.scales.has_steady_state or model.levels.movable):
        _refuse_limits_ahead_of_totals(model)
    return model


def _refuse_limits_ahead_of_totals(model: SampledModel) -> None:
    process, (states, conditions) = model.process, model.working_point()
    equations, dependence = process.equations, dependence_of(process)
    growth = (states - process.initial_states) * model.is_running
    drifts = model.observe(states, conditions).derivative("limited", "start") @ growth
    running = {equations.states[name] for name in process.running}
    for (name, sides), drift in zip(process.limits.items(), drifts, strict=True):
        is_total = dependence.now(equations.limited[name]) & {*equations.states.values()} <= running
        if is_total and drift and np.isfinite(sides[int(drift > 0)]):
            raise InputError(
                f"limits: {name} only accumulates, so no steady state can keep its limit. Remove "
                "that limit, or use a controller with a horizon, such as OffsetFreeEMPC."
            )


class RestToRest(Controller):
    """The base of controllers that are given one settled point in each step.

    With a steady-state model that has delays, it holds the inputs until the readings belong to
    them. A dynamic model's delays are part of the time that its plant needs to settle.
    """

    remembered: tuple[str, ...] = ("_proposed", "_samples_left")
    reads_settled_points = True
    is_tracked = False
    """Whether a tracker below it holds the levels, and a detector waits for the delays."""

    def __init__(self, model: SampledModel, given: Process, **settings: Any) -> None:
        super().__init__(model, **settings)
        samples = given.delays_in_samples(model.sample_time) if given.kind == "steady" else {}
        groups = given.input_names, given.output_names
        self._delay = sum(math.ceil(max(samples.get(name, 0) for name in each)) for each in groups)
        self._delayed, self._proposed, self._samples_left = list(samples), given.initial_inputs, 0

    def _screen(self, reading: Reading) -> Reading:
        """A reading that has yet to show a move would make the next one look like a jump."""
        return reading if self._samples_left else super()._screen(reading)

    def _estimate_and_decide(self, reading: Reading) -> Decision:
        if self._samples_left:
            self._samples_left -= 1
            message = f"The delay of {listing(self._delayed)} has not passed, so the inputs stay."
            return Decision(reading.inputs[None], "waiting", message)
        decision = super()._estimate_and_decide(reading)
        if decision.status != "waiting":
            self._proposed = decision.plan[0]
            self._samples_left = 0 if self.is_tracked else self._delay
        return decision
