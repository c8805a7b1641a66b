"""What starts each sample: this computer's clock, or a counter in the plant."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from threading import Event

from pymamodels.modeling.process import Process
from pymamodels.operation.failures import Offline
from pymamodels.stopping import pause
from pymamodels.storage.units import seconds_in

_logger = logging.getLogger(__name__)
_PATIENCE = 3  # In samples. A counter that stands still for longer is pointed out.
_LEAST_PATIENCE = 5.0  # In seconds.
_LATEST_START = 0.25  # In samples. Later than this, a sample is missed.
_LONGEST_RETRY = 1.0
_SHORTEST_POLL, _LONGEST_POLL = 0.001, 0.25
_STANDSTILL = (
    "handshake.sample has not counted for %.0f s, and no sample starts until it does. "
    "Check the plant; one that is served with --lockstep needs --write."
)


def real_period(process: Process, sample_time: float) -> float | None:
    """The seconds in a sample, if the model says what its unit of time is."""
    seconds = seconds_in(process.units.get("time"))
    return None if seconds is None or process.kind == "steady" else seconds * sample_time


class Clock:
    """Numbers the samples from 0, also across restarts.

    Args:
        period: The seconds in a sample.
        read_counter: Reads the plant's count of samples, which then starts each one.

    Attributes:
        sample: The number of the present sample.
        began: When it began, in seconds since 1970.
        counter: The plant's count during it, or NaN.
    """

    remembered = ("sample", "began", "counter")

    def __init__(self, period: float, read_counter: Callable[[], float] | None) -> None:
        self.period, self._read_counter = period, read_counter
        self.retry_seconds = min(_LONGEST_RETRY, period / 4)
        self.sample, self.began, self.counter = -1, math.nan, math.nan
        # Setting the system's clock during a run must neither skip samples nor stall them.
        self._epoch = time.time() - time.monotonic()

    @property
    def beats(self) -> int:
        """The heartbeat that answers the present sample."""
        return 1 + int(self.sample if math.isnan(self.counter) else self.counter)

    def wait(self, stop: Event, meanwhile: Callable[[], None] = lambda: None) -> bool:
        """Sleep until a new sample has begun. Returns False if `stop` came first.

        Args:
            meanwhile: Called again and again while the plant's counter stands still.
        """
        if self._read_counter is not None:
            return self._wait_for_counter(self._read_counter, stop, meanwhile)
        if self.sample < 0:
            self.began = self._now() - self.period
        self.began = min(self.began, self._now())
        passed = max(1, math.ceil(self.elapsed() - _LATEST_START))
        if pause(stop, self.began + passed * self.period - self._now()):
            return False
        self.sample, self.began = self.sample + passed, self.began + passed * self.period
        self.counter = math.nan
        return True

    def elapsed(self) -> float:
        """The time since the present sample began, in samples."""
        return (self._now() - self.began) / self.period

    def seconds_left(self) -> float:
        """Until the next sample is due."""
        return max(1 - self.elapsed(), 0.0) * self.period

    def take_back(self) -> None:
        """Let the plant's counter start the present sample again, as it could not be read."""
        self.sample, self.counter = self.sample - 1, self.counter - 1

    def is_over(self, counter: float | None) -> bool:
        """Whether the present sample has ended. `counter` is None if the plant cannot be asked."""
        if self._read_counter is None:
            return self.elapsed() >= 1
        return counter is not None and counter != self.counter

    def skip_if_over(self) -> bool:
        """After a write that ran into the next sample, give that one up, so it gets no second."""
        if not self.is_over(self._read_counter() if self._read_counter else None):
            return False
        self.sample, self.counter = self.sample + 1, self.counter + 1
        self.began += self.period
        return True

    def _wait_for_counter(
        self, read: Callable[[], float], stop: Event, meanwhile: Callable[[], None]
    ) -> bool:
        seconds, patience = 0.0, max(_PATIENCE * self.period, _LEAST_PATIENCE)
        overdue = self._now() + patience
        while not pause(stop, seconds):
            longest = min(_LONGEST_POLL, self.period / 20)
            polled, seconds = min(1.5 * seconds + _SHORTEST_POLL, longest), self.retry_seconds
            with suppress(Offline):
                counter, seconds = read(), polled
                if not math.isnan(counter) and counter != self.counter:
                    self._count(counter)
                    return True
                meanwhile()
                if self._now() > overdue:
                    _logger.warning(_STANDSTILL, patience)
                    overdue = math.inf
        return False

    def _count(self, counter: float) -> None:
        passed = counter - self.counter
        # A counter that wraps, or that a restart resets, says nothing about the time between.
        is_plausible = 1 <= passed <= 2 * self.elapsed() + 2
        self.sample += int(passed) if is_plausible else 1
        self.began, self.counter = self._now(), counter

    def _now(self) -> float:
        return self._epoch + time.monotonic()
