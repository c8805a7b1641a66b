"""One run of a sweep, as the process that an executor chose carries it out."""

import pickle
import threading
import time
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace

from pymamodels.errors import InputError, PymamodelsError
from pymamodels.results.run import Run
from pymamodels.studies.catalog import describe_error
from pymamodels.studies.study import Study
from pymamodels.sweeps.cases import Case
from pymamodels.sweeps.outcome import Outcome
from pymamodels.sweeps.portable import PickledStudy, StudyFile
from pymamodels.sweeps.reads import noting_reads
from pymamodels.version import __version__

# Neither Pyomo nor CasADi may be used from two threads at once.
_ONE_RUN_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Plan:
    """What all runs of a sweep share. `options` is the pickled pair of settings and solver."""

    study: PickledStudy | StudyFile
    steps: int
    options: bytes
    version: str = __version__


def run_case(plan: Plan, case: Case) -> Outcome:
    """An error of the run is its outcome. Only a worker that is unfit for any run raises."""
    if plan.version != __version__:
        raise InputError(
            f"executor: a worker has pymamodels {__version__}, and this is {plan.version}. "
            "Install the same version everywhere."
        )
    with _ONE_RUN_AT_A_TIME, noting_reads(plan.study.source_files) as reads:
        outcome = _outcome(plan, case)
    return replace(outcome, reads=reads)


def _outcome(plan: Plan, case: Case) -> Outcome:
    with ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        # Filters differ between kinds of workers, and the table must not.
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            study = stack.enter_context(plan.study.loaded())
        except Exception as error:
            raise InputError(
                f"study: a worker cannot load it ({_reason(error)}). Give every worker the "
                "packages and data files that the study needs."
            ) from None
        caught.clear()
        started = time.perf_counter()
        try:
            run = _run(study, plan, case)
            seconds = time.perf_counter() - started
            return Outcome.of(run, plan.steps, seconds, [str(each.message) for each in caught])
        except (Exception, SystemExit) as error:
            return Outcome(_reason(error))


def _run(study: Study, plan: Plan, case: Case) -> Run:
    settings, solver = pickle.loads(plan.options)
    run = study.run(
        case.scheme, steps=plan.steps, seed=case.seed, settings=settings | case.point, solver=solver
    )
    if run.ending == "interrupted":
        raise KeyboardInterrupt
    return run


def _reason(error: BaseException) -> str:
    if isinstance(error, PymamodelsError):
        text = str(error)
    else:
        text = describe_error(error) or f"{type(error).__name__}: {error}"
    partial = getattr(error, "run", None)
    when = f"After {len(partial.frame)} samples: " if isinstance(partial, Run) else ""
    return when + " ".join(text.split())
