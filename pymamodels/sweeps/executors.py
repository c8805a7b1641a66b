"""Where a sweep's runs take place: local processes, a Dask cluster or the user's executor."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import psutil

from pymamodels.checks import count, instance, listing
from pymamodels.errors import InputError

_Result = TypeVar("_Result")
# The runs already fill the cores, and a sum's rounding must not depend on how many there are.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_SECONDS_TO_CONNECT = 10
_SECONDS_BETWEEN_LOOKS = 0.25


class ProcessDied(Exception):
    """The process that had a run ended without an answer."""


class LocalProcesses(Executor):
    """Each process is a pool of its own, so one that dies takes no other run with it."""

    def __init__(self, jobs: int) -> None:
        self._threads = ThreadPoolExecutor(jobs)
        self._pools = [_one_process() for _ in range(jobs)]
        self._idle = list(range(jobs))

    def submit(self, fn: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        return self._threads.submit(self._call, fn, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=wait and not cancel_futures, cancel_futures=cancel_futures)
        for pool in self._pools:
            pool.shutdown(kill_workers=cancel_futures)

    def _call(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        # A process inherits this mask, and so cannot be hit by Ctrl-C while it still starts.
        if hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        place = self._idle.pop()
        try:
            return self._pools[place].submit(function, *args, **kwargs).result()
        except BrokenExecutor as error:
            self._pools[place] = _one_process()
            raise ProcessDied from error
        finally:
            self._idle.append(place)


def check_choice(jobs: int | None, scheduler: str | None, executor: Executor | None) -> None:
    """Refuse anything but one way to run."""
    choices = {"jobs": jobs, "scheduler": scheduler, "executor": executor}
    if len(given := [name for name, choice in choices.items() if choice is not None]) > 1:
        raise InputError(f"{listing(given)}: each says where the runs take place. Pass only one.")
    if jobs is not None:
        count("jobs", jobs)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(f"scheduler: got {scheduler!r}. Pass an address, tcp://HOST:PORT.")
    if executor is not None:
        instance("executor", executor, Executor, "an Executor, such as client.get_executor()")


@contextmanager
def open_executor(
    jobs: int | None, scheduler: str | None, executor: Executor | None, runs: int
) -> Iterator[Executor]:
    """The user's own executor stays open afterwards."""
    if executor is not None:
        yield executor
    elif scheduler is not None:
        with _connect(scheduler) as client:
            if not client.nthreads():
                warnings.warn(f"{scheduler} has no workers yet. The sweep waits.", stacklevel=4)
            yield client.get_executor(pure=False)
    else:
        from loky import cpu_count

        processes = LocalProcesses(min(runs, jobs or cpu_count()))
        try:
            yield processes
        finally:
            processes.shutdown(cancel_futures=True)


def has_killed_its_process(error: BaseException) -> bool:
    """Dask says so after a run has taken several workers down; it need not be installed here."""
    return isinstance(error, ProcessDied) or type(error).__name__ == "KilledWorker"


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "scheduler: Dask is not installed. Run: pip install distributed"
        ) from error
    try:
        return Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"scheduler: no Dask scheduler answers at {scheduler} ({error}). Start one with "
            "`dask scheduler`, and pass the address that it prints."
        ) from error


def _one_process() -> Any:
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the sweep's own process, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        # Windows keeps giving a dead parent's id, and may give that id to another process.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
