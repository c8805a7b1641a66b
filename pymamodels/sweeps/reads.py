"""Which files a run reads, as Python's audit events tell (PEP 578), and a digest of each."""

import hashlib
import os
import sys
import sysconfig
import threading
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

from pymamodels.sweeps.fingerprint import LIBRARIES

_LISTINGS = ("os.listdir", "os.scandir")
_EVENTS = frozenset(("open", "sqlite3.connect", *_LISTINGS))
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_SYSTEM = ("/dev/", "/proc/", "/sys/")
_INSTALLED = ("site-packages", "dist-packages", ".dist-info", ".egg-info")
# The first searches folders for modules, and the second reads source lines for a traceback.
_SEARCHER, _QUOTER = "importlib", "tokenize"
_LONGEST_NAME = 1000


@dataclass
class Reads:
    """The user's files that a run has used, by their absolute paths.

    Attributes:
        digests: Of what it read or tried to read. A path that ends with a separator is a folder
            that it listed.
        written: What it wrote, such as a log or a cache. That is no data of the study.
    """

    digests: dict[str, str] = field(default_factory=dict)
    written: set[str] = field(default_factory=set)


class _Listener:
    """An audit hook cannot be removed, so a process has one, which is idle between runs."""

    def __init__(self) -> None:
        self.reads: Reads | None = None
        self.started, self.thread = 0.0, threading.main_thread()

    def hear(self, event: str, arguments: tuple[Any, ...], caller: str) -> None:
        if (reads := self.reads) is None or isinstance(arguments[0], int) or caller == _QUOTER:
            return
        if threading.main_thread() is threading.current_thread() is not self.thread:
            return  # The sweep itself, beside a run in an executor's thread.
        path = os.path.abspath(os.fsdecode(arguments[0] or "."))
        if event in _LISTINGS:
            if _SEARCHER in caller:
                return
            path = os.path.join(path, "")
        elif event == "open" and arguments[2] & _WRITING:
            reads.written.add(path)
            return
        elif path.endswith(".pyc"):
            path = source_from_cache(path)
        if path in reads.digests or not _is_the_users(path):
            return
        reads.digests[path] = ""  # First, since making the digest opens the file again.
        reads.digests[path] = digest_of(path)
        if not is_listing(path) and self.started < os.path.getmtime(path) <= time.time():
            reads.written.add(path)  # By a program that the run has started, such as a solver.


@cache
def _listener() -> _Listener:
    listener = _Listener()

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _EVENTS:
            # An error in a hook would be raised in the code that opens the file.
            with suppress(OSError, TypeError, ValueError):
                listener.hear(event, arguments, sys._getframe(1).f_globals.get("__name__", ""))

    sys.addaudithook(hook)
    return listener


@contextmanager
def noting_reads(skipped: Collection[str] = ()) -> Iterator[Reads]:
    """Note the files that this process opens meanwhile. The result is complete at the end."""
    listener, reads = _listener(), Reads()
    listener.started, listener.thread = time.time(), threading.current_thread()
    listener.reads = reads
    try:
        yield reads
    finally:
        listener.reads = None
    reads.digests = {
        path: digest
        for path, digest in reads.digests.items()
        # One that was there and is gone was a temporary file.
        if not (path in skipped or path in reads.written) and (not digest or os.path.exists(path))
    }


def digest_of(path: str) -> str:
    """Of a file's content, or of the names in a folder. It is empty if there is none to read."""
    with suppress(OSError):
        if is_listing(path):
            names = sorted(name for name in os.listdir(path) if not name.startswith((".", "__")))
            return hashlib.sha256(os.fsencode("/".join(names))).hexdigest()
        if os.path.isfile(path):  # Reading a pipe would take its content from the study.
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def is_listing(path: str) -> bool:
    return path.endswith(os.sep)


def files_named(texts: Iterable[str], *folders: Path) -> list[str]:
    """The user's files that `texts` name, in the working folder or in `folders`.

    A compiled library or another program opens a file without an audit event.
    """
    names = [text for text in texts if len(text) < _LONGEST_NAME and not text.endswith(".py")]
    paths = (os.path.join(folder, name) for folder in (Path(), *folders) for name in names)
    found = {os.path.abspath(path) for path in paths if os.path.isfile(path)}
    return sorted(filter(_is_the_users, found))


def _is_the_users(path: str) -> bool:
    if any(part.endswith(_INSTALLED) for part in path.split(os.sep)):
        return False
    names = (*LIBRARIES, "pymamodels.controllers", "pymamodels.flowsheets")
    files = (getattr(sys.modules.get(name), "__file__", None) for name in names)
    folders = [sysconfig.get_path("stdlib"), *(os.path.dirname(file) for file in files if file)]
    return not path.startswith((*_SYSTEM, *(os.path.join(each, "") for each in folders)))
