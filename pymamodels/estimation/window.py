"""`EstimationWindow`: the block of moving-horizon estimation."""

from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.estimation.unknowns import Unknowns
from pymamodels.layers.chain import check_length
from pymamodels.layers.horizon import index_among
from pymamodels.layers.layer import Layer
from pymamodels.layers.trajectories import trajectory
from pymamodels.layers.values import row_of, settable, values_of
from pymamodels.stages.stage import InstantStage, Named, Point, Ports, SampleStage, Stage

_OPEN = (-np.inf, np.inf)


class EstimationWindow(Layer):
    """The most likely trajectory over the last samples: Oliveira-Silva (2023), problem A.1.

    Nodes 0 to `horizon` are the sampling instants, oldest first, and `stage[node]` leads from one
    to the next. The variables are `state[node, name]`, `offset[node, number]` (the disturbances)
    and `estimated_parameter[node, name]`. The parameters `measured[node, name]` and
    `weight[node, name]` hold the readings, with weight 0 for a missing one. `input[node, name]`
    and `disturbance[node, name]` hold what acted during the sample that ends at the node.

    Node 0 equals `prior + prior_factor @ surprise`, and the arrival cost is |surprise|².
    """

    def __init__(
        self,
        unknowns: Unknowns,
        horizon: int,
        bounds: dict[str, tuple[float, float]],
        offset_bounds: dict[str, tuple[float, float]],
    ) -> None:
        check_length(unknowns.model, "horizon", horizon)
        super().__init__(unknowns.model, "estimation_window")
        process, nodes = self.process, range(horizon + 1)
        self.unknowns, self.horizon, self.bounds = unknowns, horizon, bounds
        self.input = settable(nodes, process.input_names, value=process.initial_inputs)
        self.disturbance = settable(
            nodes, process.disturbance_names, value=process.initial_disturbances
        )
        self.measured = settable(nodes, process.output_names)
        self.weight = settable(nodes, process.output_names)
        self._add_nodes(nodes)
        self._add_offset_bounds(offset_bounds)
        self.stage, self.instant = pyo.Block(range(horizon)), pyo.Block(nodes)
        self.instants: list[Stage] = []
        self._points: list[Point] = []
        self._newest = horizon
        for node in range(horizon):
            ports, model = self._ports(node, node + 1), self.sampled
            self.add_stage(
                SampleStage(self.stage[node], process, ports, model.sample_time, model.collocation)
            )
        self.misfit = pyo.Expression(expr=sum(self._misfit(node) for node in nodes))
        self.noise_cost = pyo.Expression(expr=self._add_noise())
        self.arrival_cost = pyo.Expression(expr=self._add_arrival())
        # Unscaled, the curvature of precise readings would put the tolerance below rounding.
        scale = float((unknowns.measurement_noise / self.sampled.scales.outputs).min())
        self.objective = pyo.Objective(
            expr=min(scale, 1.0) * (self.misfit + self.noise_cost + self.arrival_cost)
        )

    def point(self, node: int) -> Array:
        """The states, disturbances and estimated parameters at a node."""
        return np.array([variable.value for variable in self.rows[node]], dtype=float)

    def point_at(self, step: int | None, scenario: int = 0) -> Point:
        index_among("scenario", scenario, 1)
        return self._points[index_among("step", step, self.horizon) + 1]

    def prediction(self) -> pd.DataFrame:
        """The estimated past: a row for each node, at the `time` from now."""
        return trajectory(self, self._points[: self._newest + 1], first=-self._newest)

    def bound_states(self, newest: int) -> None:
        """Bound the states up to node `newest`. Later ones are idle, and must not pull back."""
        self._newest = newest
        for (node, name), variable in self.state.items():
            if name in self.bounds:
                variable.bounds = self.bounds[name] if node <= newest else _OPEN

    def shift(self) -> None:
        """Move the solution one node earlier, as the start for the next solve."""
        for stages in (self.stages, self.instants):
            for stage, following in pairwise(stages):
                stage.load(following.values())
        for node in range(self.horizon):
            self._load(node, self.point(node + 1))

    def initialize(self, start: Array | None = None) -> None:
        """Simulate the window from `start`, by default the prior."""
        self._load(0, values_of(self.prior) if start is None else start)
        self.simulate_from(0)

    def simulate_from(self, first: int) -> None:
        """Give the nodes after `first` the values that follow from it without noise."""
        unknowns, model = self.unknowns, self.sampled
        point = self.point(first)
        for node in range(first, self.horizon):
            stage, states = self.stages[node], unknowns.split(point)[0]
            drivers = values_of(stage.ports.inputs), values_of(stage.ports.disturbances)
            try:
                response = model.advance(states, unknowns.conditions(point, *drivers))
                variables, states = response.variables, response.states
            except SolveError:
                variables = model.sample_stage.resting_at(states)
            stage.load(variables.tolist())
            point = unknowns.following(point, states)
            self._load(node + 1, point)
        for node, instant in list(enumerate(self.instants))[first:]:
            point = self.point(node)
            drivers = values_of(instant.ports.inputs), values_of(instant.ports.disturbances)
            with suppress(SolveError):
                conditions = unknowns.conditions(point, *drivers)
                instant.load(model.observe(unknowns.split(point)[0], conditions).variables.tolist())

    def _load(self, node: int, point: Array) -> None:
        for variable, value in zip(self.rows[node], point.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def _add_nodes(self, nodes: range) -> None:
        unknowns = self.unknowns
        members: dict[str, list[Any]] = {
            "state": list(self.process.state_names),
            "offset": list(range(unknowns.on_states.shape[1])),
            "estimated_parameter": list(unknowns.parameters.names),
        }
        for kind, names in members.items():
            self.add_component(kind, pyo.Var(nodes, names, initialize=0.0))
        self.rows = [
            [self.component(kind)[node, name] for kind, names in members.items() for name in names]
            for node in nodes
        ]
        for row in self.rows:
            self.scaling_factor.update(zip(row, (1 / unknowns.scales).tolist(), strict=True))
        for (_, name), variable in self.estimated_parameter.items():
            variable.bounds = self.bounds.get(name, _OPEN)

    def _offsets(self, node: int) -> tuple[Named, Named]:
        """B_d d and C_d d by name, for those that any disturbance reaches."""

        def combine(names: tuple[str, ...], matrix: Array) -> Named:
            return {
                name: sum(entry * self.offset[node, at] for at, entry in enumerate(row) if entry)
                for name, row in zip(names, matrix.tolist(), strict=True)
                if any(row)
            }

        return (
            combine(self.process.state_names, self.unknowns.on_states),
            combine(self.process.output_names, self.unknowns.on_outputs),
        )

    def _add_offset_bounds(self, bounds: dict[str, tuple[float, float]]) -> None:
        self.offset_within_bounds = pyo.ConstraintList()
        for node in range(self.horizon + 1):
            for offsets in self._offsets(node):
                for name in (name for name in offsets if name in bounds):
                    self.offset_within_bounds.add((bounds[name][0], offsets[name], bounds[name][1]))

    def _ports(self, node: int, driven_as: int) -> Ports:
        process = self.process
        estimated = row_of(self.estimated_parameter, node, self.unknowns.parameters.names)
        return Ports(
            row_of(self.input, driven_as, process.input_names),
            row_of(self.disturbance, driven_as, process.disturbance_names),
            dict(self.parameter.items()) | estimated,
            row_of(self.state, node, process.state_names),
            *self._offsets(node),
            self.sampled.sample_time,
        )

    def _misfit(self, node: int) -> Any:
        process, ports = self.process, self._ports(node, node)
        equations = process.equations
        if process.algebraic_names or any(map(equations.has_rate, equations.outputs.values())):
            self.instants.append(InstantStage(self.instant[node], process, ports))
            self.scaling_factor.update(self.instants[-1].scaling_factors(*self.sampled.sizes))
            self._points.append(self.instants[-1].points[0])
        else:
            self._points.append(self._explicit_point(ports))
        return sum(
            (self.weight[node, name] * (output - self.measured[node, name])) ** 2
            for name, output in self._points[-1].outputs.items()
        )

    def _explicit_point(self, ports: Ports) -> Point:
        """Without algebraic variables no output needs the rates, so they are those of a stage."""
        last = self.stages[max(len(self._points) - 1, 0)].points[-1]
        rates = {name: last.build(node) for name, node in self.process.equations.rates.items()}
        return Point(self.process, ports, ports.start, rates, {})

    def _add_noise(self) -> Any:
        unknowns, cost = self.unknowns, 0.0
        self.free_of_noise = pyo.ConstraintList()
        for stage, (before, after) in zip(self.stages, pairwise(self.rows), strict=True):
            ends = np.array([*stage.end.values()], dtype=object)
            expected = unknowns.following(np.array(before, dtype=object), ends)
            for variable, value, noise, scale in zip(
                after, expected, unknowns.noise.tolist(), unknowns.scales.tolist(), strict=True
            ):
                if noise:
                    cost += ((variable - value) / noise) ** 2
                else:
                    self.free_of_noise.add((variable - value) / scale == 0)
        return cost

    def _add_arrival(self) -> Any:
        entries, scales = range(len(self.rows[0])), self.unknowns.scales.tolist()
        self.prior, self.prior_factor = settable(entries), settable(entries, entries)
        self.surprise = pyo.Var(entries, initialize=0.0)

        def arrives(_: Any, row: int) -> Any:
            # The factor is lower triangular.
            spread = sum(self.prior_factor[row, at] * self.surprise[at] for at in range(row + 1))
            return (self.rows[0][row] - self.prior[row] - spread) / scales[row] == 0

        self.arrival = pyo.Constraint(entries, rule=arrives)
        return sum(surprise**2 for surprise in self.surprise.values())
