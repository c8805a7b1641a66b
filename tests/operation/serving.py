"""The simulated plant's real server, in a thread of the test."""

from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from threading import Event

from pymamodels.operation import serve


@contextmanager
def serving(plant, folder, port=0, **options):
    """Yields the connection file."""
    stop, ready = Event(), Future()
    options |= {"port": port, "reference": None, "on_ready": ready.set_result, "stop": stop}
    with ThreadPoolExecutor(1) as pool:
        server = pool.submit(serve, plant, folder, **options)
        try:
            wait([ready, server], 120, FIRST_COMPLETED)
            yield server.result() if server.done() else ready.result(0)
        finally:
            stop.set()
        server.result()
