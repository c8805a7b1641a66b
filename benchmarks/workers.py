"""Run one side of a comparison in a process of its own, so that its memory is its own."""

import atexit
import multiprocessing
import resource
import sys
import time


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


class Worker:
    """A fresh interpreter that holds one object. Start it before importing anything large,
    because a new process inherits its parent's peak memory.
    """

    def __init__(self):
        context = multiprocessing.get_context("spawn")
        self._pipe, other_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(other_end,), daemon=True)
        self._process.start()
        atexit.register(self.stop)
        other_end.close()
        self._pipe.recv()
        self.wall, self.cpu, self.megabytes = [], [], 0.0

    def call(self, function, *arguments):
        """Run `function(held, *arguments)` there and time it. `held` is a dict that it keeps."""
        self._pipe.send((function, arguments))
        result, wall, cpu, self.megabytes = self._pipe.recv()
        self.wall.append(wall)
        self.cpu.append(cpu)
        return result

    def stop(self):
        self._pipe.close()
        self._process.join(timeout=10)


def _serve(pipe):
    held = {}
    pipe.send("ready")
    while True:
        try:
            function, arguments = pipe.recv()
        except EOFError:
            return
        wall, cpu = time.perf_counter(), time.process_time()
        result = function(held, *arguments)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        pipe.send((result, wall, cpu, peak_megabytes()))
