"""The process's limits in a layer: soft or hard, with a back-off, and ranked."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import compress
from operator import gt
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import is_potentially_variable

from pymamodels.checks import by_name, check_mapping, check_names, count, per_name
from pymamodels.errors import InputError
from pymamodels.internals import stored_value
from pymamodels.layers.staged import StagedBlock
from pymamodels.layers.terms.settings import Terms
from pymamodels.layers.values import assign, values_of
from pymamodels.modeling.jumps import Jumps, find_jumps
from pymamodels.stages.stage import InstantStage, Named, Point, Stage, SteadyStage

NEGLIGIBLE = 1e-4
"""A limit counts as broken beyond this share of its quantity's scale."""

# Between ranks the weights differ by the first factor, which decides most conflicts. The second
# is applied only while a higher rank is broken, since it would cost every solve its accuracy.
_NEXT_RANK, _INSISTENCE = 30.0, 1e3


class Check(NamedTuple):
    """The limits at one point of a layer.

    Attributes:
        block: It holds their `slack`, `above_lower`, `below_upper` and `within_limits`.
        share: The part of the stage's sample that has passed there.
        values: The limited quantities by name.
    """

    block: Any
    stage: Stage | None
    share: float
    values: Named


class Limits:
    """A layer's limits, and the `checks` at which they hold."""

    def __init__(self, layer: StagedBlock) -> None:
        self.layer = layer
        self.sizes = by_name(layer.process.limits, layer.sampled.scales.limited)
        self.checks: list[Check] = []
        self._slacks: list[Any] = []
        self._negligible: list[float] = []
        self._slack_places: list[tuple[Check, str]] = []
        self.hard: Collection[str] = ()
        self._known_sides: dict[str, tuple[Any, tuple[Any, Any]]] = {}
        self._ranks: list[list[str]] = []
        self._precedence = dict.fromkeys(self.sizes, 1.0)

    def add_all(self, terms: Terms) -> Any:
        """Limit every stage, however unlikely it is. Returns the penalty of the soft limits."""
        layer, penalties = self.layer, []
        self._read(terms)
        jumps = find_jumps(layer.process.equations)
        for node, stage in layer.stage_at.items():
            for block, share, point, names in _places(layer, node, jumps):
                limited = layer.process.equations.limited
                values = {
                    name: point.build(limited[name]) + layer.limit_modifier_at(node, name)
                    for name in names
                }
                penalties.append(self.add(Check(block, stage, share, values)))
        return sum(penalties)

    def add(self, check: Check) -> Any:
        """Add the rows and slacks of one check. Returns their exact penalty."""
        layer, block, values = self.layer, check.block, check.values
        self.checks.append(check)
        kept, penalty = self._add_slacks(check)
        fixed = {name: kept.pop(name) for name in values if not is_potentially_variable(kept[name])}
        block.above_lower = pyo.Constraint(
            [name for name in kept if name in layer.lower_limit],
            rule=lambda _, name: values[name] - kept[name] >= layer.lower_limit[name],
        )
        block.below_upper = pyo.Constraint(
            [name for name in kept if name in layer.upper_limit],
            rule=lambda _, name: values[name] + kept[name] <= layer.upper_limit[name],
        )
        for component in (block.above_lower, block.below_upper):
            layer.scaling_factor.update((each, 1 / self.sizes[n]) for n, each in component.items())
        self._add_hard(check, fixed)
        return penalty

    def add_between(self, check: Check, leeway: Any) -> Any:
        """As `add`, for one limit with a list of values, which share a slack and the `leeway`."""
        layer, block, ((name, values),) = self.layer, check.block, check.values.items()
        kept, penalty = self._add_slacks(check)
        block.inside = pyo.ConstraintList()
        for sign, limit in ((-1, layer.lower_limit), (1, layer.upper_limit)):
            for value in values if name in limit else ():
                row = block.inside.add(sign * (value - limit[name]) + kept[name] - leeway <= 0)
                layer.scaling_factor[row] = 1 / self.sizes[name]
        return penalty

    def broken(self) -> Iterator[tuple[Check, str, float]]:
        """Where the solution needs a slack: the check, the limit's name, and the slack's size."""
        is_needed = map(gt, map(stored_value, self._slacks), self._negligible)
        for place in compress(range(len(self._slacks)), is_needed):
            slack, (check, name) = self._slacks[place], self._slack_places[place]
            if self.layer.counts(check.stage):
                yield check, name, slack.value

    def insist_on_ranks(self, solve: Callable[[], Any]) -> None:
        """Solve again with heavier weights for each rank but the last that is broken."""
        if len(self._ranks) < 2:
            return
        weight, above = self.layer.limit_weight, []
        usual = values_of(weight)
        try:
            for rank in self._ranks[:-1]:
                above += rank
                if any(name in rank for _, name, _ in self.broken()):
                    for name in above:
                        weight[name] = _INSISTENCE * weight[name].value
                    solve()
        finally:
            assign(weight, usual)

    def _add_slacks(self, check: Check) -> tuple[dict[str, Any], Any]:
        """The distance that each quantity keeps from its limit, and the slacks' exact penalty."""
        layer, block, names = self.layer, check.block, check.values
        block.slack = pyo.Var([n for n in names if n not in self.hard], bounds=(0, None))
        assign(block.slack, [0.0] * len(block.slack))
        self._scale(block.slack.items())
        self._slacks += block.slack.values()
        self._negligible += [NEGLIGIBLE * self.sizes[name] for name in block.slack]
        self._slack_places += [(check, name) for name in block.slack]
        kept = {
            name: layer.back_off[name] + layer.limit_margin(name, check.stage) for name in names
        }
        kept |= {name: kept[name] - slack for name, slack in block.slack.items()}
        weighed = (layer.limit_weight[name] * slack for name, slack in block.slack.items())
        return kept, layer.cost_growth * sum(weighed)

    def _read(self, terms: Terms) -> None:
        layer, names = self.layer, list(self.sizes)
        hard = terms.get("hard_limits") or ()
        self.hard = [hard] if isinstance(hard, str) else list(hard)
        check_names("hard_limits", self.hard, names)
        assign(layer.back_off, per_name("back_off", terms.get("back_off"), names, 0.0))
        for name, (lower, upper) in layer.process.limits.items():
            if lower < upper <= lower + 2 * (size := layer.back_off[name].value):
                raise InputError(f"back_off: {size:g} leaves {name} no room. Pass a smaller one.")
        self._ranks = _in_order(terms.get("limit_ranks"), names)
        for above_last, rank in enumerate(reversed(self._ranks)):
            for name in rank:
                layer.limit_weight[name] = layer.limit_weight[name].value * _NEXT_RANK**above_last
                self._precedence[name] = _NEXT_RANK**above_last
        places = zip(self._slack_places, self._slacks, strict=True)
        self._scale((name, slack) for (_, name), slack in places)

    def _scale(self, slacks: Iterable[tuple[str, Any]]) -> None:
        """A slack of a high rank counts in small units. IPOPT would answer its steep penalty by
        scaling the whole objective down, and then stop far from the optimum.
        """
        self.layer.scaling_factor.update(
            (slack, self._precedence[name] / self.sizes[name]) for name, slack in slacks
        )

    def _add_hard(self, check: Check, kept: Named) -> None:
        rows = {}
        for name, distance in kept.items():
            state, offset = as_state(check, name)
            if state is None:
                lower, upper = self._hard_sides(name, distance, 0)
                rows[name] = lower, check.values[name], upper
            else:
                # A bound costs the solver next to nothing.
                state.bounds = self._hard_sides(name, distance, offset)
        if rows:
            check.block.within_limits = pyo.Constraint(list(rows), rule=rows)

    def _hard_sides(self, name: str, distance: Any, offset: Any) -> tuple[Any, Any]:
        """Checks that have the same offset share these, so that a solve evaluates them once."""
        layer, known = self.layer, self._known_sides.get(name)
        if known is None or known[0] is not offset:
            lower = layer.lower_limit[name] + distance if name in layer.lower_limit else None
            upper = layer.upper_limit[name] - distance if name in layer.upper_limit else None
            lower, upper = (side if side is None else side - offset for side in (lower, upper))
            self._known_sides[name] = known = offset, (lower, upper)
        return known[1]


def as_state(check: Check, name: str) -> tuple[Any, Any]:
    """The state and the constant offset whose sum a limited quantity is, or None for both."""
    stage = check.stage
    if stage is None or name not in stage.end or check.values[name] is not stage.limited[name]:
        return None, None
    equations, offset = stage.process.equations, stage.ports.output_offsets.get(name, 0)
    is_state = equations.limited[name] in (
        equations.states[name],
        equations.corrected_outputs.get(name),
    )
    if not is_state or is_potentially_variable(offset):
        return None, None
    return stage.end[name], offset


def _in_order(given: Mapping[str, int] | None, names: list[str]) -> list[list[str]]:
    """The limits of each rank, from the first rank to those without one."""
    ranks = check_mapping("limit_ranks", given, names)
    for name, rank in ranks.items():
        count(f"limit_ranks[{name!r}]", rank)
    groups = [[n for n in ranks if ranks[n] == rank] for rank in sorted(set(ranks.values()))]
    return list(filter(None, [*groups, [name for name in names if name not in ranks]]))


def _places(
    layer: StagedBlock, node: Any, jumps: Jumps
) -> Iterator[tuple[Any, float, Point, list[str]]]:
    """The points of a stage at which limits hold: each with a block, its share, and the names.

    All limits hold at the end. Those that jump hold at the start too, and those that an input
    makes jump at every collocation point.
    """
    stage, names = layer.stage_at[node], list(layer.limits_at(node))
    if isinstance(stage, SteadyStage):
        yield layer, 1.0, stage.points[0], names
        return
    is_given = all(state.is_variable_type() and state.fixed for state in stage.ports.start.values())
    throughout = [name for name in names if name in jumps.with_inputs]
    scheduled = [name for name in names if name in jumps.with_disturbances]
    if layer.process.kind == "discrete":
        # Between its samples such a model has no time at which new states meet old inputs.
        last = [n for n in scheduled if node in layer.ends]
        names = [name for name in names if name not in throughout + scheduled] + last
    yield stage.block, 1.0, stage.points[-1], names
    if at_start := throughout + ([] if is_given else scheduled):
        stage.block.within = within = pyo.Block(range(len(stage.points) if throughout else 1))
        yield within[0], 0.0, _start_of(layer, node, jumps.with_unknowns & {*at_start}), at_start
        shares = stage.shares[:-1].tolist() if layer.process.kind == "continuous" else ()
        for index, share in enumerate(shares if throughout else ()):
            yield within[index + 1], share, stage.points[index], throughout


def _start_of(layer: StagedBlock, node: Any, needs_unknowns: Collection[str]) -> Point:
    stage, process = layer.stage_at[node], layer.process
    if process.kind == "discrete":
        return stage.points[0]
    ports = stage.opening()
    if not needs_unknowns:
        unread = ports.start, stage.points[0].algebraics
        return Point(process, ports, ports.start, *unread)
    layer.instants_at[node] = instant = InstantStage(stage.block.within[0], process, ports)
    layer.scaling_factor.update(instant.scaling_factors(*layer.sampled.sizes))
    return instant.points[0]
