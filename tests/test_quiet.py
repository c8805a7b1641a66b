import logging
import sys
from threading import Event, Thread

from pymamodels.quiet import quiet_pyomo, quiet_stdout


def test_threads_that_overlap_leave_the_log_and_the_output_as_they_were(capsys):
    logger, entered, may_leave = logging.getLogger("pyomo"), Event(), Event()
    before = list(logger.handlers), logger.level, sys.stdout

    def outlast():
        with quiet_pyomo, quiet_stdout:
            entered.set()
            may_leave.wait(60)
            print("hidden")

    other = Thread(target=outlast)
    with quiet_pyomo, quiet_stdout:
        other.start()
        assert entered.wait(60)
    is_still_quiet = not logger.isEnabledFor(logging.ERROR)
    may_leave.set()
    other.join()
    assert is_still_quiet
    assert (logger.handlers, logger.level, sys.stdout) == before
    assert capsys.readouterr().out == ""
