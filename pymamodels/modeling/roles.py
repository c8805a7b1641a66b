"""The components that the user names for a role, resolved into named families."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import NumericValue

from pymamodels.errors import InputError
from pymamodels.modeling.timeline import Timeline

Members = dict[str, list[Any]]
"""For each name, one Pyomo object per time point."""


def entries(role: str, given: Any) -> list[tuple[str | None, Any]]:
    """A role's items as (label, component). A single component counts as a list of one."""
    if given is None:
        return []
    if isinstance(given, Mapping):
        return [(str(label), _component(role, item)) for label, item in given.items()]
    items = given if isinstance(given, list | tuple) else [given]
    return [(None, _component(role, item)) for item in items]


def members_of(item: Any) -> list[Any]:
    return list(item.values()) if item.is_indexed() else [item]


def resolve(role: str, given: Any, model: Any, timeline: Timeline) -> Members:
    """Name each family in a role: by its label in a dict, and else as the model does."""
    resolved: Members = {}
    for label, item in entries(role, given):
        for name, members in _name_families(role, label, item, timeline).items():
            if name in resolved:
                raise InputError(f"{role}: {name} is listed twice. List each one once.")
            if members[0].is_component_type() and members[0].model() is not model.model():
                raise InputError(
                    f"{role}: {name} is not part of this model. Pass the model's own component."
                )
            resolved[name] = members
    return resolved


def _component(role: str, item: Any) -> Any:
    if isinstance(item, IndexedComponent_slice):
        return pyo.Reference(item)
    if not isinstance(item, Component | ComponentData | NumericValue):
        raise InputError(
            f"{role}: {item!r} is not a Pyomo component. Pass the component itself, such as "
            "model.flow, a Reference or a slice."
        )
    return item


def _name_families(role: str, label: str | None, item: Any, timeline: Timeline) -> Members:
    if not item.is_component_type():
        if label is None:
            raise InputError(f"{role}: the expression {item} has no name. Pass it in a dict.")
        return {label: [item]}
    if not item.is_indexed():
        return {label or timeline.locate(item)[0]: [item]}
    by_suffix: Members = {}
    for index, member in item.items():
        if not isinstance(member, ComponentData):
            raise InputError(f"{role}: {item.name} is a constant. Declare it with mutable=True.")
        by_suffix.setdefault(timeline.split(item, index)[0], []).append(member)
    if not by_suffix:
        raise InputError(f"{role}: {label or item.name} has no members. Check its index.")
    if label is not None and len(by_suffix) == 1:
        return {label: next(iter(by_suffix.values()))}
    if label is None and item.parent_block() is None:
        return {timeline.locate(members[0])[0]: members for members in by_suffix.values()}
    stem = label or timeline.locate_component(item)[0]
    return {stem + suffix: members for suffix, members in by_suffix.items()}
