"""`Ring`: the best periodic operation of a model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pymamodels.checks import Array, by_name, finite
from pymamodels.errors import InputError, SolveError
from pymamodels.layers.chain import check_length
from pymamodels.layers.modified_chain import ModifiedChain
from pymamodels.layers.staged import LIMIT_WEIGHT
from pymamodels.layers.terms.distances import scaled_squares
from pymamodels.layers.terms.levels import Balances
from pymamodels.layers.terms.settings import WITHOUT_END, Terms, lists_terms, read_terms
from pymamodels.layers.values import assign, settable, values_of
from pymamodels.solver.evaluation import value_of
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named

# As a share of the input ranges. Where cycling pays, rest is a saddle that a solver would stay on.
_STARTING_WAVE = 0.01
# The anchor's pull on the states only has to pick one level for an integrating state.
_STATE_ANCHOR = 0.01
_LEVEL_WEIGHT = 1e-6  # Enough to pick one of many equal orbits, and too little to cost anything.


class Ring(ModifiedChain):
    """The periodic trajectory planner: Mirasierra (2020), equation 11.

    It chooses `input[phase, name]` and `initial_state[name]` so that the last stage ends where
    the first one starts. Its `economics` is the mean rate of cost over the period.

    Its mutable parameters are those of every layer, `disturbance[phase, name]`, and the modifiers
    `<kind>_shift[phase, name]` and `<kind>_slope[phase, name, by]`. The kinds are `state`,
    `output`, `limit` and `cost`; `by` is a state at the phase's start or an input. `anchor_weight`
    is 0; above that it pulls the orbit toward `anchor_input` and `anchor_state`.
    `anchor_move_weight` does the same for the moves between phases. `smoothing` is 0 too, and is
    the cost of the inputs' second differences, in units of the process's scales.

    A level may leave the orbit's height open, so `level_weight` draws it to `anchor_state`, which
    also gives each conserved quantity. Totals and clocks do not repeat, and their starts are fixed.
    `filling[state]` and `draining[state]` are what a level gains or loses in a period if the inputs
    cannot balance it, as when one is in manual.

    Args:
        model: The process at its sample time.
        period: T, in samples.
        disturbances: Prices and measured disturbances by name: a value for each phase, or one.
        slopes: False leaves the slopes out, which is faster for a model with many states.
        name: The block's name while it stands alone.
        terms: Those of `Terms`, without the terminal ones. Moves count around the period's end too,
            and by default cost nothing.
    """

    @lists_terms(WITHOUT_END)
    def __init__(
        self,
        model: SampledModel,
        period: int,
        *,
        disturbances: Mapping[str, float | Sequence[float]] | None = None,
        slopes: bool = True,
        name: str = "ring",
        **terms: Unpack[Terms],
    ) -> None:
        super().__init__(model, check_length(model, "period", period), slopes, name)
        self.process.require_economics("a periodic plan")
        self.period, self.ends = period, []
        self._set_disturbances(disturbances)
        imbalance = self._close()
        costs = self.add_terms(read_terms(self.process, terms, WITHOUT_END), move_weight=0.0)
        effort = sum([*costs.moves.values(), *costs.tracking.values()])
        self.set_objective(
            sum(self.cost_at(phase) for phase in range(period)) / period,
            effort / period + costs.limits + imbalance + self._add_anchor(),
        )
        self.initialize()

    @property
    def is_given_its_start(self) -> bool:
        return False

    def set_totals(self, states: Array) -> None:
        """Take the values of the totals and clocks at phase 0 from `states`."""
        for name, value in by_name(self.process.state_names, states).items():
            if name in self.process.running:
                self.initial_state[name].set_value(value)

    def moves(self) -> dict[int, tuple[Named, Named]]:
        inputs = [self.inputs_at(phase) for phase in range(self.period)]
        return {at: (inputs[at - 1], inputs[at]) for at in range(self.period) if self.period > 1}

    def set_time(self, step: float, phase: int = 0) -> None:
        """Tell the schedules of the setpoints which sample it is, and of which phase."""
        self.setpoint_term.set_time(step, lambda node: (node - phase) % self.period - node)

    def initialize(self) -> None:
        """Start at rest, with a slight wave on the inputs."""
        process, model = self.process, self.sampled
        angles = 2 * np.pi * np.arange(self.period)[:, None] / self.period
        wave = np.sin(angles + np.arange(len(process.input_names))) * process.input_ranges
        inputs = values_of(self.previous_input) + _STARTING_WAVE * wave
        assign(self.input, np.clip(inputs, process.input_lower, process.input_upper))
        states = model.linearization_point()
        if model.levels:
            states = model.levels.blend(values_of(self.anchor_state), states)
        states = np.where(model.is_running, values_of(self.initial_state), states)
        assign(self.initial_state, states)
        for stage in self.stages:
            values = model.sample_stage.resting_at(states)
            with suppress(SolveError):
                values = model.advance(states, self.conditions_at(stage.ports)).variables
            stage.load(values.tolist())
        self._initialize_instants()

    def states(self) -> Array:
        """The states at the start of each phase, a row for each."""
        return np.array([values_of(stage.ports.start) for stage in self.stages])

    def orbit(self) -> pd.DataFrame:
        """A row for each phase: its time, inputs, first states, disturbances and mean economics."""
        process = self.process
        costs = [process.economic_value(value_of(self.cost_at(at))) for at in range(self.period)]
        columns = {
            ("time",): np.arange(self.period) * self.sampled.sample_time,
            process.input_names: self.plan(),
            process.state_names: self.states(),
            process.disturbance_names: values_of(self.disturbance),
            (process.economics,): np.array(costs),
        }
        parts = [
            pd.DataFrame(values.reshape(self.period, -1), columns=names)
            for names, values in columns.items()
            if names
        ]
        return pd.concat(parts, axis=1).rename_axis("phase")

    def _set_disturbances(self, given: Any) -> None:
        known = self.process.disturbance_names
        for name, values in self.process.source.mapping("disturbances", given, known).items():
            setting = f"disturbances[{name!r}]"
            series = list(values) if np.ndim(values) else [values] * self.period
            if len(series) != self.period:
                raise InputError(
                    f"{setting}: it has {len(series)} values. Pass {self.period}, one for each "
                    "phase, or a single number."
                )
            for phase, value in enumerate(series):
                self.disturbance[phase, name] = finite(setting, value)

    def _close(self) -> Any:
        """Make the states repeat. Returns the penalty of the levels that cannot."""
        balances, sizes = Balances(self), self.process.magnitudes
        end = balances.less_imbalances(self.stages[-1].end)
        repeating = [name for name in end if name not in self.process.running]
        for name in repeating:
            self.initial_state[name].unfix()
        self.is_periodic = pyo.Constraint(
            repeating, rule=lambda _, name: self.initial_state[name] == end[name]
        )
        for component in (self.initial_state, self.is_periodic):
            self.scaling_factor.update((each, 1 / sizes[name]) for name, each in component.items())
        return balances.imbalance_penalty()

    def _add_anchor(self) -> Any:
        process, scales = self.process, self.sampled.scales
        ranges = by_name(process.input_names, process.input_ranges)
        sizes = by_name(process.state_names, scales.states)
        self.anchor_weight, self.anchor_move_weight = settable(), settable()
        self.anchor_input = settable(range(self.period), ranges, value=process.initial_inputs)
        self.anchor_state = settable(sizes, value=process.initial_states)
        away = {
            (phase, name): (value - self.anchor_input[phase, name]) / ranges[name]
            for (phase, name), value in self.input.items()
        }
        inputs = sum(each**2 for each in away.values()) / self.period
        moves = sum((away[at, name] - away[(at - 1) % self.period, name]) ** 2 for at, name in away)
        start = {name: self.initial_state[name] for name in self.sampled.steered_states}
        states = scaled_squares(start, self.anchor_state, sizes)
        pull = self.anchor_weight * (inputs + _STATE_ANCHOR * states)
        self.smoothing = settable()
        kinks = sum((self._kink(at, name) / ranges[name]) ** 2 for at, name in away)
        uneven = self.anchor_move_weight * moves + self.smoothing * kinks
        return scales.cost * (pull + uneven / self.period + self._place_levels(sizes))

    def _place_levels(self, sizes: Named) -> Any:
        levels = self.sampled.levels
        self.level_weight = settable(value=_LEVEL_WEIGHT)
        distances = levels.distances(self.initial_state, self.anchor_state) if levels else []
        away = [(x / sizes[name]) ** 2 for x, name in zip(distances, levels.names, strict=True)]
        kept, movable = away[: levels.conserved], away[levels.conserved :]
        return LIMIT_WEIGHT * sum(kept) + self.level_weight * sum(movable)

    def _kink(self, phase: int, name: str) -> Any:
        before, now, after = (self.input[(phase + by) % self.period, name] for by in (-1, 0, 1))
        return before - 2 * now + after
