"""Turn what the learners of format versions 1 and 2 knew into observations of a `MismatchModel`.

Each becomes a list of settled points, which a fresh learner takes in as the time before the run
goes on. The sizes of the parts, the noise and the plant's lags are fitted again from there.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymamodels.checkpoints.carrying import Change, beside
from pymamodels.checkpoints.former_model import metered_formulas, with_input_bounds
from pymamodels.checkpoints.restoration import Restoration
from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.estimation.estimator import Reading
from pymamodels.mismatch import defaults
from pymamodels.modifiers.base import Modifiers
from pymamodels.modifiers.learned import MismatchLearner
from pymamodels.modifiers.settled.advice import Advice
from pymamodels.stages.numeric import Conditions, Known, Result
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.scales import regular_rests
from pymamodels.storage.declarations import remembered_keys
from pymamodels.storage.encoding import encode
from pymamodels.storage.saved import Saved, decode

# These belong to the stored data.
_UNREAD = 1e4  # The variance of a reading that was missing.
_AMPLITUDE = 0.4  # A change of the plant, and unrest, are variances per square of this.
_MAGNITUDES = np.array([1, 4, 16, 64, 1 / 4, 1 / 16])[:, None, None, None, None]
_START, _OUTPUT_DYNAMICS, _DRIVERS = slice(1, 3), slice(3, 9), 9  # Columns of the regressors.
# What the learners set in the controllers' blocks, where nothing sets it any more.
_COMPONENTS = {
    "FHOCP": "corridor_lower corridor_upper in_corridor",
    "EndpointProblem": "cost_modifier output_bias output_modifier limit_bias limit_modifier "
    "drift_modifier backoff move_weight_factor",
}

_REACH = 0.05  # Of the points that stand for a slope, as a share of the ranges.
_MOST_RECORDS = 16
_STILL_TO_COME = 0.5  # The share of the way from the last settled point that counts as unrest.


class _Point(NamedTuple):
    """A plant at rest, in the process's units. An error is NaN where there is none.

    Attributes:
        drivers: The inputs, and then the disturbances.
        modelled: The model's outputs, or None if they must be solved for.
    """

    drivers: Array
    modelled: Array | None
    errors: Array
    variances: Array


def carry_learner(controller: Saved, live: Any, change: Change) -> None:
    """Replace a saved `Safeguarded` or `TransientRegression` by the state of the present one."""
    old, learner = controller.values.get("modifiers"), getattr(live, "modifiers", None)
    if not (isinstance(old, Saved) and isinstance(learner, MismatchLearner)):
        return
    readers = {"memory": _settled_points, "mismatches": _regression, "regression": _recursion}
    if not (kinds := [key for key in readers if key in old]):
        return
    model, former = change.model, change.model
    if change.has_other_units:
        process = with_input_bounds(model.process.without_delays(), change.limits)
        former = SampledModel(process, model.sample_time)
    with _on_saved_branch(model, controller["model"]):
        fresh = learner.attach(model)
        block = live.target if "target" in controller else live.problem
        fresh.mismatch.attend_to(block.outputs_read())
        open_loop = _open_loop_model(controller, old, change)
        if open_loop is not None:
            _begin_at_present(fresh, open_loop["states"], *change.drivers)
        if points := readers[kinds[0]](old, former, change):
            points += _since(points[-1], controller, change)
            _take_in(fresh, points, *change.drivers)
    new = controller["modifiers"] = decode(encode(fresh))
    if open_loop is not None:
        new["mismatch"]["residuals"] = open_loop
    for key in remembered_keys(type(learner)).keys() - remembered_keys(MismatchLearner).keys():
        if key in old:
            new[key] = old[key]  # A user's subclass remembers it.
    _clear_blocks(controller, live, "regression" in old)


def _clear_blocks(controller: Saved, live: Any, began_in_version_1: bool) -> None:
    for part in controller.values.values():
        if isinstance(part, Saved) and part.block is not None:
            for component in _COMPONENTS.get(part.tag, "").split():
                part.block.pop(component)
    if "filtered" not in controller:
        return
    # The default weight of `SingleLayerEMPC` set the pace, as the trust region does. A run of
    # release 0.1.0 holds that weight as if a user had set it.
    block = controller["problem"].block
    chosen = block.pop("move_weight")
    if not began_in_version_1:
        is_default = live._terms.get("move_penalty") is None
        block.settings += [
            replace(s, built=None, is_renewed=True) if is_default else s for s in chosen
        ]


@contextmanager
def _on_saved_branch(model: SampledModel, saved: Saved) -> Iterator[None]:
    """Meanwhile the model finds the steady states that the saved one would."""

    def put(state: Saved) -> None:
        restoration = Restoration(is_fresh=False)
        restoration.fit(state, model, "controller.model")
        restoration.apply()

    before = decode(encode(model))
    try:
        put(saved)
        yield
    finally:
        put(before)


def _open_loop_model(controller: Saved, old: Saved, change: Change) -> Saved | None:
    """The `Residuals` of the copy that ran beside the plant, if it had started."""
    if "twin" not in old:
        residuals = controller.values.get("residuals")
        return None if residuals is None or residuals["states"] is None else residuals
    if old["origin"] is None:
        return None
    latest = old.values.get("latest", np.zeros(len(change.model.process.output_names)))
    residuals = Saved("Residuals", {"states": old["states"], "latest": latest})
    if change.has_other_states:
        residuals["states"] = beside(change, residuals)
    return residuals


def _begin_at_present(
    learner: MismatchLearner, states: Array, inputs: Array, disturbances: Array
) -> None:
    """A sample without readings. The learner takes its inputs for those of all earlier time, and
    allows for a plant that is still on its way, as at any start.
    """
    learner.mismatch.residuals.states = states
    unread = np.full(len(learner.process.output_names), np.nan)
    learner.mismatch.observe(Reading(0, unread, inputs, disturbances, disturbances))


def _take_in(
    learner: MismatchLearner, points: list[_Point], inputs: Array, disturbances: Array
) -> None:
    mismatch, model = learner.mismatch, learner.model
    mismatch.time = -defaults.SETTLING * len(points)
    for drivers, modelled, errors, variances in points:
        there, others = np.split(drivers, [len(inputs)])
        with suppress(SolveError):
            if modelled is None:
                modelled = model.settled(
                    model.conditions(inputs=there, disturbances=others)
                ).outputs
            known = np.nan_to_num(errors)
            mismatch.add_point(there, others, modelled + known, errors, variances)
    mismatch.time = 0.0
    learner.region.follow(inputs, 1.0, 0.0)
    offsets, slopes, curvature, covariances, _ = mismatch.believe(inputs, disturbances)
    variances = np.einsum("oii->oi", covariances)[:, 1:]
    errors = np.sqrt(np.where(variances > 0, variances, np.nan))
    learner._last_advice = Advice(slopes, inputs, curvature, offsets=offsets, errors=errors)


def _settled_points(old: Saved, former: SampledModel, change: Change) -> list[_Point]:
    """Those of `Safeguarded`. One from before a change of the plant counts for less."""
    process, sizes, memory = former.process, former.scales.outputs, old["memory"]
    points = memory["points"].values
    places = points["places"] if "places" in points else points["inputs"]
    origin = np.append(process.input_lower, process.initial_disturbances)
    if "places" in points:
        units = _units_of_places(former)
    else:  # Release 0.1.0 took the errors to be the same at all disturbances.
        origin[len(process.input_names) :] = change.drivers[1]
        units = np.append(process.input_ranges, np.full(len(change.drivers[1]), np.inf))
    drivers, is_used = np.tile(origin, (len(places), 1)), np.isfinite(units)
    drivers[:, is_used] += places * units[is_used]
    errors = np.where(points["variances"] < _UNREAD, points["residuals"], np.nan) * sizes
    # Unless the noise was known, the stored variances are a guess at what is fitted again.
    variances = points["variances"] * memory.values.get("noise_is_known", True)
    variances = variances + _AMPLITUDE**2 * (points["drift"] + points.get("unrest", 0.0))[:, None]
    modelled = points["modeled"] * sizes if "modeled" in points else [None] * len(places)
    return list(map(_Point, drivers, modelled, errors, variances * sizes**2))


def _since(last: _Point, controller: Saved, change: Change) -> list[_Point]:
    """The estimator's offsets, which held all that had happened since the `last` settled point.

    They come twice, because one odd reading would be taken for a spike and not for a change.
    """
    model, (inputs, disturbances) = change.model, change.drivers
    lagged, estimate = controller["modifiers"].values.get("lagged"), controller["estimate"]
    # A plant that is not stable is held by its state estimate, which goes on.
    if lagged is None or estimate is None or not model.scales.is_stable:
        return []
    given = (estimate[key] for key in ("parameters", "state_offsets", "output_offsets"))
    try:
        plant = model.settled(Conditions(lagged, disturbances, *given))
        own = model.settled(model.conditions(inputs=lagged, disturbances=disturbances))
    except SolveError:
        return []
    # After a move the offsets hold some of the model's error in motion too.
    moves = np.array([inputs - lagged, _STILL_TO_COME * (inputs - last.drivers[: len(inputs)])])
    unrest = np.abs(moves / model.process.input_ranges).max()
    variances = last.variances + (_AMPLITUDE * unrest * model.scales.outputs) ** 2
    errors = np.where(np.isnan(last.errors), np.nan, plant.outputs - own.outputs)
    return 2 * [_Point(np.append(lagged, disturbances), own.outputs, errors, variances)]


def _units_of_places(model: SampledModel) -> Array:
    """Of each input and disturbance. A price was no coordinate, and has an infinite one."""
    process, rests = model.process, [rest for _, rest, _ in regular_rests(model)]

    def effects(of: Result, by: Known = "disturbances") -> Array:
        return np.asarray(np.mean([np.abs(rest.derivative(of, by)) for rest in rests], axis=0))

    shares = effects("outputs") / model.scales.outputs[:, None]
    if model.levels.movable:
        levels = [process.state_names.index(name) for name in model.levels.drifting]
        gains = np.abs(np.linalg.pinv(model.feedback)[:, levels])
        shares += gains @ effects("drifts") / model.scales.outputs[:, None]
    strongest, values = shares.max(axis=0), np.abs(process.initial_disturbances)
    per_unit = np.maximum(strongest, np.divide(1, values, where=values > 0, out=0 * values))
    is_price = (strongest == 0) & (effects("cost")[0] > 0)
    units = np.where(is_price, np.inf, 1 / np.where(per_unit > 0, per_unit, 1.0))
    return np.append(process.input_ranges, units)


class _Signals(NamedTuple):
    """Those of a regression: their places among all, and the units that they were stored in."""

    drivers: list[int]
    units: Array
    outputs: list[int]
    sizes: Array


def _signals(old: Saved, former: SampledModel) -> _Signals | None:
    """None if the stored ones cannot be told from the model."""
    process, sizes = former.process, former.scales.outputs
    effects = former.rest(former.working_point()[1]).derivative("outputs", "disturbances")
    reach = np.append(1 / process.input_ranges, (np.abs(effects) / sizes[:, None]).max(axis=0))
    drivers = np.flatnonzero(reach).tolist()
    matters = former.outputs_that_matter(old.values.get("further_outputs", ()))
    outputs = np.flatnonzero(matters).tolist()
    if len(outputs) != len(old["origin"][1]):
        uncorrected = metered_formulas(process)
        outputs = [at for at in outputs if process.output_names[at] not in uncorrected]
    if (len(drivers), len(outputs)) != tuple(map(len, old["origin"])):
        return None
    return _Signals(drivers, 1 / reach[drivers], outputs, sizes[outputs])


def _regression(old: Saved, former: SampledModel, change: Change) -> list[_Point]:
    """Of the `TransientRegression` of release 0.2.0: its calmest records, and its latest belief."""
    if (learned := old.values.get("learned")) is None:
        return []
    belief = _around(Modifiers(**learned.values), change)
    # With a total, the old copy of the model had a feedback, and the outputs other scales.
    if change.model.process.running or (signals := _signals(old, former)) is None:
        return belief
    each = enumerate(old["mismatches"])
    return [point for at, one in each for point in _calmest(one, at, old, signals, change)] + belief


def _calmest(
    mismatch: Saved, at: int, old: Saved, signals: _Signals, change: Change
) -> Iterator[_Point]:
    """The records since the plant last changed, with their transient parts as further noise."""
    best, records = mismatch["evidence"].argmax(), mismatch["records"]
    rows, sizes = records["regressors"][:, best], mismatch["variances"][best]
    lagged, moves = np.hsplit(rows[:, _DRIVERS:], [len(signals.drivers)])
    start, outputs, inputs, upsets, in_motion, noise = sizes[-6:]
    parts = rows[:, _START], rows[:, _OUTPUT_DYNAMICS], moves
    transient = [start, outputs, inputs + in_motion] @ np.array([(p**2).sum(axis=1) for p in parts])
    is_present = np.arange(len(rows)) >= max(np.flatnonzero(records["jumps"]), default=0)
    chosen = np.argsort(np.where(is_present, transient, np.inf))[
        : min(is_present.sum(), _MOST_RECORDS)
    ]
    # The transient parts are correlated. Times their number they bound any such covariance.
    variances = len(chosen) * (transient + upsets) + noise / records["counts"] + records["spikes"]
    is_own = np.arange(len(change.model.process.output_names)) == signals.outputs[at]
    size, (first_drivers, first_outputs) = signals.sizes[at], old["origin"]
    for row in np.sort(chosen):
        drivers = np.concatenate(change.drivers)
        drivers[signals.drivers] = (first_drivers + lagged[row]) * signals.units
        modelled = is_own * (first_outputs[at] + rows[row, 0] * size)
        errors = np.where(is_own, records["errors"][row] * size, np.nan)
        yield _Point(drivers, modelled, errors, is_own * variances[row] * size**2)


def _recursion(old: Saved, former: SampledModel, change: Change) -> list[_Point]:
    """Of the `TransientRegression` of release 0.1.0, which was a bank of Kalman filters.

    Each had the error as a quadratic in the drivers, plus a multiple of the model's output.
    """
    if old["origin"] is None or (signals := _signals(old, former)) is None:
        return []
    model, (inputs, disturbances), bank = change.model, change.drivers, old["regression"]
    rest = model.settled(model.conditions(inputs=inputs, disturbances=disturbances))
    here = np.append(inputs, disturbances)[signals.drivers] / signals.units - old["origin"][0]
    # The regressors at rest, and then their derivatives by each input.
    (first, second), unit = np.triu_indices(len(here)), np.eye(len(inputs), len(here))
    products = unit[:, first] * here[second] + unit[:, second] * here[first]
    terms = np.block([[1.0, here, here[first] * here[second]], [0 * unit[:, :1], unit, products]])
    units = signals.sizes[:, None] / np.append(1.0, signals.units[: len(inputs)])
    own = np.column_stack([rest.outputs, rest.derivative("outputs", "inputs")])[signals.outputs]
    own[:, 0] -= old["origin"][1]
    rows = np.dstack([np.tile(terms, (len(own), 1, 1)), own / units])
    used, weights = slice(rows.shape[-1]), np.exp(bank["evidence"])[..., None]
    means = (rows @ bank["coefficients"][..., used, None])[..., 0]
    variances = (rows @ bank["covariances"][..., used, used] * rows).sum(axis=-1)
    weights /= weights.sum(axis=(0, 1, 2))
    mean = (weights * means).sum(axis=(0, 1, 2))
    deviations = np.sqrt((_MAGNITUDES**2 * variances + (means - mean) ** 2).clip(0))
    found, errors = np.full((2, len(rest.outputs), 1 + len(inputs)), np.nan)
    found[signals.outputs] = mean * units
    errors[signals.outputs] = (weights * deviations).sum(axis=(0, 1, 2)) * units
    belief = Modifiers(found[:, 1:], inputs, offsets=found[:, 0], errors=errors[:, 1:])
    return _around(belief, change)


def _around(belief: Modifiers, change: Change) -> list[_Point]:
    """Two points along each input, whose difference gives its slopes with their standard errors."""
    assert belief.errors is not None
    model, disturbances, points = change.model, change.drivers[1], list[_Point]()
    with suppress(SolveError):
        rest = model.settled(model.conditions(inputs=belief.reference, disturbances=disturbances))
        gains = np.nan_to_num(rest.derivative("outputs", "inputs"))
        steps = np.diag(_REACH * model.process.input_ranges)
        for step in (*steps, *-steps):
            variances = 2 * (belief.errors @ step) ** 2
            errors = np.where(np.isnan(variances), np.nan, belief.at(belief.reference + step))
            drivers = np.append(belief.reference + step, disturbances)
            points.append(_Point(drivers, rest.outputs + gains @ step, errors, variances))
    return points
