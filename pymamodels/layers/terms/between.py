"""Limits between the samples, which get their rows once a plan would break one there.

Most plans move from one sample to the next without a peak, and rows at every point would only slow
their solves down.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pymamodels.checks import Array, check_names
from pymamodels.errors import SolveError
from pymamodels.internals import stored_value
from pymamodels.layers.terms.limits import Check
from pymamodels.layers.values import settable, values_of
from pymamodels.modeling.dependence import Dependence
from pymamodels.solver.compiled import CompiledExpressions
from pymamodels.stages.collocation import Collocation, lagrange_weights
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel

if TYPE_CHECKING:
    from pymamodels.layers.horizon import Horizon

LEEWAY = 2e-3
"""The share of its scale by which a quantity may pass its limit between two samples.

Without any, all the rows of a sample would be active at once when the plant rests on the limit.
"""
_FINER = 4  # The grid on which a peak is confirmed has so many times the elements.
_SIDES = np.array([-1.0, 1.0])


class BetweenSamples:
    """Watches a continuous layer's limits at the collocation points, and halfway between them.

    A limit that is woken gets a block `between_<n>` in each stage, with a slack of its own. There
    it may be passed by as much as it is at the stage's start. To demand that such an excess is gone
    after a fraction of the sample would answer noise with the largest of moves. A stage that has no
    other rows for the limit accepts the present excess, and that at the horizon's end.

    Attributes:
        awake: The names of the limits that have these rows.
    """

    def __init__(self, layer: "Horizon") -> None:
        self.layer = layer
        self.awake: list[str] = []

    def wake(self) -> bool:
        """Add the rows of each limit that the solution breaks. Returns whether there was one."""
        if len(self.awake) == len(self._names):
            return False
        compiled, leaves = self._compiled
        values = compiled.values(np.array(list(map(stored_value, leaves)), float))
        values = values.reshape(len(self._names), len(self._nodes), -1) @ self._weights.T
        room = self.layer.room_at(np.zeros(len(self._sizes)))[:, self._places, None, None]
        excess = _SIDES[:, None, None, None] * values - room
        peaks = self._peaks(np.nan_to_num(excess, neginf=0.0), self._is_checked)
        peaks = peaks.max(axis=0) / self._sizes[self._places, None]
        peaks[:, self._first_samples >= self.layer.samples_left] = 0.0
        before = len(self.awake)
        for place in np.flatnonzero(peaks.max(axis=1) > LEEWAY).tolist():
            name, worst = self._names[place], int(peaks[place].argmax())
            if name not in self.awake and self._is_real(place, worst):
                self.add_all([name])
        return len(self.awake) > before

    def add_all(self, names: Iterable[str]) -> None:
        """Give these limits their rows, if they move within a sample and have none yet."""
        check_names("names", names := list(names), self.layer.process.limits)
        for name in names:
            if name in self._names and name not in self.awake:
                with self.layer.own_variables.building():
                    self._add(name)

    def _add(self, name: str) -> None:
        layer, limits = self.layer, self.layer.limit_term
        self.awake.append(name)
        number = list(layer.process.limits).index(name)
        excess, penalties = settable(), []
        layer.add_component(f"excess_now_{number}", excess)
        for node in self._nodes:
            stage, parent = layer.stage_at[node], layer.parents[node]
            at_start = excess
            if name not in layer.limits_at(node):
                at_start = excess + self._slack(layer.ends[0], name)
            elif parent is not None:
                at_start = self._slack(parent, name)
            rows = self._weights[1 : -1 if name in layer.limits_at(node) else None].tolist()
            points = self._values_in(node, name)
            values = [sum(w * each for w, each in zip(r, points, strict=True) if w) for r in rows]
            stage.block.add_component(f"between_{number}", block := pyo.Block())
            leeway = LEEWAY * limits.sizes[name] + at_start
            penalties.append(limits.add_between(Check(block, stage, 0.5, {name: values}), leeway))
        layer.add_penalty(sum(penalties))
        self.note_start()

    def note_start(self) -> None:
        """Tell the rows how far beyond its limit each quantity is now."""
        layer, first = self.layer, self._nodes[0] if self.awake else None
        if not self.awake or not layer.is_given_its_start:
            return
        with suppress(SolveError):
            ports = layer.stage_at[first].ports
            now = layer.sampled.observe(values_of(ports.start), _conditions(ports)).limited
            for number, (name, excess) in enumerate(self._excesses(now, first).items()):
                if name in self.awake:
                    layer.component(f"excess_now_{number}").set_value(max(*excess.tolist(), 0.0))

    def _slack(self, node: Any, name: str) -> Any:
        slacks = self.layer.stage_at[node].block.slack
        return dict(slacks.items()).get(name, 0)

    @staticmethod
    def _peaks(excess: Array, is_checked: Array) -> Array:
        """How far each stage's excess rises above what has to be accepted in it.

        The last two axes are the stages and their points. Where a limit has rows at a stage's ends,
        they answer for the excess there. Elsewhere only the present excess is accepted.
        """
        ends = np.maximum(excess[..., 0], excess[..., -1])
        accepted = np.maximum(np.where(is_checked, ends, excess[..., :1, 0]), 0.0)
        return np.asarray(excess[..., 1:].max(axis=-1) - accepted)

    def _is_real(self, place: int, stage: int) -> bool:
        """Whether a finer grid shows the peak too. A fast mode makes a polynomial overshoot."""
        node, name, fine = self._nodes[stage], self._names[place], self._finer
        ports = self.layer.stage_at[node].ports
        start, conditions = values_of(ports.start), _conditions(ports)
        try:
            found = fine.sample_stage.solve(start, conditions, ports.sample_time)
            path = [start, *fine.sample_stage.states_in(found.solution)]
            limited = [fine.observe(states, conditions).limited for states in path]
        except SolveError:
            return True
        excess = np.array([self._excesses(each, node)[name] for each in limited]).T[:, None]
        peaks = self._peaks(np.nan_to_num(excess, neginf=0.0), self._is_checked[place, stage])
        return bool(peaks.max() > LEEWAY * self.layer.limit_term.sizes[name])

    def _excesses(self, limited: Array, node: Any) -> dict[str, Array]:
        """How far each quantity is beyond its lower and its upper limit."""
        layer, names = self.layer, self.layer.process.limits
        modifiers = [pyo.value(layer.limit_modifier_at(node, name)) for name in names]
        return dict(zip(names, -layer.room_at(limited + modifiers).T, strict=True))

    def _values_in(self, node: Any, name: str) -> list[Any]:
        layer = self.layer
        limited, modifier = (
            layer.process.equations.limited[name],
            layer.limit_modifier_at(node, name),
        )
        return [point.build(limited) + modifier for point in layer.stage_at[node].points]

    @cached_property
    def _names(self) -> list[str]:
        """The limits that move within a sample."""
        equations = self.layer.process.equations
        if equations.kind != "continuous" or not equations.limited or not self._nodes:
            return []
        dependence, states = Dependence(equations), [equations.states[n] for n in equations.rates]
        limited = equations.limited.items()
        return [name for name, node in limited if not dependence.now(node).isdisjoint(states)]

    @cached_property
    def _nodes(self) -> list[Any]:
        return list(self.layer.nodes_on_the_way())

    @cached_property
    def _first_samples(self) -> Array:
        return np.array([self.layer.samples_to(node)[0] for node in self._nodes])

    @cached_property
    def _places(self) -> list[int]:
        return [list(self.layer.process.limits).index(name) for name in self._names]

    @cached_property
    def _sizes(self) -> Array:
        return np.array(list(self.layer.limit_term.sizes.values()))

    @cached_property
    def _is_checked(self) -> Array:
        checked = [set(self.layer.limits_at(node)) for node in self._nodes]
        return np.array([[name in each for each in checked] for name in self._names])

    @cached_property
    def _weights(self) -> Array:
        """From a stage's points to its start, to those points, and to halfway between them.

        An element's start is not used, since a fast mode or a jump leaves it behind at once.
        """
        points, stage = self.layer.sampled.collocation.points, self.layer.stages[0]
        wanted = np.union1d(points, (points[:-1] + points[1:]) / 2)
        own = np.array([lagrange_weights(points, at) for at in (0.0, *wanted)])
        blocks = np.eye(len(stage.points) // len(points))
        return np.vstack([np.kron(blocks[:1], own[:1]), np.kron(blocks, own[1:])])

    @cached_property
    def _compiled(self) -> tuple[CompiledExpressions, list[Any]]:
        found = [x for name in self._names for n in self._nodes for x in self._values_in(n, name)]
        finders = identify_variables, identify_mutable_parameters
        leaves = list(ComponentSet(leaf for x in found for find in finders for leaf in find(x)))
        return CompiledExpressions(found, leaves), leaves

    @cached_property
    def _finer(self) -> SampledModel:
        model = self.layer.sampled
        return model.on_grid(Collocation(3, _FINER * model.collocation.elements))

    def __getstate__(self) -> dict[str, Any]:
        # A cloned layer has leaves of its own, and compiles them when it needs them.
        return {name: each for name, each in vars(self).items() if name != "_compiled"}


def _conditions(ports: Any) -> Conditions:
    """With the modifiers' terms, which are part of the ports' offsets."""
    parts = ports.inputs, ports.disturbances, ports.parameters
    return Conditions(*map(values_of, (*parts, ports.state_offsets, ports.output_offsets)))
