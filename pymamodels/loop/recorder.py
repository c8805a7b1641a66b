"""The rows of a simulated run: the true plant beside what the controller saw and did."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np

from pymamodels.checks import by_name, check_names
from pymamodels.errors import SolveError
from pymamodels.moves import Move
from pymamodels.plant.optimum import SteadyOptimum
from pymamodels.plant.simulator import Simulator
from pymamodels.results.run import column_of
from pymamodels.results.summary import off_spec_column

Row: TypeAlias = dict[str, Any]
Reference: TypeAlias = Literal["steady"] | Callable[[Simulator], Mapping[str, float]] | None
"""What a run is judged against: the steady optimum, optimal values by name, or nothing."""

# Each failed search for a steady state is slow, so a plant that has none is soon left alone.
_MOST_FAILED_SEARCHES = 5


class Recorder:
    """Makes the row for each sample, just before the plant takes the move."""

    def __init__(self, plant: Simulator, reference: Reference) -> None:
        self.plant, self.process = plant, plant.process
        self._optimum: SteadyOptimum | None = None
        self._reference = reference if callable(reference) else None
        self._failed_searches = 0
        signals = self.process.input_names + self.process.state_names + self.process.output_names
        self._judged = set(map(off_spec_column, signals))
        if reference is not None and not callable(reference):
            check_names("reference", [reference], ["steady"])
            model = plant.model
            if self.process.economics and model.scales.has_steady_state and not model.ages:
                self._optimum = SteadyOptimum(plant.model)

    def row(self, move: Move, seconds: float) -> Row:
        plant, process = self.plant, self.process
        now = plant.observe(move.inputs)
        row: Row = {"time": plant.time, **_as_columns(move.inputs | plant.states)}
        if process.kind == "steady":
            row |= _as_columns(by_name(process.algebraic_names, now.algebraics))
        if process.economics_column:
            row[process.economics_column] = process.economic_value(now.cost)
        row |= {"status": move.status, "step_seconds": seconds}
        measured = plant.measure()
        others = {
            **_as_columns(by_name(process.output_names, now.outputs)),
            **_as_columns(by_name(process.limits, now.limited)),
            **{column_of(name): measured[name] for name in process.disturbance_names},
            **{f"{column_of(name)}_measured": measured[name] for name in process.output_names},
            **self._yardstick(move),
            # The end of a batch is judged by the plant's true values, and so only once.
            **{name: each for name, each in move.details.items() if name not in self._judged},
            "message": move.message,
        }
        return row | {name: value for name, value in others.items() if name not in row}

    def off_spec(self, limits: Mapping[str, tuple[float, float]]) -> Row:
        """How far the plant is outside each of these limits, after the last move of a batch."""
        if not limits:
            return {}
        plant = self.plant
        outputs = by_name(self.process.output_names, plant.observe(plant.inputs).outputs)
        values = plant.inputs | plant.states | outputs
        return {
            off_spec_column(name): max(lower - values[name], values[name] - upper, 0.0)
            for name, (lower, upper) in limits.items()
            if name in values
        }

    def _yardstick(self, move: Move) -> Row:
        if self._reference is not None:
            return _optimal(self._reference(self.plant))
        if self._optimum is None:
            return {}
        conditions, settled = self.plant.conditions(move.inputs), np.nan
        optimum = self._optimum.at(conditions)
        # Left alone, a plant that is held at an unstable point would settle somewhere else.
        near = None if self._optimum.is_stable else np.array(list(self.plant.states.values()))
        if near is not None or self._failed_searches < _MOST_FAILED_SEARCHES:
            try:
                settled = self.process.economic_value(
                    self.plant.model.steady(conditions, near).cost
                )
                self._failed_searches = 0
            except SolveError:
                self._failed_searches += 1
        column = f"settled_{self.process.economics_column}"
        return {column: settled, **_optimal(optimum)}


def _as_columns(values: Mapping[str, float]) -> Row:
    return {column_of(name): value for name, value in values.items()}


def _optimal(values: Mapping[str, float]) -> Row:
    return {f"{column_of(name)}_optimal": value for name, value in values.items()}
