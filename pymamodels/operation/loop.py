"""`operate`: a controller and a real plant in closed loop, over OPC UA."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from threading import Event

import numpy as np

from pymamodels.checks import Array, by_name, count, instance, listing
from pymamodels.errors import InputError
from pymamodels.loop.controller import Controller
from pymamodels.loop.recorder import Row
from pymamodels.moves import FALLBACKS
from pymamodels.operation.clocks import Clock, real_period
from pymamodels.operation.connection import Connection
from pymamodels.operation.delivery import Delivery
from pymamodels.operation.failures import Offline
from pymamodels.operation.guard import Guard
from pymamodels.operation.journal import Journal, Step
from pymamodels.operation.limits import planning_within
from pymamodels.operation.settings import Settings, read_settings
from pymamodels.operation.tags import Snapshot, Tags, check_tags
from pymamodels.operation.turn import Turn
from pymamodels.stopping import interruptible, pause
from pymamodels.storage.files import FilePath, ending_with, sole_use
from pymamodels.watching.feed import Feed

_logger = logging.getLogger(__name__)
_SAME_INPUT = 1e-3  # Of its range. A control system may round a setpoint.
_MOST_BLIND_STEPS = 50
_MOST_MISSED_SAMPLES = 1_000_000
_NO_HEARTBEAT = (
    "Without a heartbeat, a controller on another computer cannot be seen, nor can it see this "
    "one. Set heartbeat under [handshake]."
)


def operate(
    controller: Controller,
    connection: FilePath,
    folder: FilePath,
    *,
    write: bool = False,
    steps: int | None = None,
    on_step: Callable[[Row], None] | None = None,
    stop: Event | None = None,
) -> None:
    """Run a controller against an OPC UA server. `load_run(folder)` gives the rows so far.

    Args:
        controller: Any controller.
        connection: The TOML file with the server, the login and the tags.
        folder: For the history and the checkpoint. A run that is already there is resumed.
        write: Whether to write the inputs and the heartbeat. Otherwise nothing at all is written.
            While another controller is writing, this one stands by.
        steps: End when the history has this many samples. None runs until it is stopped.
        on_step: Called with the row of each sample that was read.
        stop: Setting it ends the run after the present sample. No move is written once it is set.
    """
    instance("controller", controller, Controller, "a controller, such as OffsetFreeEMPC(...)")
    instance("write", write, bool, "True or False")
    last = math.inf if steps is None else count("steps", steps)
    settings, own_limit = read_settings(connection), controller.time_limit
    check_tags(settings, controller.process)
    stop = stop or Event()
    with Connection(settings, stop) as session, sole_use(Path(folder)):
        operation = _Operation(controller, session, Path(folder), write, stop)
        was_advisory = controller.is_advisory
        try:
            with ending_with(operation.journal.history.close), operation.feed:
                operation.run(last, on_step or (lambda _: None))
        finally:
            controller.time_limit, controller.is_advisory = own_limit, was_advisory
            operation.turn.release()


class _Operation:
    """Each sample: read, step, save the checkpoint, write, and record the row."""

    def __init__(
        self, controller: Controller, session: Connection, folder: Path, write: bool, stop: Event
    ) -> None:
        self.controller, self.write, self.stop = controller, write, stop
        self.session = session
        self.settings = settings = session.settings
        period = _period(settings, controller)
        deadline = min(settings.timing.deadline or period / 2, controller.time_limit or math.inf)
        self.time_limit = deadline if math.isfinite(deadline) else None
        self.guard = Guard(controller, settings.limits)
        self.tags = Tags(session, controller.process, period)
        counted = "sample" in settings.handshake
        self.clock = Clock(period, self.tags.read_counter if counted else None)
        self.journal = Journal(folder, controller, self.clock, settings.endpoint)
        self.turn = Turn(settings, controller.process.input_names, period)
        self.delivery = Delivery(self.tags, self.guard, self.clock, self.turn, stop, write)
        self._ramp: Array | None = None
        self.feed = Feed(folder, period if math.isfinite(deadline) else None)

    def run(self, last: float, on_step: Callable[[Row], None]) -> None:
        journal, clock, history = self.journal, self.clock, self.journal.history
        if not self._open(on_step):
            return
        while history.rows < last and clock.wait(self.stop, self._stand_by):
            clock.sample = max(clock.sample, history.rows)
            if clock.sample - history.rows > _MOST_MISSED_SAMPLES:
                raise InputError(
                    f"{history.path}: {clock.sample - history.rows:,} samples have passed since "
                    "its last row, too many to resume. Start afresh in another folder."
                )
            journal.miss(int(min(clock.sample, last)), "The controller was down, late or offline.")
            if history.rows < last and (row := self._sample()):
                on_step(row)
                self._between_samples()
        self.delivery.leave()

    def _stand_by(self) -> None:
        if self.turn.reason:
            self.delivery.repeat_heartbeat()

    def _between_samples(self) -> None:
        """A plant that waits for each move, as in lockstep, leaves no time to solve ahead."""
        with self._within_limits(self._ramp), interruptible(self.stop):
            self.feed.publish(self.controller)
            if self.time_limit is not None and not self.stop.is_set():
                self.controller.time_limit = min(self.time_limit, self.clock.seconds_left() / 2)
                self.controller.prepare()

    def _within_limits(self, ramp: Array | None = None) -> AbstractContextManager[None]:
        return planning_within(self.controller, self.settings.limits, ramp)

    def _open(self, on_step: Callable[[Row], None]) -> bool:
        journal = self.journal
        is_resumed = journal.resume()
        self.guard.refresh()
        with self._within_limits():  # It refuses limits that the controller cannot work within.
            pass
        if not self._inspect(patiently=is_resumed):
            return False
        if self.write and (free := np.array(self.guard.names)[np.isinf(self.guard.move)]).size:
            _logger.warning("No move limit for %s: set move under [limits.NAME].", listing(free))
        if self.write and "heartbeat" not in self.settings.handshake:
            _logger.warning(_NO_HEARTBEAT)
        if not is_resumed:
            journal.start()
            return True
        _logger.info("Resuming %s after %d rows.", journal.history.path, journal.history.rows)
        if journal.endpoint != self.settings.endpoint:
            _logger.warning("What the controller knows, it learned from %s.", journal.endpoint)
            journal.endpoint = self.settings.endpoint
        if (step := journal.last_step) and step.target is not None:
            self.delivery.recall_heartbeat()
        if step and step.sample == journal.history.rows:
            on_step(journal.finish(step, self.delivery.deliver(step, after_restart=True)))
        elif step:
            self.delivery.repeat_heartbeat()
        return True

    def _inspect(self, patiently: bool) -> bool:
        """Wait for a server that is busy or starting, and on resuming for one that is down."""
        has_waited = False
        while True:
            try:
                self.tags.inspect(self.write)
            except Offline as error:
                if self.stop.is_set():
                    return False
                if not (error.is_busy or (patiently and error.is_unreachable)):
                    advice = f"{self.session.lapses()} {error.advice}".strip()
                    raise Offline(f"cannot connect to {error}. {advice}") from None
                if not has_waited:
                    _logger.warning("Waiting for %s", error)
                if pause(self.stop, self.clock.retry_seconds):
                    return False
                has_waited = True
            else:
                return True

    def _sample(self) -> Row | None:
        if (snapshot := self._read()) is None:
            return None
        self.guard.refresh()
        may_write = self.delivery.may_write(snapshot, is_new_sample=True)
        ramp = self._planned_ramp(snapshot) if may_write else None
        # After an interrupt, the checkpoint still has the controller as it was.
        with self._within_limits(ramp), interruptible(self.stop):
            self._catch_up(snapshot)
            step = self._decide(snapshot, may_write)
        self._ramp = None if step.is_engaged else ramp
        self.journal.save(step)
        return self.journal.finish(step, self.delivery.deliver(step))

    def _read(self) -> Snapshot | None:
        try:
            with suppress(Offline):  # The first failure may only show that the session has ended.
                return self.tags.read()
            return self.tags.read()
        except Offline as error:
            if "sample" in self.settings.handshake:
                self.clock.take_back()
                pause(self.stop, self.clock.retry_seconds)
            else:
                self.journal.miss(self.clock.sample + 1, f"No answer from {error}")
            return None

    def _catch_up(self, snapshot: Snapshot) -> None:
        """Let the controller's time pass for the missed samples, with no readings and no solves."""
        controller, last = self.controller, self.journal.last_step
        missed = self.clock.sample - (last.sample + 1) if last else 0
        blind = dict.fromkeys(controller.process.output_names, math.nan)
        blind |= by_name(controller.process.input_names, snapshot.inputs)
        controller.time_limit, controller.is_advisory = 0.0, True
        for _ in range(min(missed, _MOST_BLIND_STEPS)):
            controller.step(blind)
        controller.steps_taken += max(0, missed - _MOST_BLIND_STEPS)
        controller.time_limit = self.time_limit

    def _planned_ramp(self, snapshot: Snapshot) -> Array | None:
        """After a failed solve the plan does without it, as the ramp may have been the cause."""
        last = self.journal.last_step
        if self._is_engaged(snapshot) or (last and last.row["status"] in FALLBACKS):
            return None
        return self.guard.planned_ramp(snapshot.inputs)

    def _decide(self, snapshot: Snapshot, may_write: bool) -> Step:
        controller, outputs = self.controller, self.controller.process.output_names
        before, started = controller.estimate, time.perf_counter()
        controller.is_advisory = not (may_write and self._was_followed(snapshot))
        move = controller.step(snapshot.values, manual=snapshot.manual)
        seconds, estimate = time.perf_counter() - started, controller.estimate
        predicted = np.full(len(outputs), np.nan)
        if before is not None and estimate is not None and estimate is not before:
            predicted = estimate.predicted_outputs
        row = self.journal.row(snapshot, move, predicted, seconds)
        if not may_write or snapshot.problems.keys() >= set(outputs):
            return Step(self.clock.sample, row, snapshot.inputs, None, is_engaged=False)
        advice = np.array([move.inputs[name] for name in self.guard.names])
        is_manual = np.isin(self.guard.names, snapshot.manual)
        goal = np.where(is_manual, advice, np.clip(advice, self.guard.lower, self.guard.upper))
        is_engaged = self._is_engaged(snapshot)
        aim = goal if is_engaged else self.guard.ramp(goal, snapshot.inputs)
        target = self.guard.limit(aim, snapshot.inputs, self.tags.single_precision())
        if not is_engaged and self.guard.is_ramping(goal, snapshot.inputs):
            row["message"] += " The inputs are taken over by start_move."
        elif move.status not in FALLBACKS:  # A fallback says nothing of where the plan leads.
            is_engaged = True
        if (held := np.array(self.guard.names)[goal != advice]).size:
            row["message"] += f" The advice for {listing(held)} is beyond the connection's limits."
        if snapshot.manual:
            row["message"] += f" In manual, and not written: {listing(snapshot.manual)}."
        return Step(self.clock.sample, row, snapshot.inputs, target, is_engaged, snapshot.manual)

    def _was_followed(self, snapshot: Snapshot) -> bool:
        """Whether the last advice was written as it stood, so that the plant should have it now."""
        last = self.journal.last_step
        if last is None or last.target is None or not snapshot.is_permitted:
            return False
        changes = np.abs(last.target - [last.row[f"{name}_advised"] for name in self.guard.names])
        return bool((changes < _SAME_INPUT * self.controller.process.input_ranges).all())

    def _is_engaged(self, snapshot: Snapshot) -> bool:
        """Whether the ramp is over, and the inputs are still where the last step put them."""
        last = self.journal.last_step
        if last is None or last.target is None or not last.is_engaged:
            return False
        changes = np.abs(snapshot.inputs - last.target) / self.controller.process.input_ranges
        is_manual = np.isin(self.guard.names, snapshot.manual)
        has_returned = bool(set(last.manual) - set(snapshot.manual))
        return bool((changes < _SAME_INPUT)[~is_manual].all()) and not has_returned


def _period(settings: Settings, controller: Controller) -> float:
    real, period = real_period(controller.process, controller.sample_time), settings.timing.period
    if period is None:
        if real is None:
            raise InputError(
                "timing.period: the model does not say how long a sample is. Set it in seconds "
                'under [timing], or pass units={"time": "min"} to a dynamic Process.'
            )
        return real
    if real is not None and not math.isclose(period, real):
        _logger.warning("timing.period is %g s, and the model's sample is %g s.", period, real)
    return period
