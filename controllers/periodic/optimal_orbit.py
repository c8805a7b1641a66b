"""`OptimalOrbit`: the plant's own best orbit, a yardstick that no controller sees."""

import copy
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, by_name, check_names, count, instance
from pymamodels.controllers.periodic.ring import Ring
from pymamodels.layers.values import assign, row_of, settable, values_of
from pymamodels.plant.simulator import Simulator
from pymamodels.solver import BlockSolver
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import InstantStage, Named, Ports


class OptimalOrbit:
    """The `reference` of a run or a study whose plant repeats itself.

    It solves a `Ring` of the plant's own equations under the plant's schedules, and again when
    these stop repeating.

    Args:
        period: In samples.
        cost_at: "mean" counts a continuous plant's cost over each sample, and "start" at its
            start, as a discrete-time model does.
    """

    def __init__(self, period: int, *, cost_at: Literal["mean", "start"] = "mean") -> None:
        check_names("cost_at", [cost_at], ["mean", "start"])
        self.period, self.cost_at = count("period", period), cost_at
        self._search: _Search | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A sweep pickles its study. The search belongs to the last run's plant, and holds a solver.
        return vars(self) | {"_search": None}

    def __call__(self, plant: Simulator) -> dict[str, float]:
        """The optimal inputs, states, outputs and economics now; empty if none were found."""
        instance("plant", plant, Simulator, "Simulator(process, sample_time)")
        search = self._search
        if search is None or search.plant is not plant:
            search = self._search = _Search(plant, self.period, self.cost_at)
        return search.now()


class _PlantRing(Ring):
    """A ring whose parameters differ between phases."""

    def add_settings(self) -> None:
        super().add_settings()
        names, values = self.process.parameter_names, self.process.parameter_values
        self.phase_parameter = settable(range(self.horizon), names, value=values)

    def ports(self, step: int, start: Named) -> Ports:
        own = row_of(self.phase_parameter, step, self.process.parameter_names)
        return replace(super().ports(step, start), parameters=own)

    def count_cost_at_starts(self) -> None:
        self.instant = pyo.Block(range(self.period))
        pairs = zip(self.instant.values(), self.stages, strict=True)
        costs: list[Any] = [
            InstantStage(at, self.process, each.opening()).cost for at, each in pairs
        ]
        self.economics.set_value(sum(costs) / self.period)


class _Search:
    def __init__(self, plant: Simulator, period: int, cost_at: str) -> None:
        self.plant, self.period = plant, period
        model, process = plant.model, plant.process
        if process.delays:
            grid, solver = model.collocation, model.solver
            model = SampledModel(process, plant.sample_time, collocation=grid, solver=solver)
        self._ring = _PlantRing(model, period, slopes=False, name="plant_orbit")
        if cost_at == "start" and plant.process.kind == "continuous":
            self._ring.count_cost_at_starts()
        self._solver = BlockSolver(self._ring, plant.model.solver)
        self._solved_for: list[Conditions] = []
        self._found: list[dict[str, float]] = []

    def now(self) -> dict[str, float]:
        phase, present = self.plant.steps_taken % self.period, self.plant.conditions()
        if not self._solved_for or not np.allclose(
            _given(present), _given(self._solved_for[phase]), rtol=1e-9, atol=1e-12
        ):
            self._solve()
        return self._found[phase]

    def _solve(self) -> None:
        ring, later, now = self._ring, copy.copy(self.plant), self.plant.steps_taken
        self._solved_for = []
        for phase in range(self.period):
            later.steps_taken = now + (phase - now) % self.period
            self._solved_for.append(later.conditions())
        assign(ring.disturbance, [each.disturbances for each in self._solved_for])
        assign(ring.phase_parameter, [each.parameters for each in self._solved_for])
        ring.initialize()
        self._found = [{}] * self.period
        if self._solver.solve(warm=False).ok:
            starts = (values_of(stage.opening().start) for stage in ring.stages)
            self._found = list(map(self._values, ring.plan(), starts, self._solved_for))

    def _values(self, inputs: Array, states: Array, conditions: Conditions) -> dict[str, float]:
        """Values at the sample's start, as the rows of a run hold them."""
        process, model = self.plant.process, self._ring.sampled
        given = replace(conditions, inputs=inputs, state_offsets=model.nominal.state_offsets)
        start = model.observe(states, given)
        return {
            **by_name(process.input_names, inputs),
            **by_name(process.state_names, states[: len(process.state_names)]),
            **by_name(process.output_names, start.signals),
            str(process.economics_column): process.economic_value(start.cost),
        }


def _given(conditions: Conditions) -> Array:
    return np.concatenate([conditions.disturbances, conditions.parameters])
