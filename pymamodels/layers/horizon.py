"""`Horizon`: stages that follow each other in time. It is the base of chain, ring and tree."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pymamodels.checks import Array, count
from pymamodels.errors import InputError, SolveError
from pymamodels.internals import set_variables, stored_value
from pymamodels.layers.layer import Layer
from pymamodels.layers.terms.batch import BatchEnd
from pymamodels.layers.terms.between import BetweenSamples
from pymamodels.layers.trajectories import first_point, point_within, time_series, trajectory
from pymamodels.layers.values import assign, row_of, settable, values_of
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named, Point, Ports, SampleStage, Stage
from pymamodels.storage.saved import Saved


class Horizon(Layer):
    """The process over a horizon, with no objective yet.

    It holds the fixed variable `initial_state[name]`, the parameters `previous_input[name]` and
    `disturbance[step, name]`, the variable `input[decision, name]` and the blocks `stage[node]`.
    Stages beyond the control horizon share the last free inputs.

    Attributes:
        stage_at: The stage that ends at each node.
        parents: The node from which each one starts; None for the present.
        leaves: The last node of each scenario.
        nominal: The scenario whose inputs are the plan.
    """

    remembered = ("last_start", "usual_iterations", "usual_cost", "limited_between")

    def __init__(
        self, model: SampledModel, horizon: int, control_horizon: int | None, name: str
    ) -> None:
        super().__init__(model, name)
        process = self.process
        self.horizon, self.nominal = count("horizon", horizon), 0
        self.control_horizon = free_moves(control_horizon, horizon)
        self.last_start: Array | None = None
        self.usual_iterations, self.usual_cost = 0.0, 1.0
        self.parents: dict[Any, Any] = {}
        self.leaves: list[Any] = []
        self.batch: BatchEnd | None = None
        self.between = BetweenSamples(self)
        self.initial_state = pyo.Var(list(process.state_names))
        assign(self.initial_state, process.initial_states)
        self.initial_state.fix()
        self.previous_input = settable(process.input_names, value=process.initial_inputs)
        self.disturbance = settable(
            range(horizon), process.disturbance_names, value=process.initial_disturbances
        )

    @property
    def is_given_its_start(self) -> bool:
        """False for a ring, which chooses its own."""
        return all(state.fixed for state in self.initial_state.values())

    def upgrade_state(self, saved: Saved) -> None:
        """The rows that the run had added must be there before their values are loaded."""
        self.limit_between_samples(saved.pop("limited_between", []))

    @property
    def limited_between(self) -> list[str]:
        """The limits that have rows between the samples too."""
        return list(self.between.awake)

    def limit_between_samples(self, names: Iterable[str] | None = None) -> None:
        """Make these limits, by default all, hold between the samples of a continuous model too.

        A controller does so by itself for each limit that a plan would break there.
        """
        self.between.add_all(self.process.limits if names is None else names)

    def nodes_on_the_way(self) -> Iterable[Any]:
        """The nodes in whose stages the limits are to hold all the time."""
        return self.stage_at

    def grow(self, parents: Mapping[Any, Any]) -> None:
        """Add the inputs, and a stage for each node in `parents`, which gives the one before it."""
        model, self.parents = self.sampled, dict(parents)
        self.ends = self.leaves = [n for n in parents if self.samples_to(n)[1] == self.horizon]
        self.add_inputs("input", dict.fromkeys(map(self.decision, parents)))
        self.add_settings()
        self.stage = pyo.Block(list(parents))
        # The collector would search the growing block again and again, and find nothing.
        with PauseGC():
            for node, parent in parents.items():
                start = self.initial_state if parent is None else self.stage_at[parent].end
                if self.batch is not None and parent is not None:
                    start = self.batch.start_of(self.samples_to(node)[0], start)
                ports, grid = self.ports(node, dict(start.items())), model.collocation
                self.add_stage(
                    SampleStage(self.stage[node], self.process, ports, model.sample_time, grid)
                )

    @property
    def samples_left(self) -> int:
        """The horizon, or less if a batch ends within it."""
        return self.horizon if self.batch is None else self.batch.samples_left

    def endings(self, node: Any) -> list[tuple[Any, Any]]:
        if self.batch is None:
            return [(node, 1)]
        path = self.path(self.leaves.index(node))
        return list(zip(path, self.ends_batch.values(), strict=True))

    def counts(self, stage: Stage | None) -> bool:
        if self.batch is None or stage is None:
            return True
        return self.samples_to(stage.block.index())[0] < self.batch.samples_left

    def decision(self, node: Any) -> Any:
        """The index in `input` of the inputs that lead to `node`."""
        return min(node, self.control_horizon - 1)

    def inputs_at(self, node: Any, /) -> dict[str, Any]:
        """The inputs that lead to a node, by name."""
        raise NotImplementedError

    def add_settings(self) -> None:
        """Add the components that `ports` needs. It runs before the stages are built."""

    def ports(self, step: Any, start: Named) -> Ports:
        """What a node's stage is wired to."""
        row, names = self.samples_to(step)[0], self.process.disturbance_names
        return self.ports_for(self.inputs_at(step), row_of(self.disturbance, row, names), start)

    def moves(self) -> Mapping[Any, tuple[Named, Named]]:
        """The inputs before and after each decision."""
        moves: dict[Any, tuple[Named, Named]] = {}
        for node, parent in self.parents.items():
            before = dict(self.previous_input.items()) if parent is None else self.inputs_at(parent)
            moves.setdefault(self.decision(node), (before, self.inputs_at(node)))
        return moves

    def path(self, scenario: int = 0) -> list[Any]:
        """The nodes of one scenario, from the first to its leaf."""
        nodes = [self.leaves[index_among("scenario", scenario, len(self.leaves))]]
        while (parent := self.parents[nodes[-1]]) is not None:
            nodes.append(parent)
        return nodes[::-1]

    def set_start(self, states: Array, previous_inputs: Array, forecast: Array) -> None:
        """Start from `states`. `forecast` has a row of disturbances for each step."""
        assign(self.initial_state, states)
        # Bounds go before move limits, so the first move starts from within them.
        bounds = [each.bounds for each in self.stages[0].ports.inputs.values()]
        lower, upper = np.array(bounds, dtype=float).T
        assign(self.previous_input, np.fmin(np.fmax(previous_inputs, lower), upper))
        assign(self.disturbance, forecast)

    def shift(self) -> None:
        """Move a single scenario's solution one sample earlier, as the start for the next solve.

        A tree branches at the same steps every time, so its active limits stay where they were.
        """
        if len(self.leaves) == 1:
            self.shift_stages()

    def shift_stages(self) -> None:
        """What `shift` does to stages that stand in one row."""
        for stages in (self.stages, self.instants_at.values()):
            variables = list(chain.from_iterable(stage.variables for stage in stages))
            later = variables[len(variables) // max(len(stages), 1) :]
            set_variables(variables[: len(later)], list(map(stored_value, later)))
        inputs, width = values_of(self.input), len(self.process.input_names)
        assign(self.input, np.append(inputs[width:], inputs[-width:]))

    def look_ahead(self, states: Array) -> None:
        """Pose the next sample's problem as far as it is known, with the first move made."""
        assign(self.previous_input, self.plan()[0])
        coming, width = values_of(self.disturbance), len(self.process.disturbance_names)
        assign(self.disturbance, np.append(coming[width:], coming[len(coming) - width :]))
        self.shift()
        assign(self.initial_state, states)

    def plan(self) -> Array:
        """The inputs, a row for each step of the control horizon; in a tree, the nominal ones."""
        nodes = self.path(self.nominal)[: min(self.control_horizon, self.samples_left)]
        rows = [[each.value for each in self.stage_at[n].ports.inputs.values()] for n in nodes]
        return np.array(rows, dtype=float)

    def initialize(self) -> None:
        """Simulate every scenario with the previous inputs held."""
        previous = values_of(self.previous_input)
        assign(self.input, np.tile(previous, len(self.input) // len(previous)))
        # Each failure takes the solver long, and would repeat itself in every later node.
        unreached: set[Any] = set()
        for node, stage in self.stage_at.items():
            start = values_of(stage.ports.start)
            if self.parents[node] not in unreached:
                with suppress(SolveError):
                    response = self.sampled.advance(start, self.conditions_at(stage.ports))
                    stage.load(response.variables.tolist())
                    continue
            unreached.add(node)
            stage.load(self.sampled.sample_stage.resting_at(start).tolist())
        self._initialize_instants(unreached)

    def _initialize_instants(self, unreached: Iterable[Any] = ()) -> None:
        for instant in (each for node, each in self.instants_at.items() if node not in unreached):
            with suppress(SolveError):
                given = values_of(instant.ports.start), self.conditions_at(instant.ports)
                instant.load(self.sampled.observe(*given).variables.tolist())

    def point_at(self, step: int | None, scenario: int = 0) -> Point:
        return self.point_after(index_among("step", step, self.horizon) + 1, scenario)

    def point_after(self, samples: float, scenario: int = 0) -> Point:
        """The process's expressions so many samples from now, under the inputs up to then."""
        nodes = self.path(scenario)
        if samples <= 0:
            return first_point(self, self.stage_at[nodes[0]])
        node = next((each for each in nodes if samples <= self.samples_to(each)[1]), nodes[-1])
        start, end = self.samples_to(node)
        return point_within(self, self.stage_at[node], (samples - start) / (end - start))

    def prediction(self) -> pd.DataFrame:
        """The plan: a row for each `time` from now, with the states and outputs then, and the
        inputs from then on.
        """
        return self._trajectory(self.nominal)

    def _trajectory(self, scenario: int) -> pd.DataFrame:
        points = [self.point_after(samples, scenario) for samples in range(self.samples_left + 1)]
        return trajectory(self, points, first=0)

    def time_series(self, time: Iterable[float] | None = None, scenario: int | None = None) -> Any:
        """The plan as `TimeSeriesData` of `pyomo.contrib.mpc`, which loads into your own model.

        Args:
            time: The time points, of which the first is now; such as your discretized time set.
                The default is the points of `dae.collocation` on the layer's own grid.
            scenario: In a tree, which one. The default is the nominal one.
        """
        chosen = self.nominal if scenario is None else scenario
        return time_series(self, lambda samples: self.point_after(samples, chosen), time)


def free_moves(control_horizon: int | None, horizon: int) -> int:
    """The control horizon, which is by default the whole horizon."""
    steps = horizon if control_horizon is None else count("control_horizon", control_horizon)
    if steps > count("horizon", horizon):
        raise InputError(f"control_horizon: {steps} exceeds the horizon. Pass at most {horizon}.")
    return steps


def index_among(setting: str, given: Any, size: int) -> int:
    """`given` as an index from 0 on. A negative one counts from the end."""
    if isinstance(given, bool) or not isinstance(given, Integral) or not -size <= int(given) < size:
        raise InputError(f"{setting}: got {given!r}. Pass a whole number from 0 to {size - 1}.")
    return int(given) % size
