"""Tell whether a layer's solution lies on the branch that the process is on, and lead it back.

The equations may have other roots, such as a negative concentration, which a solver likes as well.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.internals import stored_value
from pymamodels.layers.layer import Layer
from pymamodels.layers.values import values_of
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.stage import Stage, SteadyStage

# Shares of a variable's size. A coarse grid overshoots a bound by more than rounding does.
_OVERSHOOT, _OTHER_ROOT, _SAME_ROOT = 2e-3, 0.02, 1e-4


class Fence(NamedTuple):
    """A variable at `value` is on another branch. The true one lies on `side` of `bound`."""

    name: str
    value: float
    side: int
    bound: float
    is_false: bool = True


def false_roots(layer: Layer) -> list[Fence]:
    """Where the solution has left the process's domain, or its branch of the algebraic roots."""
    return _outside(layer) or _other_branch(layer)


def domain_fences(layer: Layer) -> list[Fence]:
    """All the bounds that the states cannot cross, for a solver that got lost beyond them."""
    names = layer.process.state_names
    return [
        Fence(name, bound, side, bound)
        for side, bounds in zip((1, -1), layer.sampled.domain.bounds.tolist(), strict=True)
        for name, bound in zip(names, bounds, strict=True)
        if np.isfinite(bound)
    ]


@contextmanager
def fenced(layer: Layer, fences: list[Fence]) -> Iterator[None]:
    """Bound these variables in every stage for a while."""
    bounds = {(fence.name, fence.side): fence.bound for fence in fences}
    names, before = {fence.name for fence in fences}, list[tuple[Any, Any, Any]]()
    for stage in layer.stages:
        for name, variable in zip(stage.variable_names, stage.variables, strict=True):
            if name in names:
                before.append((variable, variable.lower, variable.upper))
                lower, upper = bounds.get((name, 1)), bounds.get((name, -1))
                if lower is not None and (variable.lb is None or variable.lb < lower):
                    variable.setlb(lower)
                if upper is not None and (variable.ub is None or variable.ub > upper):
                    variable.setub(upper)
    try:
        yield
    finally:
        for variable, lower, upper in before:
            variable.lower, variable.upper = lower, upper


def _conditions(layer: Layer, stage: Stage) -> Conditions:
    """With the modifiers' terms, which are part of the ports' offsets."""
    offsets = values_of(stage.ports.state_offsets)
    return replace(layer.conditions_at(stage.ports), state_offsets=offsets)


def _outside(layer: Layer) -> list[Fence]:
    domain, names = layer.sampled.domain, layer.process.state_names
    if not names:
        return []
    ends = np.array(list(map(stored_value, layer.end_states)), float).reshape(-1, len(names))
    margin = _OVERSHOOT * np.minimum(domain.sizes, layer.sampled.scales.states)

    def beyond(bounds: Array) -> Any:
        return np.asarray((ends < bounds[0] - margin) | (ends > bounds[1] + margin))

    if not beyond(domain.known_bounds).any() and not beyond(domain.given).any():
        return []
    # The user's physical bounds hold whatever the offsets are. The others yield to them.
    is_physical, is_false = beyond(domain.physical), beyond(domain.bounds)
    # Only where a state first leaves does it show whether the process itself would cross there.
    is_false &= is_false.cumsum(axis=0) == 1
    if len(start := layer.stages[0].ports.start) == len(names):
        is_false &= np.clip(values_of(start), *domain.bounds) == values_of(start)
    for row in np.flatnonzero(is_false.any(axis=1)):
        conditions, start = _conditions(layer, stage := layer.stages[row]), stage.ports.start
        is_false[row] &= domain.trespassers(ends[row], conditions)
        if is_false[row].any() and not isinstance(stage, SteadyStage):
            is_false[row] &= ~domain.driven_out(values_of(start), ends[row], conditions)
    fences = {}
    for found, bounds in ((is_physical, domain.physical), (is_false, domain.bounds)):
        for row, place in zip(*np.nonzero(found), strict=True):
            value, side = float(ends[row, place]), int(ends[row, place] > bounds[1, place])
            bound = float(bounds[side, place])
            fences[place] = Fence(names[place], value, 1 - 2 * side, bound, found is is_false)
    return list(fences.values())


def _other_branch(layer: Layer) -> list[Fence]:
    """Compare the algebraic variables at the end with those that are followed from the present."""
    model, stage, names = layer.sampled, layer.stages[-1], layer.process.algebraic_names
    if not names:
        return []
    found, conditions = values_of(stage.points[-1].algebraics), _conditions(layer, stage)
    true = found
    with suppress(SolveError):
        if isinstance(stage, SteadyStage) and not stage.end:
            true = model.steady(conditions).algebraics
        else:
            true = model.continued(values_of(stage.end), conditions).algebraics
    sizes = np.maximum(np.abs(found), np.abs(true))
    sizes += 1e-3 * np.array([layer.process.magnitudes[name] for name in names])
    gaps = np.abs(found - true) / sizes
    if not (gaps > _OTHER_ROOT).any():
        return []
    # A trace, or a pressure that the equations leave open, may differ without any consequence.
    read = _algebraics_read(layer)
    if all(gap < _SAME_ROOT for name, gap in zip(names, gaps, strict=True) if name in read):
        return []
    return [
        Fence(names[at], found[at], int(np.sign(true[at] - found[at])), (true[at] + found[at]) / 2)
        for at in np.flatnonzero(gaps > _OTHER_ROOT)
    ]


def _algebraics_read(layer: Layer) -> set[str]:
    """Those in an output or a rate, and in any of the layer's terms, which may be the user's."""
    equations = layer.process.equations
    nodes = [*equations.outputs.values(), *filter(equations.has_rate, equations.residuals.values())]
    symbols = set().union(*map(equations.graph.symbols, nodes))
    stages = [*layer.stages, *layer.instants_at.values()]
    of_the_model = {id(stage.block.equation) for stage in stages}
    terms = layer.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    others = (term.expr for term in terms if id(term.parent_component()) not in of_the_model)
    used = {id(variable) for term in others for variable in identify_variables(term)}
    return {name for name, node in equations.algebraics.items() if node in symbols} | {
        name
        for stage in stages
        for name, variable in zip(stage.variable_names, stage.variables, strict=True)
        if id(variable) in used
    }
