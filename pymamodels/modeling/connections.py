"""The equations of `Arc`s that the user has not expanded, read without expanding them."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

from pyomo.network import Arc, Port

from pymamodels.errors import InputError
from pymamodels.modeling.timeline import Timeline


def arc_equations(
    model: Any, timeline: Timeline, refuse: Callable[[InputError], None]
) -> Iterator[tuple[str, Hashable, Any]]:
    """Each equation's name and time point, and the difference that it sets to zero."""
    for arc in model.component_data_objects(Arc, active=True):
        stem, arc_point = timeline.locate(arc)
        try:
            _check(arc)
        except InputError as error:
            refuse(error)
            continue
        source, destination = arc.ports
        for name, near in source.vars.items():
            far = destination.vars[name]
            if not getattr(near, "is_indexed", bool)():
                yield f"{stem}.{name}", arc_point, near - far
                continue
            for index in near:
                suffix, point = timeline.split(near, index)
                point = arc_point if point is None else point
                yield f"{stem}.{name}{suffix}", point, near[index] - far[index]


def _check(arc: Any) -> None:
    if _layout(arc.ports[0]) != _layout(arc.ports[1]):
        raise InputError(
            f"model: {arc.name} joins ports with different members. Give both the same members, "
            "with the same indices."
        )
    for port in arc.ports:
        for name, member in port.vars.items():
            is_plain = port.is_equality(name) or (
                port.rule_for(name) is Port.Extensive
                and max(len(port.sources(active=True)), len(port.dests(active=True))) == 1
            )
            if member is None or not is_plain:
                raise InputError(
                    f"model: {arc.name} needs new variables for {port.name}.{name}. Apply "
                    "TransformationFactory('network.expand_arcs') first."
                )


def _layout(port: Any) -> dict[str, Any]:
    return {
        name: set(member) if getattr(member, "is_indexed", bool)() else None
        for name, member in port.vars.items()
    }
