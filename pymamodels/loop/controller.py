"""`Controller`: what every controller does around its own decision."""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pymamodels.checks import (
    Array,
    PerName,
    by_name,
    check_mapping,
    instance,
    listing,
    number,
    per_name,
)
from pymamodels.errors import InputError, SolveError
from pymamodels.estimation.estimator import Estimate, Estimator, Reading
from pymamodels.layers.diagnosis import describe_excess, describe_failure
from pymamodels.layers.layer import Layer, move_off_zero
from pymamodels.loop.layered import Layered
from pymamodels.loop.moves import Decision, FailurePolicy, Move
from pymamodels.loop.schedules import Schedule, Schedules
from pymamodels.solver import BlockSolver
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.square import is_undefined
from pymamodels.storage.starts import note_starts


class Controller(Layered):
    """The base of controllers: read, estimate, decide, and guard the move.

    A subclass implements `decide`, solves its layers through `solve`, and names the attributes
    that change during a run in `remembered`.

    Args:
        model: The controller's own model at its sample time.
        estimator: The state estimator, or None for a controller that needs none.
        move_limits: The largest change of each input in one sample.
        forecast: Schedules of measured disturbances and prices that are known ahead.
        failure_policy: What to do when a solve fails.
        barrier: Keeps IPOPT's barrier parameter at this cost, in the units of the economics, in
            the layers that have a horizon. Each step then needs few iterations, and stays a little
            inside the active limits. None solves each step to the end, as other solvers do.

    Attributes:
        estimate: The latest estimate, or None before the first step.
        inputs: The latest move.
        time_limit: Seconds for all solves of one step, or None.
    """

    remembered: tuple[str, ...] = (
        "steps_taken",
        "model",
        "inputs",
        "disturbances",
        "estimator",
        "estimate",
        "_spare_plan",
    )

    def __init__(
        self,
        model: SampledModel,
        *,
        estimator: Estimator | None = None,
        move_limits: PerName | None = None,
        forecast: Mapping[str, Schedule] | None = None,
        failure_policy: FailurePolicy | None = None,
        barrier: float | None = None,
    ) -> None:
        super().__init__(model, barrier)
        self.sample_time, process = model.sample_time, model.process
        self.failure_policy = FailurePolicy() if failure_policy is None else failure_policy
        instance("failure_policy", self.failure_policy, FailurePolicy, "FailurePolicy(...)")
        self.time_limit = self.failure_policy.time_limit
        move_limits = process.source.named("move_limits", move_limits)
        self.move_limits = per_name("move_limits", move_limits, process.input_names, np.inf)
        self._known_ahead = self._schedules(forecast)
        self._told_now = self._schedules(None)
        self.estimator = None if estimator is None else estimator.attach(model)
        self.estimate: Estimate | None = None
        self.steps_taken = 0
        self.inputs = process.initial_inputs
        self.disturbances = process.initial_disturbances
        self._spare_plan: Array = np.empty((0, len(self.inputs)))
        self._step_started = time.perf_counter()
        self._retries: list[str] = []
        self._last_solved: Layer | None = None

    def step(
        self, measurements: Mapping[str, float], forecast: Mapping[str, Schedule] | None = None
    ) -> Move:
        """Take one sample's measurements, and return the move for the coming sample.

        Args:
            measurements: Every output by name, with NaN or None for a missing reading. It may also
                hold measured disturbances, and the inputs that were really applied up to now.
            forecast: Coming disturbances and prices by name, with time counted from now.
        """
        self._step_started, self._retries = time.perf_counter(), []
        self._last_solved = None
        self._note_starts()
        self._told_now = self._schedules(forecast)
        reading = self._read(measurements)
        self._start_step(self.steps_taken)
        self.inputs, self.disturbances = reading.inputs, reading.disturbances
        try:
            decision = self._estimate_and_decide(reading)
        except SolveError as error:
            decision = self._fall_back(str(error))
        self.steps_taken += 1
        self.inputs = self._guard(decision.plan[0])
        inputs = by_name(self.process.input_names, self.inputs)
        return Move(inputs, decision.status, decision.message, decision.details)

    def decide(self, reading: Reading) -> Decision:
        """Plan from `self.estimate`. A `SolveError` makes the controller fall back."""
        raise NotImplementedError

    def solve(self, solver: BlockSolver) -> None:
        """Solve a layer warm and then cold, or raise `SolveError`."""
        self._start_solve(solver)
        self._solve_with_retries(solver)
        solver.block.limit_term.insist_on_ranks(lambda: self._solve_with_retries(solver))

    def _solve_with_retries(self, solver: BlockSolver) -> None:
        layer = solver.block
        was_warm, layer.is_warm = layer.is_warm, False
        if not was_warm:
            layer.initialize()
        outcome = solver.solve(warm=was_warm, time_limit=self._seconds_left(layer.name))
        if not outcome.ok and was_warm and self.failure_policy.retry_cold:
            reason = describe_failure(layer, outcome)
            self._retries.append(f"{layer.name} needed a cold start after: {reason}")
            layer.initialize()
            outcome = solver.solve(warm=False, time_limit=self._seconds_left(layer.name))
        if is_undefined(outcome) and (self.failure_policy.retry_cold or not was_warm):
            move_off_zero(layer)
            outcome = solver.solve(warm=False, time_limit=self._seconds_left(layer.name))
        if not outcome.ok:
            reason = describe_failure(layer, outcome)
            raise SolveError(f"{layer.name} could not be solved: {reason}")
        layer.is_warm = True
        self._last_solved = layer

    def forecast(self, steps: int) -> Array:
        """The measured disturbances, with a row for each of the coming `steps` samples."""
        rows = [self.disturbances]
        for ahead in range(1, steps if self._told_now or self._known_ahead else 1):
            rows.append(self._expected(ahead, rows[-1]))
        return np.array(rows * (steps // len(rows)))

    def _note_starts(self) -> None:
        # The base's own state starts from the model alone, or from what `operate` has found.
        note_starts(self, Controller.remembered, is_fresh=self.steps_taken == 0)

    def _expected(self, ahead: int, others: Array) -> Array:
        return self._told_now.at(ahead, self._known_ahead.at(self.steps_taken + ahead, others))

    def _schedules(self, forecast: Mapping[str, Schedule] | None) -> Schedules:
        forecast = self.process.source.named("forecast", forecast)
        return Schedules("forecast", forecast, self.process.disturbance_names, self.sample_time)

    def _read(self, measurements: Mapping[str, float]) -> Reading:
        process = self.process
        known = (*process.output_names, *process.disturbance_names, *process.input_names)
        given = check_mapping(
            "measurements", process.source.named("measurements", measurements, known), known
        )
        if absent := [name for name in process.output_names if name not in given]:
            raise InputError(
                f"measurements: there is none for {listing(absent)}. Pass every output, with "
                "NaN for a missing reading."
            )

        def read(names: tuple[str, ...], otherwise: Array | float) -> Array:
            raw = (given.get(name) for name in names)
            raw = (np.nan if each is None or each is pd.NA else each for each in raw)
            pairs = zip(names, raw, strict=True)
            values = np.array([number(f"measurements[{n!r}]", value) for n, value in pairs])
            return np.where(np.isfinite(values), values, otherwise)

        disturbances = read(process.disturbance_names, self._expected(0, self.disturbances))
        return Reading(
            step=self.steps_taken,
            outputs=read(process.output_names, np.nan),
            inputs=read(process.input_names, self.inputs),
            past_disturbances=self.disturbances if self.steps_taken else disturbances,
            disturbances=disturbances,
            time_limit=self.time_limit,
        )

    def _estimate_and_decide(self, reading: Reading) -> Decision:
        if self.estimator is not None:
            self.estimate = self.estimator.update(reading)
        decision = self.decide(reading)
        if not np.isfinite(decision.plan).all():
            raise SolveError("The plan holds a value that is not a number.")
        self._spare_plan = decision.plan[1:][: self.failure_policy.shifted_steps]
        if self._last_solved is not None and not decision.message:
            decision = replace(decision, message=describe_excess(self._last_solved))
        if self._retries:
            status = "retried" if decision.status == "ok" else decision.status
            message = " ".join([decision.message, *self._retries]).strip()
            return replace(decision, status=status, message=message)
        return decision

    def _seconds_left(self, name: str) -> float | None:
        if self.time_limit is None:
            return None
        left = self.time_limit - (time.perf_counter() - self._step_started)
        if left <= 0:
            raise SolveError(f"{name} was not solved within the time limit, {self.time_limit:g} s.")
        return left

    def _fall_back(self, reason: str) -> Decision:
        spare, self._spare_plan = self._spare_plan, self._spare_plan[1:]
        if len(spare):
            return Decision(spare, "shifted", reason)
        return Decision(self.inputs[None], "held", reason)

    def _guard(self, inputs: Array) -> Array:
        """Solvers relax bounds slightly, and an old plan knows nothing of the present inputs."""
        reachable = np.clip(inputs, self.inputs - self.move_limits, self.inputs + self.move_limits)
        return np.clip(reachable, self.input_lower, self.input_upper)
