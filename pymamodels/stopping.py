"""Wait so that Ctrl-C is heard, and turn signals into an orderly stop."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

GLANCE = 0.05
"""The seconds that one wait may last. On Windows, Ctrl-C wakes no thread that waits for a lock."""

# Windows has SIGBREAK for Ctrl-Break and for a console that is closed.
_ENDING_SIGNALS = [getattr(signal, n) for n in ("SIGTERM", "SIGBREAK") if hasattr(signal, n)]


class SignalStop(threading.Event):
    """Set by a signal. Within `interruptible`, the signal raises `KeyboardInterrupt` as well."""

    has_signal = False
    may_interrupt = False

    def is_set(self) -> bool:
        return self.has_signal or super().is_set()

    def on_signal(self, number: int, _: object) -> None:
        """A second signal ends the process at once."""
        signal.signal(number, signal.SIG_DFL)
        # `set` could deadlock with a wait that this signal has interrupted.
        self.has_signal = True
        if self.may_interrupt:
            raise KeyboardInterrupt


def pause(stop: threading.Event, seconds: float = math.inf) -> bool:
    """Sleep for `seconds`. Returns True as soon as `stop` is set."""
    end = time.monotonic() + seconds
    while not stop.is_set() and (left := end - time.monotonic()) > 0:
        stop.wait(min(left, GLANCE))
    return stop.is_set()


@contextmanager
def interruptible(stop: threading.Event) -> Iterator[None]:
    """Mark work that may take long, and that leaves nothing half done if a signal ends it."""
    if not isinstance(stop, SignalStop):
        yield
        return
    try:
        stop.may_interrupt = True
        if stop.has_signal:
            raise KeyboardInterrupt
        yield
    finally:
        stop.may_interrupt = False


@contextmanager
def stop_on_signals() -> Iterator[SignalStop]:
    """Yields an event that Ctrl-C or SIGTERM sets, and treats both as the normal way to end."""
    stop = SignalStop()
    with _handling([signal.SIGINT, *_ENDING_SIGNALS], stop.on_signal):
        try:
            yield stop
        except KeyboardInterrupt:
            if not stop.has_signal:
                raise


@contextmanager
def terminating_as_ctrl_c() -> Iterator[None]:
    """A scheduler or a service manager ends a job with SIGTERM, which must lose no results."""
    with _handling(_ENDING_SIGNALS, signal.default_int_handler):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the end of work that must not be left half done."""
    with stop_on_signals() as stop:
        yield
    if stop.has_signal:
        raise KeyboardInterrupt


@contextmanager
def _handling(numbers: list[int], handler: Callable[..., object]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()  # No other may set handlers.
    previous = {each: signal.signal(each, handler) for each in numbers if is_main}
    try:
        yield
    finally:
        for number, action in previous.items():
            signal.signal(number, action)
