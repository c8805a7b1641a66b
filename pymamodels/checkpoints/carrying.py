"""Carry states and offsets of format version 2 over to the model in use, by their effect."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymamodels.checkpoints.former_model import (
    FormerStates,
    limited_aliases,
    line_of,
)
from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.loop.controller import Controller
from pymamodels.stages.numeric import Conditions
from pymamodels.storage.blocks import Setting
from pymamodels.storage.saved import Mismatch, Saved

_NEWTON_STEPS = 4


class Change(FormerStates):
    """How one controller's model differs from the one that its saved state belongs to.

    Attributes:
        drivers: The controller's latest inputs and disturbances.
        limits: The former limits and input bounds, by name.
        new_limits: For each limit, whether it was a bound of an input.
        has_other_states: Whether the model has lines or totals.
        has_other_units: Whether the scales in which errors and inputs are stored have changed.
    """

    def __init__(self, saved: Saved, live: Controller, identity: dict[str, Any]) -> None:
        super().__init__(live.model)
        process = live.model.process
        self.drivers: tuple[Array, Array] = saved["inputs"], saved["disturbances"]
        aliases = limited_aliases(process).keys() - identity["limits"].keys()
        self.new_limits = np.array([name in aliases for name in process.limits], bool)
        self.limits = identity["limits"]
        had_lines = any(map(line_of, identity["states"]))
        self.has_other_states = bool(had_lines or process.equations.lines or process.running)
        self.has_other_units = bool(process.running or aliases)

    def carried(self, former: Any) -> Any:
        """The states for a vector or for rows of former ones. None stays None."""
        if former is None:
            return None
        rows = [self.states(row, *self.drivers) for row in np.atleast_2d(former)]
        return np.reshape(rows, (*former.shape[:-1], len(self.values)))

    def are_former_bounds(self, setting: Setting) -> bool:
        """Whether a setting of the inputs holds no more than the bounds that the model gave."""
        if setting.aspect not in ("lower", "upper"):
            return False
        names, side = self.model.process.input_names, int(setting.aspect == "upper")
        sides = [self.limits[name][side] for name in names]
        return np.array_equal(setting.values, np.resize(sides, len(setting.values)))

    def with_new_limits(self, rows: Any, first: int) -> Any:
        """`rows`, whose limits begin at row `first`, with one for each new limit."""
        places = np.flatnonzero(self.new_limits)
        return np.insert(rows, first + places - np.arange(len(places)), 0, axis=0)


def effects(change: Change, states: Array, conditions: Conditions) -> tuple[Array, Array, Array]:
    """What is zero or is read at rest, and its derivatives by the states and by the offsets.

    That is each state's change in a sample, and each output. Totals are left out.
    """
    model, scales = change.model, change.model.scales
    try:
        sample, now = model.advance(states, conditions), model.observe(states, conditions)
    except SolveError as error:
        raise Mismatch(f"the model cannot be solved at its states ({error})") from error
    rows = np.vstack(
        [
            np.hstack([sample.derivative("states", "start") - np.eye(len(states)),
                       sample.derivative("states", "state_offsets"),
                       sample.derivative("states", "output_offsets")]),
            np.hstack([now.derivative("outputs", "start"),
                       now.derivative("outputs", "state_offsets"),
                       now.derivative("outputs", "output_offsets")]),
        ]
    )  # fmt: skip
    counts = ~np.append(model.is_running, model.running_outputs)
    weights = counts / np.append(scales.states, scales.outputs)
    by_states, by_offsets = np.hsplit(weights[:, None] * rows, [len(states)])
    values = weights * np.append(sample.states - states, now.outputs)
    return values, by_states * ~model.is_running, by_offsets


def inverse(by_states: Array, by_disturbances: Array) -> list[Array]:
    """The changes of the states and of the disturbances that have given `effects`."""
    matrix = np.hstack([by_states, by_disturbances])
    sizes = np.linalg.norm(matrix, axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    return np.vsplit(np.linalg.pinv(matrix / sizes, 1e-9) / sizes[:, None], [by_states.shape[1]])


def equivalent(
    change: Change, states: Array, conditions: Conditions, directions: Array
) -> tuple[Array, Array]:
    """The states, and disturbances in these `directions`, that have the effect of the offsets."""
    wanted, by_states, by_offsets = effects(change, states, conditions)
    errors = by_offsets @ np.append(conditions.state_offsets, conditions.output_offsets)
    disturbances = np.zeros(directions.shape[1])
    for _ in range(_NEWTON_STEPS):
        to_states, to_disturbances = inverse(by_states, by_offsets @ directions)
        states, disturbances = states + to_states @ errors, disturbances + to_disturbances @ errors
        on_states, on_outputs = np.split(directions @ disturbances, [len(states)])
        tried = replace(conditions, state_offsets=on_states, output_offsets=on_outputs)
        values, by_states, by_offsets = effects(change, states, tried)
        errors = wanted - values
    return states, disturbances


def beside(change: Change, copy: Saved) -> Any:
    """The states of a copy of the model that runs beside the plant.

    Its feedback acts on the lines too, and not as it did. So the copy moves to where its late
    readings stay as they were.
    """
    model, former = change.model, copy["states"]
    if former is None or not (model.process.equations.undelayed and model.feedback.any()):
        return change.carried(former)
    is_late = np.array(
        [line_of(n) in model.process.output_names for n in model.process.state_names]
    )
    states = np.where(is_late, change.readings @ former, change.values @ former)
    conditions = model.corrected(*change.drivers, copy["latest"])
    values, by_states, _ = effects(change, states, conditions)
    errors = -values * np.append(is_late, np.zeros(len(model.process.output_names)))
    return np.asarray(states + np.linalg.lstsq(by_states, errors)[0])
