"""`serve`: a simulated plant behind an OPC UA server, to try `operate` without a rig."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import Any

from pymamodels.checkpoints.file import CheckpointFile
from pymamodels.checks import count, instance, positive
from pymamodels.loop.recorder import Recorder, Reference
from pymamodels.moves import Move
from pymamodels.operation.clocks import real_period
from pymamodels.operation.nodes import Access, PlantNodes
from pymamodels.operation.settings import settings_text
from pymamodels.operation.tags import HEARTBEAT_CYCLE
from pymamodels.plant.simulator import Simulator
from pymamodels.results.run import Signals, require_own_columns
from pymamodels.results.stored import describe_history
from pymamodels.storage.files import FilePath, ending_with, sole_use, write_atomically
from pymamodels.storage.history import DETAILS, HISTORY_FILE, History

CONNECTION_FILE = "plant.toml"
_logger = logging.getLogger(__name__)
_STOP_POLL = 0.1


def serve(
    plant: Simulator,
    folder: FilePath,
    *,
    host: str = "127.0.0.1",
    port: int = 4840,
    speed: float = 1.0,
    lockstep: bool = False,
    secure: bool = False,
    user: str | None = None,
    password_variable: str | None = None,
    reference: Reference = "steady",
    on_ready: Callable[[Path], None] | None = None,
    stop: Event | None = None,
) -> None:
    """Serve a simulated plant until `stop` is set.

    Args:
        plant: The simulated plant.
        folder: For the connection file, the certificates, the plant's true history and its
            checkpoint. A plant that is already there goes on from where it stopped.
        host: The address to listen on.
        port: 0 takes any free one.
        speed: How many times faster than real time the plant runs. If the model has no unit of
            time, a sample counts as one second.
        lockstep: Advance when the controller's heartbeat arrives, and not by the clock.
        secure: Accept only signed or encrypted connections, from the client certificate that is
            made in `folder`.
        user: Ask for this user's password as well.
        password_variable: The environment variable that holds it.
        reference: What the history is judged against, as for `simulate`.
        on_ready: Called with the connection file once the server listens.
        stop: Setting it ends the server.
    """
    instance("plant", plant, Simulator, "Simulator(process, sample_time)")
    access = Access(host, count("port", port, least=0), secure, user, password_variable)
    period = (real_period(plant.process, plant.sample_time) or 1.0) / positive("speed", speed)
    with sole_use(Path(folder)):
        rig = _Rig(plant, Path(folder), Recorder(plant, reference), period, lockstep)
        with ending_with(rig.history.close):
            asyncio.run(rig.run(access, on_ready or (lambda _: None), stop or Event()))


class _Rig:
    """The plant with the values that clients wrote to it, which outlast a restart as in a DCS."""

    remembered = ("setpoints", "handshake", "history", "offered")

    def __init__(
        self, plant: Simulator, folder: Path, recorder: Recorder, period: float, lockstep: bool
    ) -> None:
        self.plant, self.folder, self.recorder = plant, folder, recorder
        self.period, self.lockstep = period, lockstep
        self.setpoints = plant.inputs
        self.handshake: dict[str, Any] = {"heartbeat": 0, "permit": True}
        self.offered = ""
        require_own_columns(plant.process, "a history")
        columns = [name for name in self._row() if name not in ("message", DETAILS)]
        self.history = History(folder / HISTORY_FILE, [*columns, DETAILS])
        self._checkpoint = CheckpointFile(folder, {"plant": plant, "server": self})
        if self._checkpoint.load():
            self.history.recover()
        else:
            self.history.create()
            signals = Signals.of(plant.process, plant.sample_time)
            describe_history(self.history, ["status"], signals, "plant")

    async def run(self, access: Access, on_ready: Callable[[Path], None], stop: Event) -> None:
        plant, written = self.plant, asyncio.Event()
        nodes = PlantNodes(access, self.folder)

        def on_write() -> None:
            setpoints, self.handshake = nodes.written_values()
            self.setpoints |= {name: x for name, x in setpoints.items() if _is_finite(x)}
            self._checkpoint.save()  # Before the client gets its confirmation.
            written.set()

        await nodes.build(self.setpoints, self.handshake, plant.measure(), plant.steps_taken)
        async with nodes.listening(on_write):
            on_ready(self._offer(nodes.connection_sections()))
            due = time.monotonic() + self.period
            while not stop.is_set():
                written.clear()
                if (left := self._seconds_left(due)) > 0:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(written.wait(), min(left, _STOP_POLL))
                    continue
                self._step()
                await nodes.publish(plant.measure(), plant.steps_taken)
                # A plant that is slower than its clock must still leave time for the clients.
                due = max(due + self.period, time.monotonic() + self.period / 2)

    def _seconds_left(self, due: float) -> float:
        if not self.lockstep:
            return due - time.monotonic()
        expected = (self.plant.steps_taken + 1) % HEARTBEAT_CYCLE
        return 0.0 if self.handshake["heartbeat"] == expected else math.inf

    def _step(self) -> None:
        if self.history.rows <= self.plant.steps_taken:
            self.history.append([self._row()])
        self.plant.step(self.setpoints)
        self._checkpoint.save()

    def _row(self) -> dict[str, Any]:
        return self.recorder.row(Move(self.setpoints), math.nan)

    def _offer(self, sections: dict[str, dict[str, Any]]) -> Path:
        """Write the connection file, beside the old one if somebody has edited that."""
        unhurried = {"deadline": math.inf, "max_age": math.inf} if self.lockstep else {}
        sections["timing"] = {"period": self.period, **unhurried}
        if self.lockstep:  # It is there to repeat a simulation, which takes over without a ramp.
            sections["limits"] = {f"{name}.start_move": math.inf for name in self.setpoints}
        text = settings_text(sections)
        path = self.folder / CONNECTION_FILE
        if path.exists() and path.read_bytes() != self.offered.encode():
            path = path.with_suffix(".new.toml")
            _logger.warning("%s was edited and is kept. The new one is %s.", CONNECTION_FILE, path)
        else:
            self.offered = text
        write_atomically(path, text)
        self._checkpoint.save()
        return path


def _is_finite(value: Any) -> bool:
    return isinstance(value, float) and math.isfinite(value)
