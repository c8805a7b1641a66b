"""Which set of a model is time, and where each component stands on it."""

from collections.abc import Hashable, Sequence
from itertools import chain
from typing import Any, Literal

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentData
from pyomo.core.base.set import SetDifference
from pyomo.dae import ContinuousSet

from pymamodels.checks import listing
from pymamodels.errors import InputError
from pymamodels.internals import operands_of

Kind = Literal["continuous", "discrete", "steady"]


class Timeline:
    """A model's time set, or None for a steady-state model.

    A *family* is all the members of a component that differ in time alone. Its name is a
    member's name without the time index: `reactor.holdup[A]` for `reactor.holdup[0, A]`.
    Names start below `model`.

    Args:
        model: The block that is read.
        sets: The time set, then any parts of it that a discrete-time model uses as time too.
    """

    def __init__(self, model: Any, sets: Sequence[Any]) -> None:
        self.model, self.sets = model, list(sets)
        time: Any = sets[0] if sets else None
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
        if not member.is_component_type():
            return str(member), None
        if id(member) not in self._places:
            component = member.parent_component()
            name, outer_point = self.locate_component(component)
            # An Arc hides the method `index` behind an attribute.
            index = ComponentData.index(member) if component.is_indexed() else None
            suffix, point = self.split(component, index)
            self._places[id(member)] = (name + suffix, outer_point if point is None else point)
        return self._places[id(member)]

    def locate_component(self, component: Any) -> tuple[str, Hashable]:
        """A component's name without time, and the time point of the block that holds it."""
        block = component.parent_block()
        name = component.local_name
        if block is None or block is self.model:
            return name, None
        if block.parent_block() is None:
            is_hidden = block is self.model.model() and self.model.component(name) is not None
            return (f"outer.{name}" if is_hidden else name), None
        outer, point = self.locate(block)
        return f"{outer}.{name}", point

    def split(self, component: Any, index: Any) -> tuple[str, Hashable]:
        """Split an index of `component` into the text of its other parts and its time point."""
        if not component.is_indexed():
            return "", None
        parts = list(index) if isinstance(index, tuple) else [index]
        position = self.position(component)
        point = None if position is None else parts.pop(position)
        return (f"[{','.join(map(str, parts))}]" if parts else ""), point

    def position(self, component: Any) -> int | None:
        """Where time stands in the indices of `component`, or None."""
        subsets = list(component.index_set().subsets(expand_all_set_operators=False))
        for place, subset in enumerate(subsets):
            # `m.t - [0]` is time too.
            whole = operands_of(subset)[0] if isinstance(subset, SetDifference) else subset
            if any(whole is each for each in self.sets):
                before = [other.dimen for other in subsets[:place]]
                if all(isinstance(width, int) for width in before):
                    return int(sum(before))
                return int(-1 - sum(other.dimen for other in subsets[place + 1 :]))
        return None


def find_timeline(model: Any, time: Any, inputs: Sequence[Any]) -> Timeline:
    """Take `time` if given; else a flowsheet's time, or the ContinuousSet that inputs follow."""
    if time is None:
        time = _guess_time(model, inputs)
    sets = list(time) if isinstance(time, list | tuple) else [] if time is False else [time]
    for each in sets:
        _check_time(each, sets[0])
    for other in model.component_objects(ContinuousSet):
        if not any(other is each for each in sets) and not other.get_discretization_info():
            raise InputError(
                f"model: {other.name} is a second ContinuousSet, and only time is discretized "
                f"here. Discretize it first, with apply_to(model, wrt={other.name})."
            )
    if sets and not isinstance(sets[0], ContinuousSet):
        sets += _sets_of_samples(Timeline(model, sets), inputs)
    return Timeline(model, sets)


def find_flowsheet(model: Any) -> Any:
    """The IDAES flowsheet that `model` is, lies in or holds; else None."""
    around = [model]
    while around[-1].parent_block() is not None:
        around.append(around[-1].parent_block())
    blocks = chain(around, model.block_data_objects(active=True))
    return next((block for block in blocks if hasattr(type(block), "is_flowsheet")), None)


def _guess_time(model: Any, inputs: Sequence[Any]) -> Any:
    if (flowsheet := find_flowsheet(model)) is not None:
        return flowsheet.time
    own = list(model.component_objects(ContinuousSet))
    followed = [
        each
        for each in model.model().component_objects(ContinuousSet)
        if any(Timeline(model, [each]).locate(member)[1] is not None for member in inputs)
    ]
    named = [each for each in followed or own if each.local_name.lower() in ("t", "time")]
    # A set that is discretized already, and that no input follows, may well be a length.
    undiscretized = [each for each in followed or own if not each.get_discretization_info()]
    for candidates in (followed, named, undiscretized):
        if len(candidates) == 1:
            return candidates[0]
    if own:
        raise InputError(
            f"time: it is not clear which of {listing(each.name for each in own)} is time. Pass "
            "that ContinuousSet as time=, or time=False for a steady-state model."
        )
    return False


def _sets_of_samples(timeline: Timeline, inputs: Sequence[Any]) -> list[Any]:
    """The inputs of a discrete-time model often have an index that is one point shorter."""
    points = timeline.points
    return [
        subset
        for member in inputs
        if member.is_component_type() and timeline.locate(member)[1] is None
        for subset in member.parent_component().index_set().subsets(expand_all_set_operators=False)
        if list(subset) in (points, points[1:], points[:-1])
    ]


def _check_time(time: Any, whole: Any) -> None:
    is_set = getattr(time, "ctype", None) in (pyo.Set, pyo.RangeSet, ContinuousSet)
    if not is_set or not time.isordered() or not len(time):
        raise InputError(
            f"time: got {type(time).__name__}. Pass the model's ContinuousSet, or for a "
            "discrete-time model its ordered Set or RangeSet."
        )
    if not all(point in whole for point in time):
        raise InputError(f"time: {time.name} is no part of {whole.name}. List the longest first.")
