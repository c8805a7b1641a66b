"""Tell whether a checkpoint was made with the model that is now in use."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pymamodels.checks import Array, by_name
from pymamodels.errors import SolveError
from pymamodels.modeling.process import Process
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.sampled import SampledModel

# These define the stored "response", so a change of theirs needs a new format version.
_GRID = Collocation(degree=3, elements=1)
_PROBE = 0.1  # Of each input's range, towards the middle.
_RESPONSE_TOLERANCE = 1e-6
_responses: WeakKeyDictionary[Process, dict[float, list[float]]] = WeakKeyDictionary()


def identify(model: SampledModel) -> dict[str, Any]:
    """The model's names and numbers, and a response that stands for its equations."""
    process = model.process
    known = _responses.setdefault(process, {})
    if model.sample_time not in known:
        # Two samples would show nothing of an input whose delay is longer.
        known[model.sample_time] = step_response(process.without_delays(), model)
    bounds = zip(process.input_lower.tolist(), process.input_upper.tolist(), strict=True)
    limits = dict(zip(process.input_names, bounds, strict=True)) | process.limits
    return {
        "inputs": list(process.input_names),
        "outputs": list(process.output_names),
        "delays": dict(process.delays),
        "states": list(process.state_names),
        "disturbances": list(process.disturbance_names),
        "sample time": model.sample_time,
        "parameters": by_name(process.parameter_names, process.parameter_values),
        "limits": {name: [float(side) for side in pair] for name, pair in limits.items()},
        "response": known[model.sample_time],
    }


def difference(saved: dict[str, Any], live: dict[str, Any]) -> str | None:
    """Say in what two identities first differ."""
    for key, was in saved.items():
        now = live[key]
        if key == "response":
            if was and now and not _agree(was, now):
                return "the equations or the initial values have changed"
        elif isinstance(was, dict):
            for name in was | now:
                if was.get(name) != now.get(name):
                    return f"among the {key}, {name} was {was.get(name)} and is {now.get(name)}"
        elif was != now:
            return f"the {key} changed from {was} to {now}"
    return None


def stepped_inputs(process: Process) -> Array:
    """Those of the `step_response`."""
    start = process.initial_inputs
    upwards = process.input_upper - start >= start - process.input_lower
    return start + np.where(upwards, _PROBE, -_PROBE) * process.input_ranges


def _agree(was: list[float], now: list[float]) -> bool:
    return len(was) == len(now) and bool(np.allclose(was, now, _RESPONSE_TOLERANCE, 1e-9))


def step_response(process: Process, model: SampledModel) -> list[float]:
    """Two samples after a step in every input. The form of the equations does not affect it."""
    # A model of its own, so that saving leaves the controller's starting guesses as they are.
    probe = SampledModel(process, model.sample_time, collocation=_GRID, solver=model.solver)
    conditions = replace(probe.nominal, inputs=stepped_inputs(process))
    try:
        if process.kind == "steady":
            end = probe.steady(conditions)
        else:
            states = probe.initial_states(probe.nominal)
            end = probe.advance(probe.advance(states, conditions).states, conditions)
    except SolveError:
        return []
    return [*end.states.tolist(), *end.outputs.tolist(), end.cost]
