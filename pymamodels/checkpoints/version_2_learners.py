"""What the default learners held in format version 2, in the scales of version 3."""

from typing import Any

import numpy as np

from pymamodels.checkpoints.carrying import Change, beside
from pymamodels.checkpoints.former_model import (
    metered_formulas,
    with_input_bounds,
)
from pymamodels.modifiers.settled.coordinates import Coordinates
from pymamodels.modifiers.settled.upgrade import upgrade_surface
from pymamodels.stages.sampled import SampledModel
from pymamodels.storage.encoding import encode
from pymamodels.storage.saved import Saved, decode


def carry_default_learner(controller: Saved, live: Any, change: Change) -> None:
    """What `Safeguarded` and the regressions hold in the model's states, scales and pace."""
    saved = controller.values.get("modifiers")
    if not isinstance(saved, Saved):
        return
    if "memory" in saved and change.has_other_units and hasattr(live, "_memory"):
        _settled_points(saved, live, change)
    elif "twin" in saved and hasattr(live, "responses") and not _regression(saved, live, change):
        controller.pop("modifiers")


def _settled_points(saved: Saved, live: Any, change: Change) -> None:
    """The points in the present scales. All else that `Safeguarded` holds follows from them."""
    model, memory = change.model, saved["memory"]
    points, process = memory["points"], model.process.without_delays()
    former = SampledModel(with_input_bounds(process, change.limits), model.sample_time)
    if "window" in saved:
        upgrade_surface(saved, former, live._memory)
    rows = Coordinates(former).drivers(points["places"])
    pairs = list(zip(*np.hsplit(rows, [len(process.input_names)]), strict=True))
    coordinates = Coordinates(model)
    places = [coordinates.places(inputs[None], others) for inputs, others in pairs]
    points["places"] = np.reshape(places, points["places"].shape)
    ratios = former.scales.outputs / model.scales.outputs
    for key, power in {"modeled": 1, "residuals": 1, "variances": 2, "arrivals": 1}.items():
        if key in points:
            points[key] = points[key] * ratios**power
    points["residuals"][:, model.running_outputs] = 0.0
    saved.values = {"memory": memory}
    memory.values = {key: memory[key] for key in ("points", "noise_is_known") if key in memory}


def _regression(saved: Saved, live: Any, change: Change) -> bool:
    """Returns False if its records cannot be carried over, so that it must start again."""
    model = change.model
    if change.has_other_units or saved["origin"] is None:
        return False
    learned = np.flatnonzero(model.outputs_that_matter(saved.values.get("further_outputs", ())))
    names = [model.process.output_names[at] for at in learned]
    is_new = np.isin(names, list(metered_formulas(model.process)))
    is_new &= len(saved["origin"][1]) != len(names)
    if "mismatches" not in saved:
        return not is_new.any()
    if len(saved["mismatches"]) != (~is_new).sum():
        return False
    responses, places = saved["responses"], np.flatnonzero(is_new) - np.arange(is_new.sum())
    if change.has_other_states:
        saved["states"], saved["samples_to_watch"] = beside(change, saved), 0
        rows = np.arange(len(live.responses._past)).clip(0, len(responses["past"]) - 1)
        responses["past"] = responses["past"][rows]
    if is_new.any():
        inputs, disturbances = change.drivers
        conditions = model.conditions(inputs=inputs, disturbances=disturbances)
        now = model.observe(saved["states"], conditions).outputs[learned[is_new]]
        drivers, outputs = saved["origin"]
        saved["origin"], saved["last_place"] = (drivers, np.insert(outputs, places, now)), None
        saved["past_outputs"] = [np.insert(each, places, now) for each in saved["past_outputs"]]
        columns = len(drivers) + np.append(places, len(outputs) + places)
        responses["past"] = np.insert(responses["past"], columns, 0.0, axis=1)
        responses["series"] = np.insert(responses["series"], columns, 0.0, axis=2)
        for at in np.flatnonzero(is_new).tolist():
            fresh = type(live.mismatches[0])(len(drivers))
            saved["mismatches"].insert(at, decode(encode(fresh)))
    return True
