"""What it takes to treat a process as one that goes from one steady state to the next."""

from typing import Any

import numpy as np

from pymamodels.checks import Array, listing
from pymamodels.errors import InputError
from pymamodels.estimation.estimator import Reading
from pymamodels.layers.terms.aims import aims_of
from pymamodels.layers.terms.settings import Terms
from pymamodels.modeling.process import Process
from pymamodels.moves import Decision
from pymamodels.stages.running import dependence_of
from pymamodels.stages.sampled import SampledModel


def model_at_rest(process: Process, sample_time: float, terms: Terms, solver: Any) -> SampledModel:
    """The process without its delays, which have passed once it is at rest."""
    aims = aims_of(process, terms)
    model = SampledModel(process.without_delays(), sample_time, solver=solver, aims=aims)
    if model.reads_totals and model.scales.has_steady_state:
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


class LateReadings:
    """Holds the inputs until the readings of a steady-state model belong to them.

    A dynamic model's delays are part of the time that its plant needs to settle.
    """

    remembered = ("_inputs", "_samples_left")

    def __init__(self, process: Process, sample_time: float) -> None:
        samples = process.delays_in_samples(sample_time) if process.kind == "steady" else {}
        self._names = list(samples)
        groups = process.input_names, process.output_names
        self._wait = sum(int(max(samples.get(name, 0) for name in names)) for names in groups)
        self._inputs: Array | None = None
        self._samples_left = 0

    def hold(self, reading: Reading, proposed: Array) -> Decision | None:
        """The decision to stay, or None if the readings are those of the present inputs."""
        if not self._wait:
            return None
        # Inputs that are read back with noise must not start the wait again.
        is_new = self._inputs is not None and not np.array_equal(proposed, self._inputs)
        self._inputs = proposed
        self._samples_left = self._wait if is_new else max(self._samples_left - 1, 0)
        if not self._samples_left:
            return None
        message = f"The delay of {listing(self._names)} has not passed, so the inputs stay."
        return Decision(reading.inputs[None], "waiting", message)
