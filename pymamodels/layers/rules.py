"""What a layer demands of a move, in a form that can judge a move which it has not solved for."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import (
    identify_mutable_parameters,
    identify_variables,
    replace_expressions,
)

from pymamodels.checks import Array, by_name
from pymamodels.layers.decided import Decided
from pymamodels.layers.layer import Layer
from pymamodels.layers.values import assign, keep_values, settable, values_of, with_open_sides
from pymamodels.solver import BlockSolver
from pymamodels.stages.stage import Named

# A barrier keeps a solution off a constraint that it only touches by about the root of this.
_OPTIONS = {"tol": 1e-10}
_UNCHANGED = 3e-5  # As a share of the inputs' ranges.


def rules_of(layer: Layer) -> "Rules":
    """The rules of a layer as it stands. They are read again only after it has been edited."""
    own = layer.own_variables
    own.check()
    if own.rules is None or own.rules.checked is not own.checked:
        own.rules = Rules(layer)
    rules: Rules = own.rules
    return rules


class Rules:
    """The constraints that the user has added to a layer, and the process's limits on its inputs.

    Attributes:
        on_inputs: The added constraints that read the coming move and nothing that follows from it
            through a state.
        on_the_model: Those that read the model's other variables, or variables of the user's.
    """

    def __init__(self, layer: Layer) -> None:
        self.layer, self.process, self.checked = layer, layer.process, layer.own_variables.checked
        self.decided, self._stage = Decided(layer.process), layer.stages[0]
        self._formulas = {
            id(point.algebraics[name]): node
            for point in self._stage.points
            for name, node in self.decided.algebraics.items()
        }
        self._added = layer.own_variables.added()
        first = {*map(id, self._stage.ports.inputs.values()), *self._formulas}
        later = set(map(id, layer.input.values()))
        offsets = set(map(id, layer.output_offset.values()))
        self.on_inputs: list[Any] = []
        self.on_the_model: list[Any] = []
        for row in self._added:
            read = {
                id(each) for each in identify_variables(row.expr) if not _is_constant(each, layer)
            }
            # A steady model may give an output by a formula, but the plant has the last word.
            is_corrected = not offsets.isdisjoint(map(id, identify_mutable_parameters(row.expr)))
            if is_corrected or not read <= first | later:
                self.on_the_model.append(row)
            elif read and read <= first:
                self.on_inputs.append(row)
        self._copies = self._copy_rows()
        self._projection: BlockSolver | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the layer reads its own.
        return type(None), ()

    @property
    def needs_the_model(self) -> bool:
        """Whether only the model can tell if a move keeps an added constraint or a hard limit."""
        hard = set(self.layer.limit_term.hard) - set(self.decided.limited)
        return bool(self.on_the_model or hard)

    def bounds(self, freed: Collection[str] = ()) -> Array:
        """The layer's `input_bounds`, without the holds of the inputs in `freed`."""
        layer, bounds = self.layer, self.layer.input_bounds()
        for name in (name for name in freed if name in layer.held_bounds):
            own = with_open_sides(np.array(layer.held_bounds[name][:1], float).T)
            bounds[:, self.process.input_names.index(name)] = own[:, 0]
        return bounds

    def move_limits(self) -> Array:
        return np.array([self.layer.move_limit_of(name) for name in self.process.input_names])

    def rewritten(self, row: Any, inputs: Named, before: Named | None, disturbances: Named) -> Any:
        """One of `on_inputs`, about another move. It is None if that lacks what the row reads."""
        layer, ports = self.layer, self._stage.ports
        own_before = dict((layer.component("previous_input") or {}).items())
        new: dict[int, Any] = {}
        for own, other in (
            (ports.inputs, inputs),
            (own_before, before or {}),
            (ports.disturbances, disturbances),
        ):
            new |= {id(member): other.get(name) for name, member in own.items()}
        read = set(map(id, identify_mutable_parameters(row.expr)))
        if any(new[key] is None for key in read & new.keys()):
            return None
        present = {name: disturbances.get(name, own) for name, own in ports.disturbances.items()}
        known = self.decided.symbols(inputs, present, ports.parameters)
        for key in set(map(id, identify_variables(row.expr))) & self._formulas.keys():
            new[key] = self.decided.graph.build(self._formulas[key], known)
        return replace_expressions(row.expr, new, remove_named_expressions=True)

    def judge(
        self, inputs: Array, before: Array, disturbances: Array
    ) -> list[tuple[str, float, float, float]]:
        """The name, lower side, value and upper side of each rule that needs no model."""
        copies, found = self._copies, []
        if self.on_inputs:
            assign(copies.input, inputs)
            assign(copies.before, before)
            assign(copies.disturbance, disturbances)
        for row, copy in zip(self.on_inputs, copies.rows.values(), strict=True):
            lower = -np.inf if copy.lb is None else copy.lb
            upper = np.inf if copy.ub is None else copy.ub
            name = row.parent_component().local_name
            found.append((name, lower, _value(copy.body), upper))
        if self.decided.limited or self.decided.guarded:
            found += self._judge_by_the_process(inputs, disturbances)
        return found

    def nearest_by_the_model(self, wanted: Array, box: Array) -> Array | None:
        """The inputs in `box` that are nearest to `wanted` and keep every added constraint and
        hard limit, by the model as the layer has it. A horizon's plan is shifted as a whole.

        It is None if none are found. The layer stays as it is.
        """
        layer, ranges = self.layer, self.process.input_ranges
        solver = self._projection = self._projection or self._build_projection()
        block, restore = solver.block, keep_values(layer)
        try:
            if not layer.is_warm:
                assign(layer.input, np.resize(np.clip(wanted, *box), len(layer.input)))
                layer.initialize()
            plan = values_of(layer.input).reshape(-1, len(wanted))
            assign(block.later, plan - plan[0])
            assign(block.wanted, wanted)
            assign(block.move, np.clip(wanted, *box))
            for member, pair in zip(block.move.values(), box.T.tolist(), strict=True):
                member.bounds = tuple(pair)
            if not solver.solve(warm=False).ok:
                return None
        finally:
            restore()
        found = np.clip(values_of(block.move), *box)
        return wanted if (np.abs(found - wanted) < _UNCHANGED * ranges).all() else found

    def _judge_by_the_process(
        self, inputs: Array, disturbances: Array
    ) -> Iterator[tuple[str, float, float, float]]:
        layer, process, decided = self.layer, self.process, self.decided
        given = (
            by_name(process.disturbance_names, disturbances),
            by_name(process.parameter_names, values_of(self._stage.ports.parameters)),
        )
        known = decided.symbols(by_name(process.input_names, inputs), *given)
        sides = layer.room_at(np.zeros(len(process.limits))) * [[-1], [1]]
        broken = {name for _, name, _ in layer.limit_term.broken()} if layer.is_warm else ()
        for name, (lower, upper) in zip(process.limits, sides.T.tolist(), strict=True):
            if (node := decided.limited.get(name)) is None:
                continue
            if name in broken:
                # It has given way to a higher rank, and so may as far as in the layer's own move.
                own = by_name(process.input_names, values_of(self._stage.ports.inputs))
                reached = decided.graph.evaluate(node, decided.symbols(own, *given))
                lower, upper = min(lower, reached), max(upper, reached)
            yield name, lower, decided.graph.evaluate(node, known), upper
        for name, node in decided.guarded.items():
            lower, upper = process.guards[name]
            yield name, lower, decided.graph.evaluate(node, known), upper

    def _copy_rows(self) -> Any:
        """The rows of `on_inputs` in a block of their own, whose values can be changed freely."""
        block, process = pyo.ConcreteModel(), self.process
        block.input = pyo.Var(list(process.input_names))
        block.before = settable(process.input_names)
        block.disturbance = settable(process.disturbance_names)
        block.rows = pyo.ConstraintList()
        ports = [dict(each.items()) for each in (block.input, block.before, block.disturbance)]
        for row in self.on_inputs:
            block.rows.add(self.rewritten(row, ports[0], ports[1], ports[2]))
        return block

    def _build_projection(self) -> BlockSolver:
        """The layer's equations and hard constraints, with a single move to choose."""
        layer, names = self.layer, list(self.process.input_names)
        decisions = range(len(layer.input) // len(names))
        block = pyo.ConcreteModel(name=f"the nearest move that {layer.name} allows")
        block.move, block.wanted = pyo.Var(names), settable(names)
        block.later = settable(decisions, names)
        shifted = (block.move[name] + block.later[at, name] for at in decisions for name in names)
        new = dict(zip(map(id, layer.input.values()), shifted, strict=True))
        block.rows = pyo.ConstraintList()
        block.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        stages = [*layer.stages, *layer.instants_at.values()]
        for row in [*(r for stage in stages for r in stage.block.equation.values()), *self._added]:
            copy = block.rows.add(replace_expressions(row.expr, new, remove_named_expressions=True))
            block.scaling_factor[copy] = layer.scaling_factor.get(row, 1.0)
        lower, upper = dict(layer.lower_limit.items()), dict(layer.upper_limit.items())
        for name, value in self._hard_values():
            value = replace_expressions(value, new, remove_named_expressions=True)
            block.rows.add((lower.get(name), value, upper.get(name)))
        ranges = by_name(names, self.process.input_ranges)
        block.scaling_factor.update((block.move[name], 1 / ranges[name]) for name in names)
        block.scaling_factor.update(
            (each, layer.scaling_factor.get(each, 1.0))
            for stage in stages
            for each in stage.variables
        )
        block.distance = pyo.Objective(
            expr=sum(((block.move[n] - block.wanted[n]) / ranges[n]) ** 2 for n in names)
        )
        return BlockSolver(block, layer.sampled.solver, options=_OPTIONS)

    def _hard_values(self) -> Iterator[tuple[str, Any]]:
        term = self.layer.limit_term
        for check in term.checks:
            yield from ((name, check.values[name]) for name in term.hard if name in check.values)


def _is_constant(variable: Any, layer: Layer) -> bool:
    """A fixed variable of the user's. The layer's own inputs and starting states change."""
    own = layer.input, layer.component("initial_state")
    return bool(variable.fixed) and not any(variable.parent_component() is each for each in own)


def _value(expression: Any) -> float:
    try:
        return float(pyo.value(expression, exception=False))
    except (ArithmeticError, TypeError):
        return np.nan
