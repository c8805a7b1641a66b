"""Get one step's move to the plant, within its sample or not at all."""

from threading import Event

import numpy as np

from pymamodels.operation.clocks import Clock
from pymamodels.operation.connection import Offline
from pymamodels.operation.guard import Guard
from pymamodels.operation.journal import Outcome, Step
from pymamodels.operation.tags import Snapshot, Tags


class Delivery:
    """Writes the same target until the server confirms it, so a repeat is never a second move."""

    def __init__(self, tags: Tags, guard: Guard, clock: Clock, stop: Event, write: bool) -> None:
        self.tags, self.guard, self.clock, self.stop, self.write = tags, guard, clock, stop, write
        self._may_have_arrived = False

    def deliver(self, step: Step, *, after_restart: bool = False) -> Outcome:
        self._may_have_arrived = after_restart and step.target is not None
        if not self.write and not self._may_have_arrived:
            return Outcome("no", step.present)
        while True:
            try:
                return self._attempt(step)
            except Offline as error:
                if self.stop.wait(self.clock.retry_seconds) or self.clock.is_over(None):
                    if self._may_have_arrived:
                        return Outcome("unknown", step.present * np.nan, f"No answer from {error}")
                    return Outcome("no", step.present, f"Not written: no answer from {error}")

    def _attempt(self, step: Step) -> Outcome:
        # The solve took time, in which an operator may have moved an input or taken over.
        now = self.tags.read()
        if not self.write or self.clock.is_over(now.counter):
            return self._withheld(step, now, "the sample was over")
        if step.target is None:
            outcome = Outcome("no", step.present, "Not written: no output could be read.")
        elif not now.is_permitted:
            outcome = self._withheld(step, now, "the permit is off")
        elif objection := self.guard.objection(step.target, now.inputs):
            outcome = self._withheld(step, now, objection)
        else:
            self._may_have_arrived = True
            if refusals := self.tags.write(step.target):
                # Without a heartbeat, the plant's watchdog takes the inputs back.
                refused = np.isin(self.guard.names, list(refusals))
                applied = np.where(refused, now.inputs, step.target)
                return Outcome("no" if refused.all() else "partly", applied, _refused(refusals))
            if self.clock.skip_if_over():
                return Outcome("yes", step.target, "It may have arrived in the next sample.")
            outcome = Outcome("yes", step.target)
        if refusals := self.tags.beat(self.clock.beats):
            message = f"{outcome.message} {_refused(refusals)}".strip()
            return Outcome(outcome.written, outcome.applied, message)
        return outcome

    def _withheld(self, step: Step, now: Snapshot, reason: str) -> Outcome:
        if self._may_have_arrived and step.target is not None and (now.inputs == step.target).all():
            return Outcome("yes", step.target)
        return Outcome("no", step.present, f"Not written: {reason}.")


def _refused(refusals: dict[str, str]) -> str:
    return " ".join(f"The server refused {name} ({code})." for name, code in refusals.items())
