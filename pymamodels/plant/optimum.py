"""The plant's own steady-state optimum: the yardstick for a run, which no controller sees."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.layers.steady import SteadyLayer
from pymamodels.layers.trajectories import signals_of
from pymamodels.layers.values import assign, values_of
from pymamodels.solver import BlockSolver
from pymamodels.solver.evaluation import value_of
from pymamodels.stages.modes import slowest_pole
from pymamodels.stages.numeric import Conditions, Response
from pymamodels.stages.sampled import SampledModel

# A local solver may miss the best optimum, so the first search starts from several points.
_EXTRA_STARTS = (0.5, 0.15, 0.85)
_HEAVIER, _NEGLIGIBLE = (1e3, 1e6), 1e-5


class SteadyOptimum:
    """The best steady state of a process, solved again only when its conditions change."""

    def __init__(self, model: SampledModel) -> None:
        self.model, self.process = model, model.process
        self._layer = layer = SteadyLayer(model, "plant_optimum")
        stage = layer.stages[0]
        layer.set_objective(stage.cost, layer.add_soft_limits(layer, stage.limited))
        self._solver = BlockSolver(layer, model.solver)
        self._solved_for: list[float] | None = None
        self._found: dict[str, float] = {}
        self._slacks: Array = np.zeros(len(self.process.limits))
        self.is_stable = True

    def at(self, conditions: Conditions) -> dict[str, float]:
        """The optimal inputs, outputs and profit or cost by name; empty if none was found."""
        key = [*conditions.disturbances, *conditions.parameters]
        if key != self._solved_for:
            self._layer.set_conditions(conditions)
            self._solved_for, self._found = key, self._search()
            if self._found and self._breaks_limits():
                self._insist_on_limits()
        return self._found

    def _breaks_limits(self) -> bool:
        return bool((self._slacks > _NEGLIGIBLE * self.model.scales.limited).any())

    def _insist_on_limits(self) -> None:
        """Prices far above the model's own can make it pay to break a limit that could hold."""
        weights = values_of(self._layer.limit_weight)
        for factor in _HEAVIER:
            assign(self._layer.limit_weight, factor * weights)
            if (found := self._search()) and not self._breaks_limits():
                self._found = found
                break
        assign(self._layer.limit_weight, weights)

    def _search(self) -> dict[str, float]:
        process, layer = self.process, self._layer
        starts = [values_of(layer.input)]
        if not self._found and np.isfinite(process.input_upper - process.input_lower).all():
            starts += [process.input_lower + at * process.input_ranges for at in _EXTRA_STARTS]
        best, found = np.inf, {}
        for start in starts:
            assign(layer.input, start)
            layer.initialize()
            if self._solver.solve(warm=False).ok and value_of(layer.objective) < best - 1e-9:
                best, found = value_of(layer.objective), self._solution()
                self._slacks = values_of(layer.slack)
        if found:
            self.is_stable = self._is_stable(found)
            assign(layer.input, [found[name] for name in process.input_names])
        return found

    def _is_stable(self, found: dict[str, float]) -> bool:
        process, layer = self.process, self._layer
        states, inputs = (
            np.array([found[name] for name in names], dtype=float)
            for names in (process.state_names, process.input_names)
        )
        conditions = replace(layer.conditions_at(layer.stages[0].ports), inputs=inputs)
        with suppress(SolveError):
            return slowest_pole(self.model, states, conditions) < 1
        return True

    def _solution(self) -> dict[str, float]:
        process, stage = self.process, self._layer.stages[0]
        economics = {str(process.economics_column): process.economic_value(value_of(stage.cost))}
        return signals_of(stage.points[0]) | economics


def best_rest(model: SampledModel) -> Response:
    """The model's best steady state, or its first if that is not found."""
    states, conditions = model.working_point()
    if found := SteadyOptimum(model).at(model.nominal):
        process = model.process
        states = np.array([found[name] for name in process.state_names])
        conditions = model.conditions(inputs=np.array([found[n] for n in process.input_names]))
    return model.rest(conditions, states)
