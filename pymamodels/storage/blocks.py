"""What a checkpoint keeps of a Pyomo block: a warm start, and what was set since it was built.

What nobody has set is not stored, so it comes from the user's code.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyomo.environ as pyo

from pymamodels.internals import activate_alone, stored_lower, stored_upper

Change = tuple[Callable[[Any], None], Any, Any]
"""A function that sets something, the value for it, and the value that undoes it."""

_NOTE = "_as_built"
_KEPT = (pyo.Var, pyo.Constraint, pyo.Objective, pyo.Block)
_PLAIN = int | float | None
_FOLLOWS = "expression"  # A bound that is an expression follows its parameters.
_UNKNOWN = object()
_SAME = 1e-7  # Defaults are derived from solves, whose last digits differ between machines.


@dataclass
class Setting:
    """One aspect of some members of a component.

    Attributes:
        aspect: "value" of a parameter, "lower", "upper", "fixed" (at a value, or None) or "active".
        members: Their indices as text or their positions, or None for all in their order.
        built: What they had when the block was built, if that is known.
        is_renewed: Whether the controller sets it anew, so that it is no setting of the user's.
    """

    component: str
    aspect: str
    values: list[Any]
    members: list[Any] | None = None
    built: list[Any] | None = None
    is_renewed: bool = False


@dataclass
class SavedBlock:
    """The values of a block's variables by component, and what was set on it."""

    guesses: dict[str, list[Any]]
    settings: list[Setting]

    def rename(self, old: str, new: str) -> None:
        """Follow a component to its new name, such as "moves.weight" within a sub-block."""
        if old in self.guesses:
            self.guesses[new] = self.guesses.pop(old)
        for setting in self.settings:
            if setting.component == old:
                setting.component = new

    def pop(self, component: str) -> list[Setting]:
        """Take a component out, and return what was set on it."""
        self.guesses.pop(component, None)
        taken = [each for each in self.settings if each.component == component]
        self.settings = [each for each in self.settings if each.component != component]
        return taken


def note_built(block: Any) -> None:
    """Note what a block holds when it is complete. Only the first call counts."""
    if _NOTE not in vars(block):
        vars(block)[_NOTE] = {
            name: (list(component.keys()), _aspects(component))
            for name, component in _components(block)
        }


def note_added(block: Any, name: str, is_added: Callable[[Any], bool]) -> None:
    """Count some members of a component as built in their present state, by their index.

    A checkpoint then holds nothing of them, and so cannot override code that sets them.
    """
    if (note := vars(block).get(_NOTE)) is None:
        return
    keys, aspects = list(block.component(name).keys()), _aspects(block.component(name))
    for aspect, values in aspects.items():
        members = zip(keys, values, _built(block, name, aspect, keys), strict=True)
        aspects[aspect] = [now if is_added(key) else built for key, now, built in members]
    note[name] = keys, aspects


def read_block(block: Any) -> SavedBlock:
    saved = SavedBlock({}, [])
    note = vars(block).get(_NOTE)
    for name, component in _components(block):
        if note and name not in note and component.ctype in (pyo.Constraint, pyo.Objective):
            # It sets no member, and only tells a block that lacks the component.
            saved.settings.append(Setting(name, "active", [], [], []))
        if component.ctype is pyo.Var:
            saved.guesses[name] = [member.value for member in component.values()]
        keys = list(component.keys())
        for aspect, values in _aspects(component).items():
            if values != (built := _built(block, name, aspect, keys)):
                saved.settings += _set_since(Setting(name, aspect, values), keys, built)
    return saved


def _set_since(now: Setting, keys: list[Any], built: list[Any]) -> Iterator[Setting]:
    changed = [at for at, value in enumerate(now.values) if value != built[at]]
    known = [at for at in changed if built[at] is not _UNKNOWN]
    added = [at for at in changed if built[at] is _UNKNOWN]
    for places, before in ((known, [built[at] for at in known]), (added, None)):
        if places:
            values, members = [now.values[at] for at in places], [str(keys[at]) for at in places]
            yield Setting(now.component, now.aspect, values, members, before)


class BlockLoader:
    """Merges a saved block with a live one, which stays as it is until `changes` are made.

    What was set during the run comes back, unless the code that builds the block was edited there.

    Args:
        is_fresh: Whether the block is as the user's code has left it. One that has run since is
            wound back.

    Attributes:
        is_warm: Whether the saved values are a start for every variable.
        overridden: The components for which the file replaces what the code asks for.
        edited: Those for which edited code replaces what was set during the run.
        lost: Those whose saved settings have no place in the live block.
    """

    def __init__(self, block: Any, saved: SavedBlock, is_fresh: bool) -> None:
        self._block, self._is_fresh = block, is_fresh
        self._components = dict(_components(block))
        self.changes: list[Change] = []
        self.overridden: set[str] = set()
        self.edited: set[str] = set()
        self.lost: set[str] = set()
        self._fixed: set[int] = set()
        settings: dict[tuple[str, str], list[Setting]] = {}
        for setting in saved.settings:
            settings.setdefault((setting.component, setting.aspect), []).append(setting)
        for name, component in self._components.items():
            for aspect, values in _aspects(component).items():
                self._merge(name, aspect, values, settings.pop((name, aspect), []))
        self.is_warm = self._guess(saved.guesses)
        for unplaced in settings.values():
            self.lost |= {each.component for each in unplaced if _matters(each, [])}

    def _guess(self, guesses: dict[str, list[Any]]) -> bool:
        is_whole = True
        for name, component in self._components.items():
            if component.ctype is not pyo.Var:
                continue
            if len(values := guesses.get(name, [])) != len(component):
                is_whole = False
                continue
            for member, value in zip(component.values(), values, strict=True):
                if id(member) not in self._fixed:
                    self._change(member, "guess", value, member.value)
        # A shorter horizon has a start for every variable, but the plan ends somewhere else.
        return is_whole and all(name in self._components for name in guesses if guesses[name])

    def _merge(self, name: str, aspect: str, live: list[Any], settings: list[Setting]) -> None:
        component = self._components[name]
        keys = list(component.keys())
        built = _built(self._block, name, aspect, keys)
        pairs = zip(live, built, strict=True)
        wanted = [now if self._is_fresh or was is _UNKNOWN else was for now, was in pairs]
        for setting in settings:
            for at, value, before in self._placed(setting, keys, live):
                is_known = before is not _UNKNOWN and built[at] is not _UNKNOWN
                if is_known and not _same(before, built[at]):
                    if not _same(value, wanted[at]):
                        self.edited.add(name)
                    continue
                is_asked_for = not (setting.is_renewed or (is_known and live[at] == built[at]))
                if self._is_fresh and is_asked_for and not _same(value, live[at]):
                    self.overridden.add(name)
                wanted[at] = value
        for member, value, now in zip(component.values(), wanted, live, strict=True):
            if value != now and _FOLLOWS not in (value, now):
                self._change(member, aspect, value, now)
            if aspect == "fixed" and value is not None:
                self._fixed.add(id(member))

    def _placed(
        self, setting: Setting, keys: list[Any], live: list[Any]
    ) -> Iterator[tuple[int, Any, Any]]:
        """The position, saved value and built value of each member that still exists."""
        size = len(setting.values)
        if setting.members is not None:
            positions = {name: at for at, key in enumerate(keys) for name in (str(key), at)}
            places = [positions.get(member) for member in setting.members]
        elif size == len(keys):
            places = list(range(size))
        else:
            if _matters(setting, live):
                self.lost.add(setting.component)
            return
        built = setting.built or [_UNKNOWN] * size
        for at, value, before in zip(places, setting.values, built, strict=True):
            if at is not None:
                yield at, value, before

    def _change(self, member: Any, aspect: str, value: Any, before: Any) -> None:
        self.changes.append((partial(_SETTERS[aspect], member), value, before))


def _matters(setting: Setting, live: list[Any]) -> bool:
    """Whether a setting that has no place holds anything that the user may have chosen."""
    if setting.is_renewed:
        return False
    if setting.built is not None:
        return True
    if not live and setting.aspect in ("lower", "upper"):
        return False  # Without the variable, its own bounds cannot be told from the user's.
    untouched: dict[str, set[Any]] = {"fixed": {None}, "active": {True}}
    usual = untouched.get(setting.aspect, set(live))
    return not all(any(_same(value, each) for each in usual) for value in set(setting.values))


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, int | float) and isinstance(second, int | float):
        both_missing = math.isnan(first) and math.isnan(second)
        return both_missing or math.isclose(first, second, rel_tol=_SAME)
    return bool(first == second)


def _built(block: Any, name: str, aspect: str, keys: list[Any]) -> list[Any]:
    built_keys, aspects = vars(block).get(_NOTE, {}).get(name, ([], {}))
    values: list[Any] = aspects.get(aspect, [])
    if values and keys == built_keys:
        return values
    known = dict(zip(built_keys, values, strict=False))
    return [known.get(key, True if aspect == "active" else _UNKNOWN) for key in keys]


def _components(block: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    # Pyomo's own qualified names take longer to make than all the values take to read.
    for component in block.component_objects(descend_into=False):
        name, kind = prefix + component.local_name, component.ctype
        if kind in _KEPT or (kind is pyo.Param and component.mutable):
            yield name, component
        if kind is pyo.Block:
            for index, member in component.items():
                yield from _components(member, f"{name}." if index is None else f"{name}[{index}].")


def _aspects(component: Any) -> dict[str, list[Any]]:
    members = list(component.values())
    if component.ctype is pyo.Param:
        return {"value": [member(exception=False) for member in members]}
    if component.ctype is not pyo.Var:
        return {"active": [member.active for member in members]}
    # The public `lower` and `upper` would merge the domain in, and are several times slower.
    return {
        "lower": [x if isinstance(x, _PLAIN) else _FOLLOWS for x in map(stored_lower, members)],
        "upper": [x if isinstance(x, _PLAIN) else _FOLLOWS for x in map(stored_upper, members)],
        "fixed": [each.value if each.fixed else None for each in members],
    }


def _set_parameter(parameter: Any, value: Any) -> None:
    if value is not None:
        parameter.set_value(value)


def _fix(variable: Any, value: Any) -> None:
    variable.fixed = value is not None
    if variable.fixed:
        variable.set_value(value, skip_validation=True)


def _activate(member: Any, is_active: bool) -> None:
    # A block's members have settings of their own.
    if member.ctype is pyo.Block:
        activate_alone(member, is_active)
    else:
        (member.activate if is_active else member.deactivate)()


_SETTERS: dict[str, Callable[[Any, Any], None]] = {
    "guess": lambda variable, value: variable.set_value(value, skip_validation=True),
    "value": _set_parameter,
    "lower": lambda variable, bound: variable.setlb(bound),
    "upper": lambda variable, bound: variable.setub(bound),
    "fixed": _fix,
    "active": _activate,
}
