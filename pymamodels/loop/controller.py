"""`Controller`: what every controller does around its own decision."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymamodels.checks import (
    Array,
    PerName,
    by_name,
    check_names,
    listing,
    number,
)
from pymamodels.errors import InputError, SolveError
from pymamodels.estimation.default import filter_from
from pymamodels.estimation.estimator import Estimate, Estimator, Reading
from pymamodels.estimation.observers import AdaptiveObserver
from pymamodels.layers.diagnosis import describe_excess
from pymamodels.layers.horizon import Horizon
from pymamodels.loop.barrier import Barrier
from pymamodels.loop.reserve import (
    add_reserve,
    has_reserve,
    needs_reserve,
    place_reserve,
    restore_reserve,
)
from pymamodels.loop.watching import Watching
from pymamodels.moves import Decision, FailurePolicy, Move
from pymamodels.schedules import Schedule, Schedules
from pymamodels.solver import BlockSolver
from pymamodels.stages.modes import slowest_pole
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel
from pymamodels.storage.saved import Saved
from pymamodels.storage.starts import note_starts
from pymamodels.supervision.readings import ReadingChecks
from pymamodels.supervision.supervisor import Supervisor

USUAL_CHECKS = ReadingChecks()
_ELSEWHERE = 0.03  # Of the states' scales: a target that has moved so far is tested for stability.


class Controller(Watching):
    """The base of controllers: read, estimate, decide, and guard the move.

    A subclass implements `decide`, solves its layers through `solve`, and names the attributes
    that change during a run in `remembered`.

    Args:
        model: The controller's own model at its sample time.
        estimator: The state estimator, or None for a controller that needs none.
        move_limits: The largest change of each input in one sample.
        forecast: Schedules of measured disturbances and prices that are known ahead.
        failure_policy: What to do when a solve fails.
        barrier: Where IPOPT's barrier parameter stays in layers with a horizon, as a cost in
            the units of the economics. Each step then needs few iterations, and stays a little
            inside the active limits. "auto" derives it from the model's scales, where that saves
            time, and drops it at rest. None solves each step to the end, as other solvers do.
        checks: How readings and actuators are checked. None believes them all.

    Attributes:
        estimate: The latest estimate, or None before the first step.
        inputs: The latest move.
        time_limit: Seconds for all solves of one step, or None.
        supervisor: It knows which readings are set aside, and which inputs are at fault.
        is_advisory: Set it if nobody has to follow the moves.
    """

    remembered: tuple[str, ...] = (
        "steps_taken",
        "model",
        "inputs",
        "disturbances",
        "estimator",
        "estimate",
        "supervisor",
        "_spare_plan",
        "_tested_states",
        "_foreseen",
        "_with_reserve",
    )

    def __init__(
        self,
        model: SampledModel,
        *,
        estimator: Estimator | None = None,
        move_limits: PerName | None = None,
        forecast: Mapping[str, Schedule] | None = None,
        failure_policy: FailurePolicy | None = None,
        barrier: Barrier = "auto",
        checks: ReadingChecks | None = USUAL_CHECKS,
    ) -> None:
        super().__init__(model, barrier, failure_policy)
        self.sample_time, process = model.sample_time, model.process
        self.supervisor = Supervisor(model, checks, self.reads_settled_points)
        self.is_advisory = False
        names = process.input_names
        limits = process.source.per_name("move_limits", move_limits, names, np.inf)
        self._built_move_limits = by_name(names, limits)
        self._known_ahead = self._schedules(forecast)
        self._told_now = self._schedules(None)
        self.estimator = None if estimator is None else estimator.attach(model)
        self.estimate: Estimate | None = None
        self.steps_taken = 0
        self.inputs = process.initial_inputs
        self.disturbances = process.initial_disturbances
        self._spare_plan: Array = np.empty((0, len(self.inputs)))
        self._tested_states: Array | None = None
        self._foreseen: tuple[int, Any, Any] = -2, 0.0, 0.0

    def step(
        self,
        measurements: Mapping[str, float],
        forecast: Mapping[str, Schedule] | None = None,
        manual: Collection[Any] = (),
    ) -> Move:
        """Take one sample's measurements, and return the move for the coming sample.

        Args:
            measurements: Every output by name, with NaN or None for a missing reading. It may also
                hold measured disturbances, and the inputs that were really applied up to now.
            forecast: Coming disturbances and prices by name, with time counted from now.
            manual: The inputs that stay at their reported values in this step and its plan.
        """
        if any(solver.has_lost_preparation for solver in self._planners):
            self.prepare()
        is_prepared = any(solver.is_prepared for solver in self._planners)
        self._start_clock()
        self._start_guard()
        self._speak_for_parts()
        self._note_starts()
        self._told_now = self._schedules(forecast)
        manual = self._manual(manual)
        reading, supervisor = self._read(measurements), self.supervisor
        reported = by_name(self.process.input_names, reading.inputs)
        faulty = supervisor.faulty_inputs(reading, {*manual, *self.held}, self.is_advisory)
        self._in_manual = {name: reported[name] for name in (*manual, *faulty)}
        self._start_step(self._setpoint_step(), is_prepared)
        self.inputs, self.disturbances = reading.inputs, reading.disturbances
        try:
            decision = self._estimate_and_decide(reading)
        except SolveError as error:
            decision = self._fall_back(str(error))
        decision = supervisor.review(reading, self.estimate, decision, self._restraint())
        decision = self._with_violations(reading, self._guarded(decision))
        self.steps_taken += 1
        self.inputs = supervisor.moves(decision.plan[0], self._nudged)
        inputs = by_name(self.process.input_names, self.inputs)
        move = Move(inputs, decision.status, decision.message, decision.details)
        self._note_step(reading, move)
        return move

    def prepare(self) -> None:
        """Between samples: solve ahead at the predicted state, so that the next `step` need only
        correct that solution. It changes nothing else, and with an external solver does nothing.
        """
        for part in self._parts()[1:]:
            if isinstance(part, Controller):
                part.prepare()
        planners = [each for each in self._planners if each.block.is_given_its_start]
        if self.estimate is None or not planners:
            return
        for layer in self._own_layers():
            layer.own_variables.check()
        with suppress(SolveError):
            states = self._predicted_states(self.estimate)
            for solver in planners:
                solver.prepare(partial(solver.block.look_ahead, states), self.time_limit)

    @property
    def was_corrected(self) -> bool:
        """Whether the latest step got its plan by correcting a prepared solution."""
        parts = [part for part in self._parts() if isinstance(part, Controller)]
        outcomes = (solver.outcome for part in parts for solver in part._planners)
        return any(outcome is not None and outcome.is_corrected for outcome in outcomes)

    def decide(self, reading: Reading) -> Decision:
        """Plan from `self.estimate`. A `SolveError` makes the controller fall back."""
        raise NotImplementedError

    def solve(self, solver: BlockSolver) -> None:
        """Solve a layer, or raise `SolveError`. A plan that needs a reserve gets one for good."""
        layer = solver.block
        if isinstance(layer, Horizon) and not has_reserve(layer):
            super().solve(solver)
            if not needs_reserve(layer):
                return
            add_reserve(layer)
        if isinstance(layer, Horizon):
            place_reserve(layer)
        super().solve(solver)

    def forecast(self, steps: int) -> Array:
        """The measured disturbances, with a row for each of the coming `steps` samples."""
        rows = [self.disturbances]
        for ahead in range(1, steps if self._told_now or self._known_ahead else 1):
            rows.append(self._expected(ahead, rows[-1]))
        return np.array(rows * (steps // len(rows)))

    def heads_for(self, states: Array, conditions: Conditions) -> None:
        """Say where the plant is going. If it is unstable there, the default observer, which runs
        the model open loop, gives way to a Kalman filter.
        """
        if not (isinstance(self.estimator, AdaptiveObserver) and self.estimator.is_default):
            return
        tested, sizes = self._tested_states, self.model.scales.states
        if tested is None or (np.abs(states - tested) > _ELSEWHERE * sizes).any():
            self._tested_states = states
            with suppress(SolveError):
                if slowest_pole(self.model, states, conditions) > 1:
                    self.estimator = filter_from(self.estimate, self.model)

    def upgrade_state(self, saved: Saved) -> None:
        """A default estimator goes on as the kind that it had become. What a program has held or
        limited before it loads stays, unless the run had changed the same limit.
        """
        for name in saved.pop("with_reserve", []):
            restore_reserve(getattr(self, name), saved[name])
        saved.values.setdefault("changed_move_limits", {})
        if not self.steps_taken:
            saved["changed_move_limits"] = self.changed_move_limits | saved["changed_move_limits"]
            saved["held"] = self.held or saved.values.get("held", {})
            saved["changed_limits"] = self._merged_limits(saved.values.get("changed_limits", {}))
        was, live = saved.values.get("estimator"), self.estimator
        if was and live and live.is_default and was.tag != type(live).__name__:
            if was.tag == "ExtendedKalmanFilter":
                saved.rebuilt["estimator"] = filter_from(None, self.model)
            elif was.tag == "AdaptiveObserver":
                saved.rebuilt["estimator"] = AdaptiveObserver().attach(self.model)
                saved.rebuilt["estimator"].is_default = True

    @property
    def _with_reserve(self) -> list[str]:
        """The blocks whose rows for a reserve must be there before their values are loaded."""
        members = vars(self).items()
        return [name for name, each in members if isinstance(each, Horizon) and has_reserve(each)]

    @_with_reserve.setter
    def _with_reserve(self, _: list[str]) -> None:
        """It follows from the blocks. A subclass's `upgrade_state` may leave it in the file."""

    def _restraint(self) -> str:
        """Why the watchdog may not send the plant back; empty if it may."""
        if (watchdog := self.supervisor.watchdog) is None:
            return ""
        if self.is_advisory:
            return "the moves are only advice"
        if self._has_another_aim():
            return "the objective holds a cost of yours"
        steps = max(getattr(layer, "horizon", 1) for layer in self._own_layers())
        if np.ptp(self.forecast(steps), axis=0).any() or watchdog.layer.setpoint_term.varies:
            return "the plan follows a forecast"
        return ""

    def _specification_due(self, is_stopped: bool) -> dict[str, tuple[float, float]]:
        """The limits that the plant must meet now, if the latest move was the last of a batch.
        `is_stopped` says that a run ends here by its stop condition.
        """
        return {}

    def _predicted_states(self, estimate: Estimate) -> Array:
        """The next estimate. A plant that is not the model repeats most of its last surprises."""
        conditions = estimate.conditions(self.inputs, self.disturbances)
        states = self.model.foresee(estimate.states, conditions).states
        step, expected, surprise = self._foreseen
        if step == self.steps_taken - 1:
            surprise = (surprise + estimate.states - expected) / 2
        self._foreseen = self.steps_taken, states, surprise
        return np.asarray(states + surprise)

    def _manual(self, given: Collection[Any]) -> list[str]:
        names = self.process.input_names
        listed = self.process.source.named("manual", [given] if isinstance(given, str) else given)
        if listed is not None and not isinstance(listed, Collection):
            raise InputError(f"manual: got {given!r}. Pass a list of inputs.")
        check_names("manual", chosen := list(listed or ()), names)
        limits = zip(names, self.move_limits.tolist(), strict=True)
        return chosen + [name for name, limit in limits if not limit]

    def _note_starts(self) -> None:
        # The base's own state starts from the model alone, or from what `operate` has found.
        note_starts(self, Controller.remembered, is_fresh=self.steps_taken == 0)

    def _expected(self, ahead: int, others: Array) -> Array:
        return self._told_now.at(ahead, self._known_ahead.at(self.steps_taken + ahead, others))

    def _schedules(self, forecast: Mapping[str, Schedule] | None) -> Schedules:
        names = self.process.disturbance_names
        return self.process.source.schedules("forecast", forecast, names, self.sample_time)

    def _read(self, measurements: Mapping[str, float]) -> Reading:
        process = self.process
        known = (*process.output_names, *process.disturbance_names, *process.input_names)
        given = process.source.mapping("measurements", measurements, known)
        if absent := [name for name in process.output_names if name not in given]:
            raise InputError(
                f"measurements: there is none for {listing(absent)}. Pass every output, with "
                "NaN for a missing reading."
            )

        def read(names: tuple[str, ...]) -> Array:
            raw = (given.get(name) for name in names)
            raw = (np.nan if each is None or each is pd.NA else each for each in raw)
            pairs = zip(names, raw, strict=True)
            values = np.array([number(f"measurements[{n!r}]", value) for n, value in pairs])
            return np.where(np.isfinite(values), values, np.nan)

        outputs, *drivers = map(
            read, (process.output_names, process.input_names, process.disturbance_names)
        )
        inputs, disturbances = self.supervisor.drivers(*drivers)
        expected = self._expected(0, self.disturbances)
        disturbances = np.where(np.isnan(disturbances), expected, disturbances)
        reading = Reading(
            step=self.steps_taken,
            outputs=outputs,
            inputs=np.where(np.isnan(inputs), self.inputs, inputs),
            past_disturbances=self.disturbances if self.steps_taken else disturbances,
            disturbances=disturbances,
            time_limit=self.time_limit,
        )
        self.supervisor.as_read = by_name(process.output_names, outputs)
        return self._screen(reading)

    def _screen(self, reading: Reading) -> Reading:
        return self.supervisor.screen(reading, self.estimate)

    def _estimate_and_decide(self, reading: Reading) -> Decision:
        if self.estimator is not None:
            self.estimate = self.estimator.update(reading)
        decision = self.decide(reading)
        if not np.isfinite(decision.plan).all():
            raise SolveError("The plan holds a value that is not a number.")
        self._spare_plan = decision.plan[1:][: self.failure_policy.shifted_steps]
        if self._last_solver is not None and not decision.message:
            decision = replace(decision, message=describe_excess(self._last_solver.block))
        if self._retries:
            status = "retried" if decision.status == "ok" else decision.status
            message = " ".join([decision.message, *self._retries]).strip()
            return replace(decision, status=status, message=message)
        return decision

    def _fall_back(self, reason: str) -> Decision:
        self._has_fallen_back, self._admitted = True, None
        spare, self._spare_plan = self._spare_plan, self._spare_plan[1:]
        if len(spare):
            return Decision(spare, "shifted", reason)
        return Decision(self.inputs[None], "held", reason)
