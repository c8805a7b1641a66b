"""Windows' rules for files and for Ctrl-C, emulated."""

import io
import os
import signal
import threading
from contextlib import contextmanager
from pathlib import Path


class HeldFiles:
    """A file whose name is in `names` can be read, but not written, replaced or removed."""

    def __init__(self, monkeypatch):
        self.names, self.refusals = set(), 0
        open_file, replace, unlink = io.open, os.replace, os.unlink

        def checked_open(path, mode="r", *arguments, **options):
            if set(mode) & set("wax+"):
                self._check(path)
            return open_file(path, mode, *arguments, **options)

        monkeypatch.setattr(io, "open", checked_open)
        monkeypatch.setattr(os, "replace", lambda old, new: self._check(new) or replace(old, new))
        monkeypatch.setattr(os, "unlink", lambda path, **o: self._check(path) or unlink(path, **o))

    def _check(self, path):
        if not isinstance(path, int) and Path(path).name in self.names:
            self.refusals += 1
            raise PermissionError(13, "Permission denied", str(path))


def press_ctrl_c(after=0.0):
    """The signal arrives on another thread, so it wakes no wait of the main one."""
    threading.Timer(after, signal.raise_signal, [signal.SIGINT]).start()


@contextmanager
def ctrl_c_raising():
    """A test runner that was started in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
