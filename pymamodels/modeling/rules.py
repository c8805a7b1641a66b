"""Find out whether a rule uses time itself, by calling it at times that the model lacks.

A model often has two time points only, and cos(2 pi t) or a pulse is the same at both.
"""

import sys
from collections.abc import Callable, Hashable
from typing import Any, Literal, Self, cast

import pyomo.environ as pyo

from pymamodels.internals import (
    bounds_rule_of,
    default_of,
    indexed_function,
    rule_of,
    value_rule_of,
)
from pymamodels.modeling.timeline import Timeline
from pymamodels.quiet import quiet_pyomo

Rule = Callable[..., Any]
Verdict = Literal["constant", "absent", "varies", "unknown"]
"""What a rule gives between the time points: one thing, nothing, or different things."""

# In units of the model's span. No usual period divides them.
_INSIDE = (0.0731, 0.3819, 0.6577, 0.9143)
_BEYOND = (2.7183, 31.416, 1414.2, 173205.1)
_MOST_THRESHOLDS = 20
_SKIPPED = "skipped"


class _Time(float):
    """A time of its own to the user's rule, and the point `anchor` to Pyomo's indexing."""

    anchor: float
    thresholds: set[float]

    def __new__(cls, value: float, anchor: float = 0, thresholds: set[float] | None = None) -> Self:
        time = super().__new__(cls, value)
        time.anchor, time.thresholds = anchor, set() if thresholds is None else thresholds
        return time

    def __hash__(self) -> int:
        return hash(self.anchor)

    def __eq__(self, other: object) -> bool:
        is_lookup = sys._getframe(1).f_globals.get("__name__", "").startswith("pyomo.core.base")
        return (self.anchor if is_lookup else float(self)) == other

    def _against(self, other: Any) -> float:
        if isinstance(other, int | float):
            self.thresholds.add(float(other))
        return float(self)

    def __lt__(self, other: Any) -> Any:
        return self._against(other) < other

    def __le__(self, other: Any) -> Any:
        return self._against(other) <= other

    def __gt__(self, other: Any) -> Any:
        return self._against(other) > other

    def __ge__(self, other: Any) -> Any:
        return self._against(other) >= other


class Rules:
    """Calls the rules of constraints, expressions and parameters, and adds nothing to the model.

    Args:
        timeline: The model's.
        fingerprint: Gives equal results for expressions that say the same.
    """

    def __init__(self, timeline: Timeline, fingerprint: Callable[[Any], Hashable]) -> None:
        self.timeline, self._fingerprint = timeline, fingerprint

    def verdict(self, component: Any, index: Any) -> Verdict:
        """What the rule of `component` gives when the time in `index` is changed."""
        return self.verdict_of(users_rule(component), component, index, self._describe)

    def verdict_of(
        self, rule: Rule | None, component: Any, index: Any, describe: Callable[[Any], Hashable]
    ) -> Verdict:
        """The same for any rule that takes the indices of `component`."""
        position = self.timeline.position(component) if component.is_indexed() else None
        if rule is None or position is None or self.timeline.kind != "continuous":
            return "unknown"
        parts = list(index) if isinstance(index, tuple) else [index]
        anchor = parts[position]

        def call(time: float) -> Hashable:
            parts[position] = time
            try:
                return describe(rule(self._owner(component), *parts))
            except Exception:
                return None

        with quiet_pyomo:
            return self._compare(call, anchor)

    def sets_with_time(self, variable: Any) -> set[str]:
        """Which of a variable's "value" and "bounds" come from a rule that uses time."""
        component, index = variable.parent_component(), variable.index()
        bounds = bounds_rule_of(component)
        found = set()
        for what, initializer, own in (
            ("value", value_rule_of(component), (variable.value,)),
            ("bounds", bounds, variable.bounds),
        ):
            rule = _function_of(initializer)
            if self.verdict_of(rule, component, index, self._describe) == "varies":
                # What the user has set since then goes before the rule.
                parts = index if isinstance(index, tuple) else (index,)
                given = cast(Rule, rule)(component.parent_block(), *parts)
                pairs = zip(given if what == "bounds" else (given,), own, strict=True)
                if any(new is not None and pyo.value(new) == old for new, old in pairs):
                    found.add(what)
        return found

    def needs_no_earlier_point(self, member: Any) -> bool:
        """Whether a member's rule also works for a time just after the first point, as one that
        uses the first point does, and one that uses the previous point does not.
        """
        component, time = member.parent_component(), self.timeline.time
        position = self.timeline.position(component) if component.is_indexed() else None
        if position is None or (rule := indexed_function(rule_of(component))) is None:
            return False
        parts = list(index) if isinstance(index := member.index(), tuple) else [index]
        parts[position] = _Time((time.first() + time.last()) / 2, time.first())
        try:
            with quiet_pyomo:
                result = rule(component.parent_block(), *parts)
        except Exception:
            return False
        return hasattr(result, "is_expression_type")

    def _owner(self, component: Any) -> Any:
        block = component.parent_block()
        return self.timeline.model if block is None else block

    def _compare(self, call: Callable[[float], Hashable], anchor: float) -> Verdict:
        first, last = self.timeline.time.first(), self.timeline.time.last()
        own = call(anchor)
        thresholds: set[float] = set()
        times = [first + share * (last - first) for share in (*_INSIDE, *_BEYOND)]
        results = {time: call(_Time(time, anchor, thresholds)) for time in times}
        # A comparison tells where a switch would be, however short its pulse.
        for threshold in sorted(thresholds - {first})[:_MOST_THRESHOLDS]:
            for time in (threshold + side * 1e-7 * (last - first) for side in (-1, 1)):
                if time > first + 1e-5 * (last - first):
                    results[time] = call(_Time(time, anchor))
        inside = {result for time, result in results.items() if time < last} - {None}
        if not inside:
            return "unknown"
        others = {*results.values(), own} - {None, _SKIPPED}
        if inside == {_SKIPPED}:
            beyond = {result for time, result in results.items() if time > last}
            return "varies" if beyond - {None, _SKIPPED} else "absent"
        return "varies" if len(inside | others) > 1 else "constant"

    def _describe(self, result: Any) -> Hashable:
        if result is pyo.Constraint.Skip or result is pyo.Constraint.Feasible:
            return _SKIPPED
        parts = result if isinstance(result, tuple) else (result,)
        return tuple(None if part is None else self._fingerprint(part) for part in parts)


def users_rule(component: Any) -> Rule | None:
    """The function that made the members of `component`, if the user wrote it."""
    initializer = rule_of(component)
    return _function_of(default_of(component) if initializer is None else initializer)


def _function_of(initializer: Any) -> Rule | None:
    rule = indexed_function(initializer)
    module = str(getattr(rule, "__module__", ""))
    # Pyomo's and IDAES's own rules never use time itself, though their examples may.
    is_theirs = module.partition(".")[0] in ("pyomo", "idaes") and "examples" not in module
    return rule if callable(rule) and not is_theirs else None
