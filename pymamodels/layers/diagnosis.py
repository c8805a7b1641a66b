"""Say what went wrong in a layer: which constraint, when, in which scenario and by how much."""

import math
from typing import Any

from pyomo.core.expr.visitor import identify_variables

from pymamodels.layers.layer import Layer
from pymamodels.layers.terms.terminal import broken_terminal_limits
from pymamodels.solver import SolveOutcome, Violation
from pymamodels.solver.diagnosis import explain
from pymamodels.stages.stage import SampleStage, Stage

_MOST_NAMED = 3
_LIMITS = {"above_lower": "the lower limit of", "below_upper": "the upper limit of"}


def describe_failure(layer: Layer, outcome: SolveOutcome) -> str:
    """Why a solve failed, with its worst violations in the names of the user's model."""
    reason = outcome.message.removesuffix(explain("", outcome.violations))
    worst: dict[str, Violation] = {}
    for violation in outcome.violations:
        worst.setdefault(_name(layer, violation.constraint), violation)
    parts = []
    for name, violation in list(worst.items())[:_MOST_NAMED]:
        fault = f"is violated by {violation.size:.3g}"
        if math.isnan(violation.size):
            fault = "or its derivative evaluates to NaN or infinity"
        parts.append(f"{name} {fault}{_place(layer, *_locate(layer, violation.constraint))}")
    return f"{reason.rstrip('.')}: {'; '.join(parts)}." if parts else outcome.message


def describe_excess(layer: Layer) -> str:
    """A sentence on the soft limit that the solved layer breaks most; empty if all hold."""
    if at_ends := list(broken_terminal_limits(layer)):
        share, node, name = max(at_ends, key=lambda each: each[0])
        scenario = layer.describe_scenario(layer.stage_at[node])
        size, place = share * layer.signal_sizes()[name], scenario and f", with {scenario}"
        return f"In the prediction, {name} breaks its terminal limit by {size:.3g}{place}."
    if broken := list(layer.limit_term.broken()):
        check, name, size = max(broken, key=lambda each: each[2] / layer.limit_term.sizes[each[1]])
        place = _place(layer, check.stage, check.share)
        return f"In the prediction, {name} breaks its limit by {size:.3g}{place}."
    return ""


def _name(layer: Layer, constraint: Any) -> str:
    kind = constraint.parent_component().local_name
    if _owner(layer, constraint) is not None and kind == "equation":
        return str(constraint.index()[0])
    if kind in _LIMITS:
        return f"{_LIMITS[kind]} {constraint.index()}"
    return str(constraint.getname(fully_qualified=False))


def _owner(layer: Layer, component: Any) -> Stage | None:
    return next((each for each in layer.stages if each.block is component.parent_block()), None)


def _locate(layer: Layer, constraint: Any) -> tuple[Stage | None, float]:
    """The stage that a constraint belongs to, and the share of its sample that has passed."""
    for check in layer.limit_term.checks:
        if check.block is constraint.parent_block() and check.share < 1:
            return check.stage, check.share
    stage = _owner(layer, constraint)
    if stage is not None:
        is_equation = constraint.parent_component().local_name == "equation"
        return stage, _share(layer, constraint.index()[1]) if is_equation else 1.0
    # One that the user added belongs to the latest stage whose variables it holds.
    used = {id(variable) for variable in identify_variables(constraint.expr)}
    for stage in reversed(layer.stages):
        points = [each.index()[1] for each in stage.variables if id(each) in used]
        if points:
            return stage, _share(layer, max(points))
    for stage in layer.stages:
        if any(id(each) in used for each in stage.ports.inputs.values()):
            return stage, 0.0
    return None, 0.0


def _share(layer: Layer, point: int) -> float:
    if layer.process.kind != "continuous" or not point:
        return float(point)
    return float(layer.stages[0].shares[point - 1])


def _place(layer: Layer, stage: Stage | None, share: float) -> str:
    if not isinstance(stage, SampleStage):
        return "" if stage is None else " at steady state"
    index = stage.block.index()
    time = ((index[0] if isinstance(index, tuple) else index) + share) * layer.sampled.sample_time
    unit = f" {layer.process.units['time']}" if "time" in layer.process.units else ""
    scenario = layer.describe_scenario(stage)
    return f" at t = {time:.4g}{unit} of the horizon{scenario and f', with {scenario}'}"
