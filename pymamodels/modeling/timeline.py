"""Which set of a model is time, and where each component stands on it."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from pymamodels.checks import listing
from pymamodels.errors import InputError

Kind = Literal["continuous", "discrete", "steady"]


class Timeline:
    """A model's time set, or None for a steady-state model.

    A *family* is all the members of a component that differ in time alone. Its name is a
    member's name without the time index: `reactor.holdup[A]` for `reactor.holdup[0, A]`.
    """

    def __init__(self, time: Any) -> None:
        self.time = time
        self.points: list[Hashable] = [] if time is None else list(time)
        self.kind: Kind = "discrete"
        if time is None:
            self.kind = "steady"
        elif isinstance(time, ContinuousSet):
            self.kind = "continuous"
        self._places: dict[int, tuple[str, Hashable]] = {}

    def locate(self, member: Any) -> tuple[str, Hashable]:
        """The name of `member`'s family, and its time point or None."""
        if id(member) not in self._places:
            component = member.parent_component()
            name, outer_point = self.locate_component(component)
            suffix, point = self.split(component, member.index())
            self._places[id(member)] = (name + suffix, outer_point if point is None else point)
        return self._places[id(member)]

    def locate_component(self, component: Any) -> tuple[str, Hashable]:
        """A component's name without time, and the time point of the block that holds it."""
        block = component.parent_block()
        if block is None or block.parent_block() is None:
            return component.local_name, None
        name, point = self.locate(block)
        return f"{name}.{component.local_name}", point

    def split(self, component: Any, index: Any) -> tuple[str, Hashable]:
        """Split an index of `component` into the text of its other parts and its time point."""
        if not component.is_indexed():
            return "", None
        parts = list(index) if isinstance(index, tuple) else [index]
        position = self._position(component)
        point = None if position is None else parts.pop(position)
        return (f"[{','.join(map(str, parts))}]" if parts else ""), point

    def _position(self, component: Any) -> int | None:
        subsets = list(component.index_set().subsets())
        for place, subset in enumerate(subsets):
            if subset is self.time:
                before = [other.dimen for other in subsets[:place]]
                if all(isinstance(width, int) for width in before):
                    return int(sum(before))
                return int(-1 - sum(other.dimen for other in subsets[place + 1 :]))
        return None


def find_timeline(model: Any, time: Any, inputs: Iterable[Any]) -> Timeline:
    """Take `time` if given; else the model's one ContinuousSet, or the one its inputs follow."""
    continuous = list(model.component_objects(ContinuousSet, descend_into=True))
    if time is None and len(continuous) > 1:
        members = list(inputs)
        followed = [each for each in continuous if _indexes_any(each, members)]
        if len(followed) != 1:
            names = listing(each.name for each in continuous)
            raise InputError(f"time: the model has several ContinuousSets ({names}). Pass time=.")
        time = followed[0]
    elif time is None and continuous:
        time = continuous[0]
    if time is not None:
        _check_time(time)
    for other in continuous:
        if other is not time and not other.get_discretization_info():
            raise InputError(
                f"model: {other.name} is a second ContinuousSet, and only time is discretized "
                f"here. Discretize it first, with apply_to(model, wrt={other.name})."
            )
    return Timeline(time)


def _indexes_any(time: Any, members: list[Any]) -> bool:
    timeline = Timeline(time)
    return any(timeline.locate(member)[1] is not None for member in members)


def _check_time(time: Any) -> None:
    is_set = getattr(time, "ctype", None) in (pyo.Set, pyo.RangeSet, ContinuousSet)
    if not is_set or not time.isordered():
        raise InputError(
            f"time: got {type(time).__name__}. Pass the model's ContinuousSet, or for a "
            "discrete-time model its ordered Set or RangeSet."
        )
