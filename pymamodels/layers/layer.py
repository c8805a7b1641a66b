"""`Layer`: the Pyomo block that every optimization problem of the toolkit derives from."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters

from pymamodels.checks import Array, per_name
from pymamodels.errors import InputError
from pymamodels.layers.own_variables import OwnVariables
from pymamodels.layers.staged import StagedBlock
from pymamodels.layers.terms.limits import Check, Limits
from pymamodels.layers.terms.setpoints import Tracking
from pymamodels.layers.terms.settings import Terms, read_terms
from pymamodels.layers.terms.terminal import add_terminal_limits, terminal_costs
from pymamodels.layers.values import settable, values_of, with_open_sides
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.square import off_zero
from pymamodels.stages.stage import Named, Point, Stage

# In units of the process's scales: enough to stop chatter, and little beside the economics.
MOVE_WEIGHT = 0.1


class Costs(NamedTuple):
    """What a layer's terms cost, as Pyomo expressions in the units of the economics.

    Attributes:
        moves: For each of the layer's `moves`.
        tracking: The distance from the setpoints, by node.
        terminal: The terminal cost, by node.
        limits: The exact penalty of all soft and terminal limits.
    """

    moves: dict[Any, Any]
    tracking: dict[Any, Any]
    terminal: dict[Any, Any]
    limits: Any

    @property
    def total(self) -> Any:
        """The sum of them all."""
        parts = [*self.moves.values(), *self.tracking.values(), *self.terminal.values()]
        return sum(parts) + self.limits


class Layer(StagedBlock):
    """An optimization problem made of stages. It is built once; only its values change.

    A layer solves on its own, or attached to a model of yours. There, deactivate its `objective`
    and put its `economics` and `penalty`, both costs in the process's units, into your own.

    Its mutable parameters are `parameter`, `state_offset`, `output_offset`, `lower_limit`,
    `upper_limit`, `back_off` and `limit_weight`, each indexed by name. `cost_growth` multiplies
    the exact penalties, for prices far above the model's own.

    A new layer derives from `SteadyLayer`, `Chain` or `Tree`, and calls `add_terms` and
    `set_objective`.
    """

    remembered: tuple[str, ...] = ("held_bounds",)

    def __init__(self, model: SampledModel, name: str) -> None:
        super().__init__(model, name)
        self.limit_term, self.own_variables = Limits(self), OwnVariables(self)
        self.setpoint_term = Tracking(self)
        self._outputs_read: tuple[Any, list[str]] = None, []
        self.held_bounds: dict[str, list[list[float | None]]] = {}

    def initialize(self) -> None:
        """Give the variables starting values that owe nothing to an earlier solve."""
        raise NotImplementedError

    def restart(self) -> None:
        """Make the next solve start afresh, away from a solution that proved false."""
        self.is_warm = False

    def point_at(self, step: int | None, scenario: int = 0) -> Point:
        """The process's expressions at the end of a sample."""
        raise NotImplementedError

    def prediction(self) -> pd.DataFrame:
        """The solution, with a column for each input, state and output."""
        raise NotImplementedError

    def time_series(self, time: Iterable[float] | None = None, scenario: int | None = None) -> Any:
        """The plan as `TimeSeriesData`. Only a layer with a horizon has one."""
        raise InputError(f"time_series: {self.name} holds no plan over time. Use prediction().")

    def at(self, quantity: Any, step: int | None = None, scenario: int = 0) -> Any:
        """A quantity of your model as a Pyomo expression of this layer.

        Where it follows from the outputs it has their correction, as the limits do.

        Args:
            quantity: A variable, derivative, parameter, expression or slice, or a name.
            step: The sample at whose end it is taken; an input, during it. A steady layer has
                none, and -1 is the last.
            scenario: In a tree, the leaf that the sample leads to.
        """
        return self.point_at(step, scenario).build(self.process.source.node("at", quantity))

    def describe_scenario(self, stage: Stage) -> str:
        """What sets a stage apart from others at the same time; empty if there are none."""
        return ""

    def add_component(self, name: str, val: Any) -> None:
        """Add a component, unless it holds a variable of the user's own model."""
        super().add_component(name, val)
        if val.ctype in (pyo.Constraint, pyo.Objective) and "own_variables" in vars(self):
            self.own_variables.check_new(val)

    def add_terms(
        self, terms: Terms, move_weight: float = MOVE_WEIGHT, tracked: Iterable[Any] | None = None
    ) -> Costs:
        """Add the limits, moves, setpoints and terminal terms, and return what they cost.

        Args:
            terms: Their settings.
            move_weight: The default cost of a move across an input's range, in cost scales.
            tracked: The nodes at which the setpoints count. The default is all.
        """
        terms, process = read_terms(self.process, terms), self.process
        names, costs = process.input_names, []
        if moves := self.moves():
            usual = move_weight * self.sampled.scales.cost / process.input_ranges**2
            limits = per_name("move_limits", terms.get("move_limits"), names, np.inf)
            weights = per_name("move_penalty", terms.get("move_penalty"), names, usual)
            costs = self.add_moves(moves, limits, weights)
        return Costs(
            dict(zip(moves, costs, strict=True)),
            self.setpoint_term.add(terms, self.stage_at if tracked is None else tracked),
            terminal_costs(self, terms.get("terminal_cost")),
            self.limit_term.add_all(terms)
            + add_terminal_limits(self, terms.get("terminal_limits")),
        )

    def add_soft_limits(self, block: Any, limited: Named) -> Any:
        """Limit the quantities in `limited`, with a `slack` each. Returns their exact penalty."""
        stage = next((each for each in self.stages if block in (each.block, self)), None)
        return self.limit_term.add(Check(block, stage, 1.0, limited))

    def add_moves(self, moves: Any, limits: Array, weights: Array) -> list[Any]:
        """Limit each move, given as (inputs before, inputs after). Returns each move's penalty."""
        names = self.process.input_names
        self.move_limit = settable([])
        self.move_weight = settable(names, value=weights)
        pairs = moves.values() if isinstance(moves, Mapping) else moves
        sizes = [{name: after[name] - before[name] for name in names} for before, after in pairs]
        self._move_sizes = sizes
        self.move_within_limit = pyo.Constraint(range(len(sizes)), names)
        for name, limit in zip(names, limits, strict=True):
            self.set_move_limit(name, float(limit))
        return [sum(self.move_weight[name] * size[name] ** 2 for name in names) for size in sizes]

    def move_limit_of(self, name: str) -> float:
        """The largest change of an input in one move. It is infinite if there is no limit."""
        limits = self.component("move_limit")
        return float(limits[name].value) if limits is not None and name in limits else np.inf

    def set_move_limit(self, name: str, limit: float) -> None:
        """Limit every move of an input. A layer that makes no moves stays as it is.

        An input gets its rows with its first finite limit, so one without costs the solver nothing.
        """
        most = self.component("move_limit")
        if most is None or (name not in most and limit == np.inf):
            return
        is_new = name not in most
        if is_new:
            most.index_set().add(name)
        most[name] = limit
        for move, size in enumerate(self._move_sizes if is_new else ()):
            self.move_within_limit[move, name] = (-most[name], size[name], most[name])
        self._switch_move_limit(name, name not in self.held_bounds)

    def set_objective(self, economics: Any, penalty: Any) -> None:
        """Minimize the two costs together, in units of the process's cost scale."""
        self.economics = pyo.Expression(expr=economics)
        self.penalty = pyo.Expression(expr=penalty)
        scale = self.sampled.scales.cost
        self.objective = pyo.Objective(expr=(self.economics + self.penalty) / scale)

    def add_penalty(self, cost: Any) -> None:
        """Add a cost of the layer's own to `penalty`, after the objective has been set."""
        self.penalty.set_value(self.penalty.expr + cost)

    def set_time(self, step: float) -> None:
        """Tell the schedules of the setpoints which sample it is. A controller does so itself."""
        self.setpoint_term.set_time(step)

    def outputs_read(self) -> list[str]:
        """The corrected outputs that the objective or a constraint reads, the user's too."""
        if self._outputs_read[0] is not self.own_variables.checked:
            name_of = {id(offset): name for name, offset in self.output_offset.items()}
            expressions = (member.expr for member in self.own_variables.members())
            read = {name_of.get(id(p)) for x in expressions for p in identify_mutable_parameters(x)}
            names = [name for name in self.process.output_names if name in read]
            self._outputs_read = self.own_variables.checked, names
        return self._outputs_read[1]

    def members_of_input(self, name: str) -> list[Any]:
        """One input's variable for each decision."""
        names = self.process.input_names
        return list(self.input.values())[names.index(name) :: len(names)]

    def input_bounds(self) -> Array:
        """The lowest first inputs in one row, and the highest in another."""
        members = list(islice(self.input.values(), len(self.process.input_names)))
        pairs = [(each.value,) * 2 if each.fixed else each.bounds for each in members]
        return with_open_sides(np.array(pairs, float).T)

    def room_at(self, limited: Array) -> Array:
        """How far these quantities are inside their lower and their upper limits, less back-off."""
        limits = [
            [side[name].value if name in side else free for name in self.process.limits]
            for side, free in ((self.lower_limit, -np.inf), (self.upper_limit, np.inf))
        ]
        return np.asarray([[1], [-1]] * (limited - limits) - values_of(self.back_off))

    def set_input_bounds(self, name: str, lower: float, upper: float) -> None:
        """Bound an input in every decision. One that is held gets these bounds when it is freed."""
        members = self.members_of_input(name)
        if name in self.held_bounds:
            self.held_bounds[name] = [[lower, upper] for _ in members]
        else:
            for member in members:
                member.bounds = lower, upper

    def hold_inputs(self, values: Mapping[str, float]) -> None:
        """Keep these inputs at these values in every decision, and free those held before."""
        for name in [name for name in self.held_bounds if name not in values]:
            # A checkpoint may come from another horizon.
            bounds = (own := self.held_bounds.pop(name)) + own[-1:] * len(self.input)
            for member, pair in zip(self.members_of_input(name), bounds, strict=False):
                member.bounds = tuple(pair)
            self._switch_move_limit(name, True)
        for name, value in values.items():
            members = self.members_of_input(name)
            self.held_bounds.setdefault(name, [list(member.bounds) for member in members])
            for member in members:
                member.bounds = value, value
            self._switch_move_limit(name, False)

    def _switch_move_limit(self, name: str, is_on: bool) -> None:
        """On a held input it could only be redundant, or broken by the operator."""
        is_on = is_on and self.move_limit_of(name) < np.inf
        for (_, each), row in (self.component("move_within_limit") or {}).items():
            if each == name:
                (row.activate if is_on else row.deactivate)()


def move_off_zero(layer: Layer) -> None:
    """Lift the guesses that are about zero. IPOPT does so at bounds, but a state's are soft."""
    magnitudes = layer.process.magnitudes
    for stage in layer.stages:
        sizes = np.array([magnitudes[name] for name in stage.variable_names])
        stage.load(off_zero(np.array(stage.values()), sizes).tolist())
