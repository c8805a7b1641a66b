"""What `PeriodicMA` had learned in format version 2, in the states of version 3."""

from contextlib import suppress
from typing import Any

import numpy as np

from pymamodels.checkpoints.carrying import Change, effects, equivalent, inverse
from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.stages.numeric import Conditions, Response, Result
from pymamodels.storage.saved import Saved

_AT_REST: tuple[Result, ...] = "outputs", "drifts"
_UNKNOWN_STATES = 0.3  # Of their sizes, as when a filter restarts.


def carry_periodic(saved: Saved, live: Any, change: Change) -> None:
    """The corrections of each phase, and all that is expressed in their states."""
    old, new = saved["corrections"], live.corrections
    if len(old["points"]) != new.period:
        return
    size, count = len(change.values), change.count
    points = np.hstack([change.carried(old["points"][:, :count]), old["points"][:, count:]])
    # A correction displaced the states of a line, on which it depended in turn.
    displacing = change.displacements @ np.eye(count, old["offsets"].shape[1])
    loop = np.eye(displacing.shape[1]) - old["slopes"][..., :count] @ displacing
    slopes = np.linalg.solve(loop, old["slopes"])
    rows = np.concatenate([old["offsets"][..., None], slopes], axis=2).swapaxes(0, 1)
    rows = np.concatenate([np.tensordot(change.offsets, rows[:count], 1), rows[count:]])
    rows = change.with_new_limits(rows, new.rows["limited"].start).swapaxes(0, 1)
    offsets, slopes = rows[..., 0], rows[..., 1:]
    # At rest the states of a line are all the same, so any of them can stand for the others.
    slopes = np.concatenate([slopes[..., :count] @ _felt(change, new), slopes[..., count:]], axis=2)
    displaced = change.values @ displacing @ old["offsets"].mean(axis=0)
    points[:, :size] -= displaced
    shift = np.zeros(size)
    learner = saved["modifiers"]
    if change.has_other_states and learner.tag != "ExactPhaseGradients":
        shift, offsets, slopes = _redirected(change, new, points.mean(axis=0), offsets, slopes)
    points[:, :size] += shift
    old["points"], old["offsets"], old["slopes"] = points, offsets, slopes

    def carried(former: Array) -> Array:
        return np.asarray(change.carried(former) + (shift - displaced))

    if saved["anchor"]["samples"]:
        saved["anchor"]["states"] = carried(saved["anchor"]["states"])
    if saved["orbit"] is not None:
        saved["orbit"] = saved["orbit"][0], carried(saved["orbit"][1])
    estimator = learner["estimator"]
    estimator["states"] = carried(estimator["states"])
    if saved["estimate"] is not None:
        saved["estimate"]["states"] = estimator["states"]
    if estimator.tag == type(live.modifiers.estimator).__name__ == "PhaseKalmanFilter":
        _phase_filter(estimator, live.modifiers.estimator, points, slopes, saved["steps_taken"])


def _felt(change: Change, corrections: Any) -> Array:
    """For each former state, the state that shapes a correction in its place."""
    felt = np.eye(change.count, len(change.values))
    felt[change.own :] = 0.0
    for name in change.model.process.equations.lines:
        felt[change.lines.get(name, slice(0)), _felt_place(corrections, name)] = 1.0
    return felt


def _felt_place(corrections: Any, signal: str) -> int:
    """Where a point holds what the equations feel of a driver, or the reading of an output."""
    process = corrections.model.process
    names, line = process.state_names + process.input_names, process.equations.lines.get(signal)
    places: list[int] = [names.index(name) for name in (line.registers if line else [signal])]
    return max(places, key=lambda at: (corrections.shaping[at], at))


def _redirected(
    change: Change, corrections: Any, point: Array, offsets: Array, slopes: Array
) -> tuple[Array, Array, Array]:
    """The states' shift, and the offsets and slopes that act in the present directions."""
    model, directions, mean = change.model, corrections.directions, offsets.mean(axis=0)
    (states, inputs), rows = np.split(point, [len(change.values)]), corrections.rows

    def under(correction: Array) -> Conditions:
        parts = correction[rows["states"]], correction[rows["outputs"]]
        return Conditions(inputs, change.drivers[1], model.nominal.parameters, *parts)

    acting = np.eye(rows["outputs"].stop, len(directions))
    moved, disturbances = equivalent(change, states, under(mean), acting @ directions)
    _, by_states, by_offsets = effects(change, states, under(mean))
    to_disturbances = inverse(by_states, by_offsets @ acting @ directions)[1]
    turned = directions @ to_disturbances @ by_offsets @ acting
    found = turned @ slopes * corrections.shaping
    if model.process.equations.undelayed:
        with suppress(SolveError):
            rests = (
                model.rest(under(mean), states),
                model.rest(under(directions @ disturbances), moved),
            )
            found = _by_inputs_alone(corrections, *rests, slopes)
    return moved - states, directions @ disturbances + (offsets - mean) @ turned.T, found


def _by_inputs_alone(corrections: Any, was: Response, now: Response, slopes: Array) -> Array:
    """Slopes that give the rest `now` the gradients which the given ones gave the rest that `was`.

    Those of a late reading said nothing of the pace of the state that is corrected in its place.
    """
    model, size, unit = corrections.model, len(was.states), np.eye(slopes.shape[1])
    counts = np.append(~model.running_outputs, np.ones(len(was.drifts)))[:, None]

    def gradients(rest: Response) -> tuple[Array, Array]:
        by_inputs = [rest.derivative(of, "inputs") for of in _AT_REST]
        by_corrections = [corrections.effect(rest, of, unit) for of in _AT_REST]
        return counts * np.vstack(by_inputs), counts * np.vstack(by_corrections)

    loop = unit - slopes[..., :size] @ corrections.effect(was, "states", unit)
    direct = slopes[..., :size] @ was.derivative("states", "inputs") + slopes[..., size:]
    (before, corrected), (plain, correcting) = gradients(was), gradients(now)
    lacking = before + corrected @ np.linalg.solve(loop, direct) - plain
    found, directions = np.zeros_like(slopes), corrections.directions
    places = [_felt_place(corrections, name) for name in model.process.input_names]
    found[..., places] = directions @ np.linalg.pinv(correcting @ directions) @ lacking
    return found


def _phase_filter(saved: Saved, live: Any, points: Array, slopes: Array, samples: int) -> None:
    """The weights whose shapes come nearest to the slopes.

    Each sample counts as much as their prior. With the prior's own variance, its next review would
    take them for overwhelming evidence.
    """
    shapes, by, weighted = live._shapes, live.corrections.shaping, live._weighted
    covariance, origin = live._first_covariance(), points.mean(axis=0)
    priors = saved["priors"] = saved.values.get("priors", live._priors)
    saved.pop("unproven")
    weights, sizes = np.zeros_like(live._weights), priors[live._kinds]
    covariance[weighted, weighted] = np.diag(sizes**2 / (1 + samples))
    covariance[live._states, live._states] = (
        np.diag(_UNKNOWN_STATES * live._sizes[live._states]) ** 2
    )
    if shapes is not None:
        scaled, sizes = ((points - origin) / live._sizes)[:, by], sizes[: shapes.count]
        basis = shapes.slopes(np.diag(sizes), slice(None), scaled)
        wanted = np.linalg.pinv(live._directions) @ (slopes * live._sizes)[..., by]
        basis, wanted = (each.swapaxes(1, 2).reshape(-1, each.shape[1]) for each in (basis, wanted))
        weights = sizes * np.linalg.lstsq(basis, wanted, 1e-4)[0].T
    saved["covariance"], saved["weights"] = covariance, weights
    saved["origin"] = None if saved["origin"] is None else origin
