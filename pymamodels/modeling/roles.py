"""The components that the user names for a role, resolved into named families."""

from collections.abc import Iterator, Mapping, ValuesView
from typing import Any, NoReturn

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import NumericValue
from pyomo.dae import Integral
from pyomo.network.port import Port, PortData

from pymamodels.errors import InputError
from pymamodels.internals import rule_of
from pymamodels.modeling.problems import AT_ONCE, Problems
from pymamodels.modeling.timeline import Timeline

Entries = list[tuple[str | None, Any]]
"""A role's items as (label, component)."""

Members = dict[str, list[Any]]
"""For each name, one Pyomo object per time point."""


def entries(role: str, given: Any, model: Any = None, problems: Problems = AT_ONCE) -> Entries:
    """What the user passed for a role. A single component counts as a list of one."""
    if given is None:
        return []
    if isinstance(given, Mapping):
        pairs: Entries = [(str(key), item) for key, item in given.items()]
    else:
        is_many = isinstance(given, list | tuple | Iterator | ValuesView | ComponentSet)
        pairs = [(None, item) for item in (given if is_many else [given])]
    found = []
    for label, item in pairs:
        with problems.noted():
            found.append((label, _built(role, label, _component(role, item), model)))
    return found


def _built(role: str, label: str | None, item: Any, model: Any) -> Any:
    """An `Expression` is only built when it is put on a model. Build a twin in its place."""
    if not isinstance(item, Component) or item.parent_block() is not None or item.is_reference():
        return item
    if item.ctype is not pyo.Expression:
        raise InputError(
            f"{role}: the {item.ctype.__name__} that was given is on no model. Attach it first, as "
            "in model.flow = Var(...), and pass model.flow."
        )
    if label is None:
        raise InputError(
            f"{role}: an Expression that is on no model has no name. Pass it in a dict."
        )
    rule = rule_of(item)
    if rule is None and not item.is_indexed():
        return item.expr if item.is_constructed() and item.expr is not None else _empty(role, label)
    if not item.is_indexed():
        return rule(model, None)
    if rule is None:
        return _empty(role, label)
    twin = pyo.Expression(item.index_set(), rule=lambda _, *index: rule(model, _unpacked(index)))
    twin.construct()
    return twin


def _unpacked(index: tuple[Any, ...]) -> Any:
    return index[0] if len(index) == 1 else index


def _empty(role: str, label: str) -> NoReturn:
    raise InputError(f"{role}: the Expression {label} is empty. Give it a rule.")


def members_of(items: Entries) -> list[Any]:
    """Every member of every item."""
    parts = (part for _, item in items for part in _in_port(item).values() or [item])
    groups = (part.values() if part.is_indexed() else [part] for part in parts)
    return [member for group in groups for member in group if isinstance(member, ComponentData)]


def resolve(role: str, items: Entries, timeline: Timeline, problems: Problems = AT_ONCE) -> Members:
    """Name each family in a role: by its label in a dict, and else as the model does."""
    resolved: Members = {}
    for label, item in _with_ports_opened(items, timeline):
        with problems.noted():
            for name, members in _name_families(role, label, item, timeline).items():
                if name in resolved:
                    raise InputError(f"{role}: {name} is listed twice. List each one once.")
                owner = members[0].model() if members[0].is_component_type() else None
                if owner is not None and owner is not timeline.model.model():
                    raise InputError(
                        f"{role}: {name} is not part of this model. Pass the model's own component."
                    )
                resolved[name] = members
    return resolved


def _in_port(item: Any) -> dict[str, Any]:
    return dict(item.vars) if isinstance(item, PortData) else {}


def _with_ports_opened(items: Entries, timeline: Timeline) -> Entries:
    opened: Entries = []
    for label, item in items:
        if members := _in_port(item):
            stem = label or timeline.locate(item)[0]
            opened += [(f"{stem}.{name}", member) for name, member in members.items()]
        else:
            opened.append((label, item))
    return opened


def _component(role: str, item: Any) -> Any:
    if isinstance(item, IndexedComponent_slice):
        item = pyo.Reference(item)
    if not isinstance(item, Component | ComponentData | NumericValue):
        raise InputError(
            f"{role}: {item!r} is not a Pyomo component. Pass the component itself, such as "
            "model.flow, a Reference or a slice."
        )
    kind = getattr(item, "ctype", None) if item.is_component_type() else None
    if kind is Integral and not item.parent_component().is_indexed():
        raise InputError(
            f"{role}: {item.name} is an Integral, a total over the model's whole span. Pass its "
            "integrand, an Expression indexed by time; it is integrated over each horizon."
        )
    return item


def _name_families(role: str, label: str | None, item: Any, timeline: Timeline) -> Members:
    if not item.is_component_type():
        if label is None:
            raise InputError(f"{role}: the expression {item} has no name. Pass it in a dict.")
        return {label: [item]}
    if not item.is_indexed():
        return {label or timeline.locate(item)[0]: [item]}
    by_family: Members = {}
    suffixes: dict[str, str] = {}
    for index, member in item.items():
        if not isinstance(member, ComponentData):
            raise InputError(f"{role}: {item.name} is a constant. Declare it with mutable=True.")
        family, point = timeline.locate(member)
        by_family.setdefault(family, []).append(member)
        suffixes.setdefault(family, _suffix(item, index, point, timeline))
    if not by_family:
        raise InputError(f"{role}: {label or item.name} has no members. Check its index.")
    if label is not None and len(by_family) == 1:
        return {label: next(iter(by_family.values()))}
    if label is None and item.parent_block() is None:
        return by_family
    stem = label or _name_in_port(item, timeline) or timeline.locate_component(item)[0]
    return {stem + suffixes[family]: members for family, members in by_family.items()}


def _suffix(item: Any, index: Any, point: Any, timeline: Timeline) -> str:
    suffix, found = timeline.split(item, index)
    parts = list(index) if isinstance(index, tuple) else [index]
    if found is None and point in parts:
        # Some references do not know the sets that they are indexed by.
        parts.remove(point)
        return f"[{','.join(map(str, parts))}]" if parts else ""
    return suffix


def _name_in_port(item: Any, timeline: Timeline) -> str | None:
    """IDAES keeps `unit.inlet.flow` under a private name."""
    if item.local_name.startswith("_"):
        for port in item.parent_block().component_data_objects(Port, descend_into=False):
            for name, member in port.vars.items():
                if member is item:
                    return f"{timeline.locate(port)[0]}.{name}"
    return None
