"""Read a checkpoint of format version 1 as one of version 2.

Version 1 names classes and attributes, and holds every value of a block with no word of which were
set during the run.
"""

import math
from typing import Any

from pymamodels.storage.blocks import Setting
from pymamodels.storage.declarations import default_keys
from pymamodels.storage.encoding import encode
from pymamodels.storage.saved import decode

# What the controllers of release 0.1.0 set by themselves, in any layer and in single ones.
RENEWED = {
    "": "parameter state_offset output_offset disturbance previous_input initial_state slope "
    "reference target_input target_state state_shift output_shift limit_shift cost_shift "
    "state_slope output_slope limit_slope cost_slope phase_parameter",
    "Target": "curvature region_lower region_upper",
    "FHOCP": "economic_weight",
    "Ring": "anchor_weight anchor_move_weight anchor_input anchor_state",
    "ModifiedProblem": "cost_offset limit_offset back_off gradient_error "
    "mismatch_curvature duality",
    "TrackingTarget": "setpoint weight previous_target",
    "TrackingProblem": "target",
    "ScenarioTree": "setpoint_bias",
    "EndpointProblem": "cost_modifier output_bias output_modifier limit_bias limit_modifier "
    "backoff tail_disturbance",
    "EstimationWindow": "input measured weight prior prior_factor state",
}


def from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """The same content as version 2 would hold it, as far as the file tells."""
    models = {name: decode(model) for name, model in content["models"].items()}
    built = _as_built(models["controller"]) if "controller" in models else {}
    for model in models.values():
        model.pop("move limits", None)
    return {
        "models": {name: encode(model) for name, model in models.items()},
        "parts": {name: _convert(part, built) for name, part in content["parts"].items()},
    }


def _as_built(model: dict[str, Any]) -> dict[str, dict[str, float]]:
    """The parameters of layers whose first values follow from the model's identity."""
    limits = {name: pair for name, pair in model["limits"].items() if name not in model["inputs"]}
    columns = {
        "move_limit": model["move limits"],
        "lower_limit": {name: pair[0] for name, pair in limits.items()},
        "upper_limit": {name: pair[1] for name, pair in limits.items()},
    }
    return {
        component: {name: value for name, value in column.items() if math.isfinite(value)}
        for component, column in columns.items()
    }


def _convert(stored: Any, built: dict[str, dict[str, float]]) -> Any:
    if isinstance(stored, list):
        return [_convert(item, built) for item in stored]
    if not isinstance(stored, dict) or stored.get("type") == "array":
        return stored
    if stored.get("type") not in ("object", "record", "enum"):
        return {key: _convert(item, built) for key, item in stored.items()}
    tag = stored["class"].rpartition(":")[2].rpartition(".")[2]
    converted = {"type": stored["type"], "tag": tag, "from_version_1": True}
    if stored["type"] == "enum":
        return converted | {"name": stored["name"]}
    keys = {name: _convert(item, built) for name, item in stored["fields"].items()}
    if stored["type"] == "object":
        keys = {key: keys[name] for key, name in default_keys(keys).items()}
        _allow_for_stiffness(keys)
    if "block" in stored:
        converted["block"] = _block(tag, decode(stored["block"]), built)
    return converted | {"keys": keys}


def _block(tag: str, block: dict[str, Any], built: dict[str, dict[str, float]]) -> dict[str, Any]:
    settings = []
    for name, values in block["parameters"].items():
        first = built.get(name, {})
        if len(first) != len(values):
            settings.append(Setting(name, "value", values))
        elif changed := {m: v for m, v in zip(first, values, strict=True) if v != first[m]}:
            before = [first[member] for member in changed]
            settings.append(Setting(name, "value", [*changed.values()], [*changed], before))
    for name, columns in block["variables"].items():
        values = columns["values"]
        for side in ("lower", "upper"):
            bounds = columns[side]
            spread = bounds if isinstance(bounds, list) else [bounds] * len(values)
            settings.append(Setting(name, side, spread))
        fixed = [value if at in columns["fixed"] else None for at, value in enumerate(values)]
        # No slack was built fixed then, so a free one was no choice of the user's.
        if columns["fixed"] or not name.endswith(".slack"):
            settings.append(Setting(name, "fixed", fixed))
    for name, places in block["inactive"].items():
        settings.append(
            Setting(name, "active", [False] * len(places), places, [True] * len(places))
        )
    renewed = f"{RENEWED['']} {RENEWED.get(tag, '')}".split()
    for setting in settings:
        setting.is_renewed = setting.component.partition(".")[0] in renewed
    return {
        "guesses": {name: encode(each["values"]) for name, each in block["variables"].items()},
        "set": [{key: encode(item) for key, item in vars(each).items()} for each in settings],
    }


def _allow_for_stiffness(keys: dict[str, Any]) -> None:
    """`OffsetFreeEMPC` sets the target's weight itself, where it has stiffened or dropped it."""
    if "stiffness" in keys and "fhocp" in keys:
        for setting in keys["fhocp"]["block"]["set"]:
            if setting["component"] == "target_weight":
                setting["is_renewed"] = keys["stiffness"] != 1 or not any(setting["values"])
