"""Silence what other libraries print or log, safely from several threads."""

import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, redirect_stdout
from io import StringIO
from typing import Any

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


quiet_pyomo = _Shared(lambda: LoggingIntercept(StringIO(), "pyomo", logging.CRITICAL))
quiet_stdout = _Shared(lambda: redirect_stdout(StringIO()))
