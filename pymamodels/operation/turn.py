"""Whether this controller may write, or another one is driving the plant."""

import hashlib
import logging
import math
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from filelock import BaseFileLock, FileLock, Timeout

from pymamodels.operation.readings import Reading
from pymamodels.operation.settings import Settings
from pymamodels.storage.files import WriteError, write_atomically

_logger = logging.getLogger(__name__)
QUIET_SAMPLES = 3  # A controller that is alive may beat late in one sample and miss the next.
_LEAST_QUIET = 5.0  # In seconds. Servers refresh their clock about once a second.
_LOCKED = "another controller on this computer is writing to these inputs"
_BEATING = "another controller's heartbeat is running"
_UNKNOWN = "another controller has written the heartbeat lately, and may still be running"


class Turn:
    """A controller stands by while another is alive, and takes over once that one has ended.

    On one computer, a lock for each input decides, which the system frees when a process dies.
    Between computers there is only the heartbeat: whoever finds it changed by another gives way.

    Attributes:
        reason: Why it stands by, as `obstacle` has last found, or None.
    """

    def __init__(self, settings: Settings, inputs: tuple[str, ...], period: float) -> None:
        nodes = sorted(settings.tags[name] for name in inputs)
        self._locks = [_lock(settings.endpoint, node) for node in nodes]
        self._farewell = Path(self._locks[0].lock_file).with_suffix(".last")
        self._patience = max(QUIET_SAMPLES * period, _LEAST_QUIET)
        self._expected: set[float] = set()
        self._latest: str | None = None
        self._rival: str | None = None
        self._heard_at, self._quiet_samples = -math.inf, 0
        self.reason: str | None = None

    def expect(self, value: float) -> None:
        """The heartbeat may hold this value, as one of our own."""
        self._expected.add(value)

    def hear(self, heartbeat: Reading | None, is_new_sample: bool = False) -> None:
        """Take in a reading of the heartbeat."""
        if heartbeat is None or math.isnan(value := heartbeat.value):
            return
        # Zero is what a server starts with, and what a watchdog may answer each beat with.
        is_cleared = value == 0 and self._rival is None
        if value in self._expected or is_cleared:
            self._quiet_samples += is_new_sample
        else:
            is_first_look = self._latest is None
            age = max(heartbeat.age, 0.0) if is_first_look else 0.0
            self._rival = _UNKNOWN if is_first_look else _BEATING
            self._heard_at, self._quiet_samples = time.monotonic() - age, 0
        self._expected = {value}
        self._latest = f"{value} {heartbeat.stamp}" if heartbeat.stamp else ""

    def obstacle(self) -> str | None:
        """Why nothing may be written now, not even the heartbeat."""
        is_quiet = time.monotonic() - self._heard_at >= self._patience
        if is_quiet or self._quiet_samples >= QUIET_SAMPLES or self._has_left():
            self._rival = None
        reason = self._rival if self._take_locks() else _LOCKED
        if reason != self.reason:
            if reason:
                _logger.warning("Standing by: %s. Nothing is written until it has ended.", reason)
            else:
                _logger.warning("No other controller is writing, so this one takes over.")
            self.reason = reason
        return reason

    def leave(self) -> None:
        """Note the last heartbeat, so that the next controller on this computer need not wait."""
        if self._latest and self._rival is None and self.reason is None:
            with suppress(WriteError):
                write_atomically(self._farewell, self._latest)

    def release(self) -> None:
        for lock in self._locks:
            lock.release(force=True)

    def _has_left(self) -> bool:
        with suppress(OSError, ValueError):
            return bool(self._rival and self._latest == self._farewell.read_text("ascii"))
        return False

    def _take_locks(self) -> bool:
        for lock in [each for each in self._locks if not each.is_locked]:
            try:
                lock.acquire()
            except Timeout:
                self.release()
                return False
            except OSError as error:
                _logger.warning("Only the heartbeat can show another controller: %s", error)
                self._locks.remove(lock)
        return True


def _lock(endpoint: str, node: str) -> BaseFileLock:
    address = urlsplit(endpoint)
    host = "127.0.0.1" if address.hostname == "localhost" else address.hostname
    # A namespace has two spellings, its number and its URI.
    identifier = node.partition(";")[2] if node.startswith("ns") else node
    digest = hashlib.sha256(f"{host} {address.port} {identifier}".encode()).hexdigest()[:16]
    return FileLock(Path(tempfile.gettempdir(), f"pymamodels-{digest}.lock"), timeout=0, mode=0o666)
