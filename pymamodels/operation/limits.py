"""Let a controller plan within the connection file's limits, without making them its own.

They are in force only while it works. Between samples, in its checkpoint and after the run, the
controller has the limits that its user gave it, so an edit of either kind counts at once.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from pymamodels.checks import Array, by_name
from pymamodels.errors import InputError
from pymamodels.layers.layer import Layer
from pymamodels.layers.values import with_open_sides
from pymamodels.loop.layered import Layered
from pymamodels.operation.settings import Limits
from pymamodels.storage.blocks import note_added

Bounds = tuple[float, float]
_KEPT = ("held", "changed_limits", "changed_move_limits", "_applied_limits", "_applied_move_limits")


@contextmanager
def planning_within(
    controller: Layered, limits: Mapping[str, Limits], ramp: Array | None = None
) -> Iterator[None]:
    """Tighten the controller and each of its layers to `limits`, and undo that afterwards.

    Args:
        ramp: A further move limit for each input, while the inputs are taken over.
    """
    if not limits and ramp is None:
        yield
        return
    bounds = {name: (each.lower, each.upper) for name, each in limits.items() if each.is_bounded}
    with ExitStack() as undo:
        for part in controller._parts():
            for kept in _KEPT:
                undo.callback(setattr, part, kept, dict(getattr(part, kept)))
        _tighten_bounds(controller, bounds, undo)
        _tighten_moves(controller, limits, ramp, undo)
        yield


def own_bounds(controller: Layered) -> dict[str, Bounds]:
    """Each input's bounds as the model or `set_limits` has them, whether or not it is held."""
    process = controller.process
    built = zip(process.input_names, process.input_lower, process.input_upper, strict=True)
    pairs = {name: controller.changed_limits.get(name, pair) for name, *pair in built}
    return {name: (float(lower), float(upper)) for name, (lower, upper) in pairs.items()}


def _tighten_bounds(controller: Layered, bounds: Mapping[str, Bounds], undo: ExitStack) -> None:
    # Read first: `set_limits` also replaces what a part or a single decision has of its own.
    parts = [(part, own_bounds(part)) for part in controller._parts()]
    layers = [(each, name, _bounds_in(each, name)) for each in controller.layers for name in bounds]
    for layer, name, pairs in layers:
        undo.callback(_bound, layer, name, pairs)
    for part, own in parts:
        for name in (name for name in bounds if name in own):
            lower, upper = max(own[name][0], bounds[name][0]), min(own[name][1], bounds[name][1])
            if lower > upper:
                raise InputError(
                    f"limits.{name}: they leave nothing of the controller's range, "
                    f"{own[name][0]:g} to {own[name][1]:g}. Widen one of the two."
                )
            if lower < upper:
                part.set_limits({name: (lower, upper)})
            if lower == upper or name in part.held:
                part.held[name] = float(np.clip(part.held.get(name, lower), *bounds[name]))
    for layer, name, pairs in layers:
        together = zip(pairs, _bounds_in(layer, name), strict=True)
        _bound(layer, name, np.array([np.clip(own, *given) for own, given in together]))


def _tighten_moves(
    controller: Layered, limits: Mapping[str, Limits], ramp: Array | None, undo: ExitStack
) -> None:
    names = controller.process.input_names
    moves = np.minimum(controller.move_limits, [limits.get(n, Limits()).move for n in names])
    layers = [
        (each, name, each.move_limit_of(name)) for each in controller.layers for name in names
    ]
    for layer, name, own in layers:
        if layer.component("move_limit") is not None and name not in layer.move_limit:
            undo.callback(_disown_rows, layer, name)
        undo.callback(layer.set_move_limit, name, own)
    try:
        controller.set_move_limits(by_name(names, moves))
    except InputError as error:
        raise InputError(
            f"The connection file's limits do not suit the controller. {error}"
        ) from None
    if ramp is not None:
        with suppress(InputError):  # It is narrower than the controller's probes. The guard ramps.
            controller.set_move_limits(by_name(names, np.minimum(moves, ramp)))
    for layer, name, own in layers:
        layer.set_move_limit(name, min(own, layer.move_limit_of(name)))


def _disown_rows(layer: Layer, name: str) -> None:
    """An input's first move limit adds rows. They stay, switched off, for the next sample."""
    if name in layer.move_limit:
        note_added(layer, "move_limit", lambda key: key == name)
        note_added(layer, "move_within_limit", lambda key: key[1] == name)


def _bounds_in(layer: Layer, name: str) -> Array:
    """A row for each decision. Those of a held input are the ones that it gets back."""
    if name not in layer.process.input_names:
        return np.empty((0, 2))
    pairs = layer.held_bounds.get(name) or [each.bounds for each in layer.members_of_input(name)]
    return with_open_sides(np.array(pairs, float).reshape(-1, 2).T).T


def _bound(layer: Layer, name: str, pairs: Array) -> None:
    if name in layer.held_bounds:
        layer.held_bounds[name] = pairs.tolist()
    elif len(pairs):
        for member, pair in zip(layer.members_of_input(name), pairs.tolist(), strict=False):
            member.bounds = tuple(pair)
