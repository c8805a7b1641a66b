"""Silence or redirect what other libraries print or log, safely from several threads."""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, redirect_stdout
from io import StringIO
from typing import Any, TextIO, cast

from pyomo.common.log import LoggingIntercept


class _Shared:
    """A context that changes global state. Threads leave it in any order, so only the first to
    come enters it, and the last to go restores the state.
    """

    def __init__(self, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._make, self._entered = make, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._entered.enter_context(self._make())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._entered.close()


class _OfThisThread(threading.local):
    stream: TextIO | None = None


_own = _OfThisThread()


class _Switch:
    """Stands in for `sys.stdout`, and sends each thread's text where that thread wants it."""

    def __init__(self, usual: TextIO | None) -> None:
        self._usual = usual

    def __getattr__(self, name: str) -> Any:
        return getattr(self._usual, name)

    def write(self, text: str) -> int:
        stream = self._usual if _own.stream is None else _own.stream
        with _writing_to(None):  # A thread's stream may pass its text on to `sys.stdout`.
            return len(text) if stream is None else stream.write(text)

    def flush(self) -> None:
        if self._usual is not None:
            self._usual.flush()


@contextmanager
def _writing_to(stream: TextIO | None) -> Iterator[None]:
    before, _own.stream = _own.stream, stream
    try:
        yield
    finally:
        _own.stream = before


@contextmanager
def printing_to(stream: TextIO) -> Iterator[None]:
    """Send what this thread prints to `stream`. Other threads print as before."""
    with _switched, _writing_to(stream):
        yield


_switched = _Shared(lambda: redirect_stdout(cast(TextIO, _Switch(sys.stdout))))
quiet_pyomo = _Shared(lambda: LoggingIntercept(StringIO(), "pyomo", logging.CRITICAL))
