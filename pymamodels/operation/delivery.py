"""Get one step's move to the plant, within its sample or not at all."""

from contextlib import suppress
from threading import Event

import numpy as np

from pymamodels.checks import Array
from pymamodels.operation.clocks import Clock
from pymamodels.operation.connection import RUNNING
from pymamodels.operation.failures import Offline
from pymamodels.operation.guard import Guard
from pymamodels.operation.journal import Outcome, Step
from pymamodels.operation.tags import Receipt, Snapshot, Tags
from pymamodels.operation.turn import QUIET_SAMPLES, Turn
from pymamodels.stopping import interruptible, pause


class Delivery:
    """Writes the same target until the server confirms it, so a repeat is never a second move."""

    def __init__(
        self, tags: Tags, guard: Guard, clock: Clock, turn: Turn, stop: Event, write: bool
    ) -> None:
        self.tags, self.guard, self.clock, self.stop, self.write = tags, guard, clock, stop, write
        self.turn, self._may_have_arrived = turn, False

    def deliver(self, step: Step, *, after_restart: bool = False) -> Outcome:
        self._may_have_arrived = after_restart and step.target is not None
        if not self.write and not self._may_have_arrived:
            return Outcome("no", step.present)
        why_no_move = self.turn.reason or "no output could be read"
        while True:
            try:
                return self._attempt(step, why_no_move)
            except Offline as error:
                if pause(self.stop, self.clock.retry_seconds) or self.clock.is_over(None):
                    if self._may_have_arrived:
                        return Outcome("unknown", step.present * np.nan, f"No answer from {error}")
                    return Outcome("no", step.present, f"Not written: no answer from {error}")

    def may_write(self, snapshot: Snapshot, is_new_sample: bool = False) -> bool:
        """Whether this controller is to write, and no other is alive."""
        if self.write:
            self.turn.hear(snapshot.heartbeat, is_new_sample)
        return self.write and self.turn.obstacle() is None

    def recall_heartbeat(self) -> None:
        """After a restart, know the last one as our own, whether or not it was still written."""
        values = [self.tags.beat_value(self.clock.beats - back) for back in (0, 1)]
        # The two values of a Boolean are also those of any controller that has taken over since.
        if not isinstance(values[0], bool) or self.clock.elapsed() < QUIET_SAMPLES:
            for value in values:
                self.turn.expect(value)

    def repeat_heartbeat(self) -> None:
        """A plant in lockstep may still be waiting for that of a controller which has ended."""
        with suppress(Offline):
            if self.write and not self._reason_for_silence(self.tags.read()):
                self._beat()

    def leave(self) -> None:
        """At an orderly end, hand the plant over."""
        if self.write and self.turn.reason is None:
            with suppress(Offline):
                self.turn.hear(self.tags.read().heartbeat)
                self.turn.leave()

    def _beat(self) -> dict[str, str]:
        self.turn.expect(self.tags.beat_value(self.clock.beats))
        return self.tags.beat(self.clock.beats)

    def _attempt(self, step: Step, why_no_move: str) -> Outcome:
        # The solve took time, in which an operator may have moved an input or taken over.
        with interruptible(self.stop):
            now = self.tags.read()
        if reason := self._reason_for_silence(now):
            return self._withheld(step, now, reason)
        if step.target is None:
            outcome = Outcome("no", step.present, f"Not written: {why_no_move}.")
        elif objection := self._objection(step.target, now, manual := {*step.manual, *now.manual}):
            outcome = self._withheld(step, now, objection)
        else:
            self._may_have_arrived = True
            receipt = self.tags.write(step.target, manual)
            outcome = self._received(receipt, now)
            if receipt.refusals:  # Without a heartbeat, the plant's watchdog takes the inputs back.
                return outcome
            if self.clock.skip_if_over():
                return _remarked(outcome, "It may have arrived in the next sample.")
        return _remarked(outcome, _refused(self._beat()))

    def _reason_for_silence(self, now: Snapshot) -> str | None:
        """Why not even the heartbeat may be written."""
        if not self.write or self.clock.is_over(now.counter):
            return "the sample was over"
        if not self.may_write(now):
            return self.turn.reason
        if now.state != RUNNING:
            return f"the server's state is {now.state}, not {RUNNING}"
        return "the run was stopped" if self.stop.is_set() else None

    def _objection(self, target: Array, now: Snapshot, manual: set[str]) -> str | None:
        if not now.is_permitted:
            return "the permit is off"
        if manual >= set(self.guard.names):
            return "every input is in manual"
        if (self.tags.single_precision() & (target.astype(np.float32) != target)).any():
            return "a node has changed its type"  # Rounding could cross a limit.
        return self.guard.objection(target, now.inputs, manual)

    def _received(self, receipt: Receipt, now: Snapshot) -> Outcome:
        pairs = zip(self.guard.names, now.inputs, strict=True)
        applied = np.array([receipt.held.get(name, present) for name, present in pairs])
        written = "yes" if not receipt.refusals else "partly" if receipt.held else "no"
        return Outcome(written, applied, " ".join([*receipt.remarks, _refused(receipt.refusals)]))

    def _withheld(self, step: Step, now: Snapshot, reason: str) -> Outcome:
        if self._may_have_arrived and step.target is not None:
            has_arrived = now.inputs == step.target
            if has_arrived.all():
                return Outcome("yes", step.target)
            # A server that limits the size of a request gets a move in several.
            if (has_arrived & (step.target != step.present)).any():
                return Outcome("partly", now.inputs, f"The rest was not written: {reason}.")
        return Outcome("no", step.present, f"Not written: {reason}.")


def _remarked(outcome: Outcome, remark: str) -> Outcome:
    return Outcome(outcome.written, outcome.applied, f"{outcome.message.strip()} {remark}".strip())


def _refused(refusals: dict[str, str]) -> str:
    return " ".join(f"The server refused {name} ({code})." for name, code in refusals.items())
