import logging
import sys
from concurrent.futures import ThreadPoolExecutor
from io import StringIO
from threading import Barrier, Event, Thread

from pymamodels.quiet import printing_to, quiet_pyomo
from pymamodels.solver import IpoptCasadi
from tests.solver.problems import hock_schittkowski


def test_threads_that_overlap_leave_the_log_and_the_output_as_they_were(capsys):
    logger, entered, may_leave = logging.getLogger("pyomo"), Event(), Event()
    before = list(logger.handlers), logger.level, sys.stdout

    def outlast():
        with quiet_pyomo, printing_to(StringIO()):
            entered.set()
            may_leave.wait(60)
            print("hidden")

    other = Thread(target=outlast)
    with quiet_pyomo, printing_to(StringIO()):
        other.start()
        assert entered.wait(60)
    print("shown")
    is_still_quiet = not logger.isEnabledFor(logging.ERROR)
    may_leave.set()
    other.join()
    assert is_still_quiet
    assert (logger.handlers, logger.level, sys.stdout) == before
    assert capsys.readouterr().out == "shown\n"


def test_each_thread_with_tee_gets_its_own_log_and_both_are_printed(capsys):
    together, before = Barrier(2, timeout=60), sys.stdout

    class Meeting(StringIO):
        """Makes sure that the two solves overlap."""

        def write(self, text):
            if not self.tell():
                together.wait()
            return super().write(text)

    def solve(number):
        return IpoptCasadi().solve(hock_schittkowski(number), tee=[Meeting(), True]).solver_log

    with ThreadPoolExecutor(2) as threads:
        logs = list(threads.map(solve, [6, 71]))
    assert [log.count("EXIT: Optimal Solution Found") for log in logs] == [1, 1]
    assert "1.7014017" in logs[1] and "1.7014017" not in logs[0]
    assert sys.stdout is before
    assert sorted(capsys.readouterr().out) == sorted("".join(logs))
