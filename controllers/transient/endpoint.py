"""`EndpointProblem`: the block of the single-layer economic controller."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, count, finite
from pymamodels.errors import InputError
from pymamodels.layers.chain import Chain, check_length
from pymamodels.layers.horizon import free_moves
from pymamodels.layers.layer import MOVE_WEIGHT
from pymamodels.layers.staged import LIMIT_WEIGHT
from pymamodels.layers.terms.distances import add_soft_equality, scaled_squares
from pymamodels.layers.terms.modifiers import add_output_modifiers, along, with_output_modifiers
from pymamodels.layers.terms.settings import Terms, lists_terms
from pymamodels.layers.values import assign, row_of, settable
from pymamodels.modeling.jumps import find_jumps
from pymamodels.modifiers.settled.advice import Guidance
from pymamodels.plant.optimum import best_rest
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named, Ports, SampleStage, Stage

_LEVEL_WEIGHT = 0.4
_UNTIL_REST = 3000  # Collocation leaves about 3/z of a mode after z time constants in one element.


class EndpointProblem(Chain):
    """The best economics at the horizon's end: Oliveira-Silva (2023), problem 4.

    With ū the last input and δ = ū - `previous_input`, the cost gains `cost_modifier` · δ. Each
    limited quantity gains `limit_bias` + `limit_modifier` · δ, and each output `output_bias` +
    `output_modifier` · δ (problem 32). `backoff` keeps a quantity that far inside its limits.

    An integrating level must have stopped by the end, and is drawn to `level_aim[state]`.
    `drift_modifier[state, input]` corrects its balance.

    `stage[step]` covers the control horizon. Beyond it the inputs are constant, so the blocks
    `tail[step]` take ever longer `strides`. Each has the index of the last sample that it covers.

    Args:
        model: The model at its sample time.
        horizon: The prediction horizon in samples, n_pred.
        control_horizon: The number of free moves, n_u.
        stride_growth: How much longer each stride is than the last. 1 gives a stage per sample,
            as a discrete-time model always has.
        path_limits: Whether the limits hold at the end of every stage, and not only of the last.
            Those on a level, and those that jump with an input or a disturbance, always do.
            With None, a controller adds those of a limit once a plan would break it on the way.
        ends_at_rest: Whether a continuous model's last stride lasts until it has settled. A plan
            can profit from what transient is left, by moves that it then puts off for ever.
        guided: Follows a learner's `Advice` as `Target` does, in place of the paper's modifiers.
        terms: Those of `Terms`. `move_penalty` is β, and setpoints count at the horizon's end.
    """

    @lists_terms()
    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        control_horizon: int = 3,
        *,
        stride_growth: float = 1.6,
        path_limits: bool | None = False,
        ends_at_rest: bool = False,
        guided: bool = False,
        **terms: Unpack[Terms],
    ) -> None:
        free_moves(count("control_horizon", control_horizon), horizon)
        if finite("stride_growth", stride_growth) < 1:
            raise InputError(f"stride_growth: {stride_growth!r} is below 1. Pass 1 or more.")
        # `add_settings` needs it before this is a block.
        object.__setattr__(self, "_is_guided", guided)
        super().__init__(model, control_horizon, name="endpoint_problem")
        process = self.process
        self.guidance = Guidance(self, self.inputs_at(control_horizon)) if guided else None
        process.require_economics("economic control")
        self.horizon = horizon
        growth = 1.0 if process.kind == "discrete" else stride_growth
        if growth == 1:
            check_length(model, "horizon", horizon)
        # A stride shifts a delay's line once, which is right only when the last move has filled it.
        lines, left = process.equations.lines, horizon - control_horizon
        lengths = (len(lines[name].registers) for name in process.input_names if name in lines)
        filling = min(max(lengths, default=0), max(left - 1, 0))
        self.strides = [1] * filling + _strides(left - filling, growth)
        check_length(model, "horizon", control_horizon + len(self.strides))
        self._settles = ends_at_rest and process.kind == "continuous" and _can_rest(model)
        self._watches_path = path_limits is not False
        self._add_tail(self._settles)
        jumps = find_jumps(process.equations)
        jumping = jumps.with_inputs | jumps.with_disturbances
        holds_all = path_limits or (path_limits is None and process.kind != "continuous")
        self._on_path = process.limits if holds_all else jumping | _on_levels(model)
        # At this weight the inputs approach an optimum about as fast as the process follows.
        pace = (model.scales.settling_samples - model.scales.late_samples) / 4
        # A trust region sets the pace by itself.
        self._move_share = MOVE_WEIGHT / pace if guided else 1.0
        costs = self.add_terms(terms, self._move_share * pace, tracked=self.ends)
        moves = sum(costs.moves.values()) + (self.guidance.penalty() if self.guidance else 0)
        self.set_objective(
            self.stages[-1].points[-1].build(process.equations.cost)
            + sum(self.cost_modifier[name] * change for name, change in self._change(-1).items())
            + sum(costs.terminal.values()),
            moves + sum(costs.tracking.values()) + costs.limits + self._add_levels(),
        )

    def add_settings(self) -> None:
        process = self.process
        inputs, outputs, limits = process.input_names, process.output_names, list(process.limits)
        if self._is_guided:
            add_output_modifiers(self, curved=True)
        self.cost_modifier = settable(inputs)
        self.output_bias, self.output_modifier = settable(outputs), settable(outputs, inputs)
        self.limit_bias, self.limit_modifier = settable(limits), settable(limits, inputs)
        self.backoff = settable(limits)
        if self.sampled.levels:
            self.drift_modifier = settable(process.state_names, inputs)

    def set_drift_modifiers(self, slopes: Array) -> None:
        """Take the slopes of the state offsets. Only a process with levels has them."""
        if self.sampled.levels:
            assign(self.drift_modifier, slopes)

    def ports(self, step: int, start: Named) -> Ports:
        return self._with_modifiers(super().ports(step, start), step)

    def set_start(self, states: Array, previous_inputs: Array, forecast: Array) -> None:
        """Start from `states`. `forecast` has a row of disturbances for each sample."""
        super().set_start(states, previous_inputs, forecast[: self.control_horizon])
        assign(self.tail_disturbance, forecast[list(self.tail)])

    def shift(self) -> None:
        """The stages differ in length, and the plan keeps its shape from sample to sample."""

    def samples_to(self, node: int) -> tuple[int, int]:
        parent = self.parents[node]
        return 0 if parent is None else parent + 1, node + 1

    def limits_at(self, node: int) -> Iterable[str]:
        return [name for name in self.process.limits if node in self.ends or name in self._on_path]

    def nodes_on_the_way(self) -> Iterable[int]:
        nodes = list(self.stage_at) if self._watches_path else []
        return nodes[:-1] if self._settles and self.strides else nodes

    def limit_modifier_at(self, node: int, name: str) -> Any:
        return self.limit_bias[name] + along(self.limit_modifier, name, self._change(node))

    def limit_margin(self, name: str, stage: Stage | None) -> Any:
        if self.guidance is None:
            return self.backoff[name]
        return self.guidance.margin(name) if stage is self.stages[-1] else 0

    def _change(self, step: int) -> dict[str, Any]:
        inputs = self.inputs_at(step if step >= 0 else self.control_horizon)
        return {name: value - self.previous_input[name] for name, value in inputs.items()}

    def _with_modifiers(self, ports: Ports, step: int) -> Ports:
        if self._is_guided:
            return with_output_modifiers(self, ports)
        on_states, change = dict(ports.state_offsets), self._change(step)
        offsets = {
            name: offset + (self.output_bias[name] + along(self.output_modifier, name, change))
            for name, offset in ports.output_offsets.items()
        }
        for name, gains in zip(on_states, self.sampled.feedback, strict=True):
            if gains.any():
                on_states[name] += along(self.drift_modifier, name, change)
        return replace(ports, state_offsets=on_states, output_offsets=offsets)

    def _add_levels(self) -> Any:
        model, last = self.sampled, self.stages[-1]
        levels, sizes = model.levels, self.signal_sizes()
        if not (names := levels.movable):
            return 0
        best = best_rest(model)
        self.level_aim = settable(last.end, value=best.states)
        start, end = self.samples_to(self.ends[0])
        rises = {n: (last.end[n] - last.ports.start[n]) / (sizes[n] * (end - start)) for n in names}
        imbalance = add_soft_equality(self, rises, "has_stopped", "filling", "draining")
        # Against the default cost of the moves, this returns a level at about the process's pace.
        speeds = np.abs(best.derivative("drifts", "inputs")) @ self.process.input_ranges
        fastest = max(speed / sizes[n] for n, speed in zip(levels.drifting, speeds, strict=True))
        away = scaled_squares({name: last.end[name] for name in names}, self.level_aim, sizes)
        return model.scales.cost * (
            _LEVEL_WEIGHT / fastest**2 * self._move_share * away
            + LIMIT_WEIGHT * self.cost_growth * imbalance
        )

    def _add_tail(self, ends_at_rest: bool) -> None:
        process, model = self.process, self.sampled
        steps = (self.control_horizon - 1 + np.cumsum(self.strides, dtype=int)).tolist()
        names = process.disturbance_names
        self.tail_disturbance = settable(steps, names, value=process.initial_disturbances)
        self.tail = pyo.Block(steps)
        self.parents |= {
            step: step - stride for step, stride in zip(steps, self.strides, strict=True)
        }
        self.ends = self.leaves = [self.horizon - 1]
        for step, stride in zip(steps, self.strides, strict=True):
            disturbances = row_of(self.tail_disturbance, step, names)
            ports = self.ports_for(self.inputs_at(self.horizon), disturbances, self.stages[-1].end)
            ports = self._with_modifiers(ports, self.horizon)
            if ends_at_rest and step == steps[-1]:
                stride = _UNTIL_REST * self.horizon
            own = process.equations.rates
            offsets = {n: x * (stride if n in own else 1) for n, x in ports.state_offsets.items()}
            duration = stride * model.sample_time
            ports = replace(ports, state_offsets=offsets, sample_time=duration)
            self.add_stage(
                SampleStage(self.tail[step], process, ports, duration, model.collocation)
            )


def _can_rest(model: SampledModel) -> bool:
    """Whether a stride without end is harmless: no level drifts, and nothing reads a total."""
    return not model.levels.drifting and not model.reads_totals


def _on_levels(model: SampledModel) -> set[str]:
    """The limited quantities that read a level."""
    process = model.process
    if not model.levels.movable:
        return set()
    slopes = model.observe(*model.working_point()).derivative("limited", "start")
    by_levels = slopes[:, [process.state_names.index(name) for name in model.levels.movable]]
    return {name for name, row in zip(process.limits, by_levels, strict=True) if row.any()}


def _strides(samples: int, growth: float) -> list[int]:
    """Whole strides that grow by about `growth` and add up to `samples`."""
    strides: list[int] = []
    length = growth
    while (left := samples - sum(strides)) > 0:
        strides.append(min(round(length), left))
        length *= growth
    return sorted(strides)
