"""Find out whether a rule uses time itself, by calling it at times that the model lacks.

A model often has two time points only, and cos(2 pi t) or a pulse is the same at both.
"""

import sys
from collections.abc import Callable, Hashable
from typing import Any, Literal, Self

import pyomo.environ as pyo
from pyomo.core.base.initializer import IndexedCallInitializer

from pymamodels.modeling.timeline import Timeline
from pymamodels.quiet import quiet_pyomo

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
        rule = _users_rule(component)
        if rule is None or self.timeline.kind != "continuous":
            return "unknown"
        position = self.timeline.position(component)
        if position is None:
            return "unknown"
        parts = list(index) if isinstance(index, tuple) else [index]
        anchor = parts[position]

        def call(time: float) -> Hashable:
            parts[position] = time
            try:
                return self._describe(rule(component.parent_block(), *parts))
            except Exception:
                return None

        with quiet_pyomo:
            return self._compare(call, anchor)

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


def _users_rule(component: Any) -> Callable[..., Any] | None:
    """Pyomo's and IDAES's own rules never use time itself."""
    initializer: Any = getattr(component, "_rule", None)
    if initializer is None:
        initializer = getattr(component, "_default", None)
    rule = initializer._fcn if type(initializer) is IndexedCallInitializer else None
    package = str(getattr(rule, "__module__", "")).partition(".")[0]
    return rule if callable(rule) and package not in ("pyomo", "idaes") else None
