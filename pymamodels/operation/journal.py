"""The folder of a live run: its history, and the checkpoint that is saved before each write."""

import json
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from pymamodels.checkpoints.file import CheckpointFile
from pymamodels.checks import Array, by_name
from pymamodels.errors import InputError
from pymamodels.loop.controller import Controller
from pymamodels.loop.recorder import Row
from pymamodels.moves import Move
from pymamodels.operation.clocks import Clock
from pymamodels.operation.tags import Snapshot
from pymamodels.results.run import Signals
from pymamodels.results.stored import describe_history
from pymamodels.storage.history import DETAILS, HISTORY_FILE, History

_NOTES = ("timestamp", "written", "message")


@dataclass(frozen=True)
class Step:
    """A decision that may not have reached the plant yet.

    Attributes:
        present: The plant's inputs at the start of the sample.
        target: What is to be written, or None.
        is_engaged: Whether the inputs have caught up with the advice since they were taken over.
        manual: The inputs that are not to be written.
    """

    sample: int
    row: Row
    present: Array
    target: Array | None
    is_engaged: bool
    manual: tuple[str, ...] = ()


@dataclass(frozen=True)
class Outcome:
    """What became of a step: `written` is "yes", "no", "partly" or "unknown"."""

    written: str
    applied: Array
    message: str = ""


class Journal:
    """Keeps a row for every sample, exactly once, whenever the process is killed."""

    remembered = ("history", "clock", "last_step", "endpoint")

    def __init__(self, folder: Path, controller: Controller, clock: Clock, endpoint: str) -> None:
        self.checkpoint = CheckpointFile(folder, {"controller": controller, "operation": self})
        self.controller, self.clock, self.endpoint = controller, clock, endpoint
        self.process = process = controller.process
        self.last_step: Step | None = None
        signals = [*process.input_names, *process.output_names, *process.disturbance_names]
        self._advised = [f"{name}_advised" for name in process.input_names]
        self._predicted = [f"{name}_predicted" for name in process.output_names]
        columns = ["time", *signals, "status", "step_seconds", *self._advised, *self._predicted]
        columns += [*_NOTES, DETAILS]
        if taken := [name for name in signals if columns.count(name) > 1]:
            raise InputError(
                f"process: the history needs the name {taken[0]!r} for a column of its own. "
                "Rename the signal, for example by passing its role as a dict."
            )
        self.history = History(folder / HISTORY_FILE, columns)

    def resume(self) -> bool:
        """Go on from the folder's checkpoint. Returns False if it has none."""
        if not self.checkpoint.load():
            return False
        self.history.recover()
        return True

    def start(self) -> None:
        self.history.create()
        signals = Signals.of(self.process, self.controller.sample_time)
        describe_history(self.history, ["status", *_NOTES], signals, type(self.controller).__name__)
        self.save(None)

    def save(self, step: Step | None) -> None:
        self.last_step = step
        self.checkpoint.save()

    def row(self, snapshot: Snapshot, move: Move, predicted: Array, seconds: float) -> Row:
        """The row of the present sample, before anything is written."""
        problems = [f"{name} is missing ({why})." for name, why in snapshot.problems.items()]
        details = {name: float(x) for name, x in move.details.items() if math.isfinite(x)}
        return {
            **self._stamp(self.clock.sample),
            **snapshot.values,
            "status": move.status,
            "step_seconds": seconds,
            **dict(zip(self._advised, move.inputs.values(), strict=True)),
            **by_name(self._predicted, predicted),
            "message": " ".join([*problems, move.message]).strip(),
            DETAILS: json.dumps(details) if details else "",
        }

    def finish(self, step: Step, outcome: Outcome) -> Row:
        """Put the step's row into the history."""
        # In a steady-state run, a row pairs the outputs with the inputs that gave them.
        inputs = step.present if self.process.kind == "steady" else outcome.applied
        row = step.row | by_name(self.process.input_names, inputs)
        row["written"] = outcome.written
        row["message"] = f"{row['message']} {outcome.message}".strip()
        self.history.append([row])
        return row

    def miss(self, until: int, reason: str) -> None:
        """Add a row without readings for each sample before `until` that has none."""
        if samples := range(self.history.rows, until):
            empty = {"status": "missed", "written": "no", "message": reason}
            self.history.append(self._stamp(sample) | empty for sample in samples)

    def _stamp(self, sample: int) -> Row:
        began = self.clock.began - (self.clock.sample - sample) * self.clock.period
        timestamp = datetime.fromtimestamp(began, UTC).isoformat(timespec="milliseconds")
        return {"time": sample * self.controller.sample_time, "timestamp": timestamp}
