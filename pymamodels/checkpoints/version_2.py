"""Edit the state that a checkpoint of format version 2 holds into that of version 3.

The default learners differ for every model, and the rest for one with a delay, a total, or a meter
on a formula of its inputs. There learned offsets and slopes are carried over by their effect at
rest. The states' covariances and the warm starts begin again.
"""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np

from pymamodels.checkpoints.carrying import Change, beside, equivalent
from pymamodels.checkpoints.former_model import (
    line_of,
    metered_formulas,
)
from pymamodels.checkpoints.version_1 import RENEWED
from pymamodels.checkpoints.version_2_classes import edit_keys
from pymamodels.checkpoints.version_2_learners import carry_learner
from pymamodels.checkpoints.version_2_periodic import carry_periodic
from pymamodels.checkpoints.version_2_supervision import carry_supervision
from pymamodels.checks import Array
from pymamodels.estimation.augmented import AugmentedEstimator
from pymamodels.estimation.default import filter_from
from pymamodels.estimation.kalman import ExtendedKalmanFilter
from pymamodels.estimation.measured import MeasuredStates
from pymamodels.estimation.moving_horizon import MovingHorizonEstimator
from pymamodels.estimation.observers import AdaptiveObserver
from pymamodels.loop.controller import Controller
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel
from pymamodels.storage.declarations import lineage, remembered_keys, tags_of
from pymamodels.storage.encoding import encode
from pymamodels.storage.saved import Saved, decode
from pymamodels.storage.starts import noted_starts

# What the controllers set in every step, besides what those of version 1 did.
_RENEWED = (
    "margin_form anchor anchor_weight smoothing curvature region_lower region_upper level_aim "
    "drift_modifier"
)
_DEFAULT_ESTIMATORS = "AdaptiveObserver", "ExtendedKalmanFilter", "MeasuredStates"


def from_version_2(saved: Any, live: Any, identity: dict[str, Any]) -> None:
    """Edit what was saved of a controller or a plant, whose model had this `identity`."""
    for each, part in _pairs(saved, live):
        edit_keys(each, part)
    for each, part in _pairs(saved, live):
        if isinstance(part, Controller):
            change = Change(each, part, identity)
            _controller(each, part, change)
            carry_learner(each, part, change)
            carry_supervision(each)
        elif each.tag == "SampledModel" and part.process.running:
            each.values |= {"last_solutions": {}, "heading": None}


def _pairs(saved: Any, live: Any, within: bool = False) -> Iterator[tuple[Saved, Any]]:
    """Each saved object with the live one of its class. `within` leaves other controllers out."""
    tags = {tag for kind in lineage(type(live)) for tag in tags_of(kind)}
    if isinstance(saved, Saved) and saved.kind == "object" and tags & {saved.tag, *saved.bases}:
        yield saved, live
        for key, name in remembered_keys(type(live)).items():
            part = getattr(live, name, None)
            if not (within and isinstance(part, Controller)):
                yield from _pairs(saved.values.get(key), part, within)


def _controller(saved: Saved, live: Any, change: Change) -> None:
    if not (change.has_other_states or metered_formulas(live.model.process)):
        return
    if change.has_other_states:
        _states(saved, live, change)
    _limits(saved, change)
    if not (change.has_other_states or change.has_other_units):
        return
    if saved.is_version_1 and saved.values.get("modifiers") is None:
        saved.pop("modifiers")  # Release 0.1.0 ran a model with a total without any.
    if change.has_other_units and "supervisor" in saved:
        saved["supervisor"].pop("watchdog")
    if "corrections" in saved and "anchor" in saved:
        carry_periodic(saved, live, change)
    _parts(saved, live, change)


def _parts(saved: Saved, live: Controller, change: Change) -> None:
    """What the controller's blocks, models and filters hold besides what they have learned."""
    for each, part in _pairs(saved, live, within=True):
        if each.block is not None:
            _block(each, change)
        if each.tag == "SampledModel" and change.has_other_states:
            _model(each, change)
        if each.tag == "AdaptiveObserver" and (change.has_other_units or not change.count):
            each.pop("echoes")  # They are of other sizes, or of a delay that the model has.
        if each is not saved:
            # These follow from the model's scales, so another value is no sign of an edit.
            for key, now in noted_starts(part).items():
                if key in each.starts and key != "generator":
                    each.starts[key] = each.starts[key]._replace(total=now.total)


def _states(saved: Saved, live: Controller, change: Change) -> None:
    saved["tested_states"] = None
    if isinstance(residuals := saved.values.get("residuals"), Saved):
        residuals["states"] = beside(change, residuals)
    if (estimate := saved.values.get("estimate")) is None:
        saved.pop("estimator")
        return
    offsets = estimate["state_offsets"][: change.count]
    states = estimate["states"][: change.count] - change.displacements @ offsets
    estimate["states"] = change.carried(states)
    estimate["state_offsets"] = change.offsets @ offsets
    if saved.values.get("estimator") is not None and live.estimator is not None:
        _estimator(saved, _successor(saved, live.estimator, change.model), change)


def _successor(controller: Saved, live: Any, model: SampledModel) -> Any:
    """The estimator that goes on. A default of another kind takes the saved one's place."""
    saved = controller["estimator"]
    is_chosen = live.is_default or (isinstance(live, MeasuredStates) and model.process.running)
    if is_chosen and saved.tag in _DEFAULT_ESTIMATORS and saved.tag != type(live).__name__:
        if saved.tag == "ExtendedKalmanFilter" and not model.process.running:
            return filter_from(None, model)  # It had taken over, where the plant is not stable.
        started = {"has_started": True} if isinstance(live, AugmentedEstimator) else {}
        controller["estimator"] = Saved(type(live).__name__, started)
    return live


def _estimator(controller: Saved, live: Any, change: Change) -> None:
    saved, estimate, model = controller["estimator"], controller["estimate"], change.model
    if next(_pairs(saved, live), None) is None:
        return
    if not isinstance(live, AugmentedEstimator | MovingHorizonEstimator):
        if "states" in saved or isinstance(live, MeasuredStates):
            saved["states"] = estimate["states"]
        return
    directions = live.disturbance_matrix
    if saved.settings.get("disturbance_matrix", directions).shape[1] != directions.shape[1]:
        return  # Another disturbance model, which is refused.
    saved.settings.pop("disturbance_matrix", None)
    given = (estimate[key] for key in ("parameters", "state_offsets", "output_offsets"))
    conditions = Conditions(*change.drivers, *given)
    states, disturbances = equivalent(change, estimate["states"], conditions, directions)
    offsets = np.split(directions @ disturbances, [len(states)])
    estimate.values |= {"states": states, "state_offsets": offsets[0], "output_offsets": offsets[1]}
    fresh = live.attach(model)
    if isinstance(fresh, MovingHorizonEstimator):
        _window(saved, fresh, np.append(states, disturbances), estimate["parameters"])
        return
    saved["states"], saved["disturbances"], saved["predicted"] = states, disturbances, None
    if isinstance(fresh, ExtendedKalmanFilter):
        if (count := len(fresh.estimates)) and count == len(saved.values.get("estimates", ())):
            fresh.covariance[-count:, -count:] = saved["covariance"][-count:, -count:]
        saved["covariance"] = fresh.covariance
    elif isinstance(fresh, AdaptiveObserver):
        # An estimate of another kind of estimator brings none of these.
        saved.values = decode(encode(fresh)).values | saved.values


def _window(saved: Saved, fresh: MovingHorizonEstimator, known: Array, parameters: Array) -> None:
    """The window fills again, from a first node that holds the latest estimate."""
    estimated, nodes = parameters[fresh.unknowns.parameters.places], len(saved["readings"])
    point, deviations = np.append(known, estimated), np.diag(fresh.prior_factor).copy()
    if len(found := saved.values.get("latest_deviations", ())) == len(estimated) > 0:
        deviations[len(known) :] = found
    saved["prior"], saved["prior_factor"] = point, np.diag(deviations)
    saved["filtered"] = np.tile(point, (nodes, 1))
    saved["drivers"][:], saved["readings"][:] = saved["drivers"][saved["newest"]], np.nan
    saved["newest"] = min(saved["newest"], 0)
    parts = zip(
        ("state", "offset", "estimated_parameter"), fresh.unknowns.split(point), strict=True
    )
    saved["window"].block.guesses = {name: values.tolist() * nodes for name, values in parts}


def _limits(saved: Saved, change: Change) -> None:
    """Rows for the limits that were bounds of inputs."""
    if not change.new_limits.any():
        return
    holder = saved.values.get("filter")
    modifiers = holder["modifiers"] if holder else saved.values.get("filtered")
    for key in ("slopes", "offsets"):
        if modifiers and key in modifiers and np.ndim(modifiers[key]):
            modifiers[key] = change.with_new_limits(modifiers[key], 1)
    if isinstance(learner := saved.values.get("modifiers"), Saved) and learner.tag == "TMA":
        # Each of those limits is on an output, whose row it repeats.
        process, rows = change.model.process, np.arange(len(learner["coefficients"]))
        rows, outputs = change.with_new_limits(rows, 1), rows[-len(process.output_names) :]
        for at, name in compress(enumerate(process.limits), change.new_limits):
            rows[1 + at] = outputs[process.output_names.index(name)]
        learner["coefficients"] = learner["coefficients"][rows]
        learner["values"] = [values[rows] for values in learner["values"]]


def _model(saved: Saved, change: Change) -> None:
    """Of the solutions that Newton's method starts from, those that tell the branch are kept."""
    process, count = change.model.process, change.count
    steady = saved["last_solutions"].get("steady")
    saved["last_solutions"] = {}
    if process.running:
        saved["heading"] = None
        return
    saved["heading"] = change.carried(saved.values.get("heading"))
    if steady and process.kind != "steady":
        tail = len(process.output_names) + 1
        between = len(process.input_names + process.disturbance_names + process.parameter_names)
        if len(steady) > 2:
            count = (len(steady[2]) - between - tail) // 2
        for at, vector in enumerate(steady):
            rest = vector[count:]
            if at and not at % 2:
                offsets = change.offsets @ rest[between:][: change.count]
                rest = np.concatenate([rest[:between], offsets, rest[-tail:]])
            steady[at] = np.append(change.values @ vector[: change.count], rest)
        saved["last_solutions"] = {"steady": steady}


def _block(saved: Saved, change: Change) -> None:
    """A cold start. What a user has set stays."""
    assert saved.block is not None
    if saved.tag != "EstimationWindow":
        saved.block.guesses = {}
    if "last_start" in saved:
        saved["last_start"] = None
    renewed = f"{RENEWED['']} {RENEWED.get(saved.tag, '')} {_RENEWED}".split()
    for setting in saved.block.settings:
        if setting.component.partition(".")[0] in renewed:
            setting.built, setting.is_renewed = None, True
            if setting.members and any(line_of(str(each)) for each in setting.members):
                setting.members, setting.values = [], []
    if saved.is_version_1:
        # It stored what the code had built too: weights from the former scales, and input bounds.
        saved.block.settings = [
            each
            for each in saved.block.settings
            if not each.component.endswith("weight")
            and not (each.component == "input" and change.are_former_bounds(each))
        ]
