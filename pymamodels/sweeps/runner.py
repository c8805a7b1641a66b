"""`sweep`: run every case that is not on disk yet, and keep each as it ends."""

import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from pymamodels.checks import count, instance
from pymamodels.errors import PymamodelsError
from pymamodels.solver.foreign import find_solver
from pymamodels.stages.sampled import DEFAULT_SOLVER
from pymamodels.stopping import GLANCE
from pymamodels.storage.files import FilePath
from pymamodels.studies.study import Settings, Study
from pymamodels.sweeps.cases import MAX_RUNS, Case, check_grid, list_cases
from pymamodels.sweeps.data import DataFiles
from pymamodels.sweeps.executors import check_choice, has_killed_its_process, open_executor
from pymamodels.sweeps.fingerprint import fingerprint, survey
from pymamodels.sweeps.ledger import Ledger
from pymamodels.sweeps.outcome import Outcome
from pymamodels.sweeps.portable import make_portable, pack
from pymamodels.sweeps.progress import showing_progress
from pymamodels.sweeps.reads import files_named
from pymamodels.sweeps.result import Sweep
from pymamodels.sweeps.worker import Plan, run_case

_DIED = Outcome("The run's process died: it crashed, was killed or ran out of memory.")


def sweep(
    study: str | Study,
    schemes: str | Iterable[str] | None = None,
    *,
    grid: Mapping[str, Iterable[Any]] | None = None,
    seeds: int | Iterable[int] = 1,
    steps: int | None = None,
    settings: Settings | None = None,
    solver: Any = DEFAULT_SOLVER,
    jobs: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    out: FilePath | None = None,
    progress: bool = True,
    max_runs: int = MAX_RUNS,
) -> Sweep:
    """Run a study for every combination of scheme, settings and seed.

    A run that fails becomes a row with its reason. Ctrl-C returns the runs so far, with a warning.

    Args:
        study: A `Study`, an installed study's name, or "file.py:name".
        schemes: A name, several, or "all". The default is the study's first.
        grid: The values to try, by the name of a setting such as "noise" or "plant.k_1".
        seeds: How many seeds to try, counted from 0, or the seeds themselves.
        steps: Samples in each run. The default is the study's.
        settings: Changes that all runs share.
        solver: A `SolverFactory` name or a solver.
        jobs: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask scheduler, to run on its cluster instead.
        executor: Any `concurrent.futures.Executor`, to run on it instead.
        out: The folder for `sweep.csv`, `timings.csv`, `report.html` and the finished runs. A sweep
            into the same folder does only the runs that are missing or failed, unless the study
            or a file that it reads has changed.
        progress: Whether to show progress on standard error.
        max_runs: A sweep with more runs is refused.
    """
    check_choice(jobs, scheduler, executor)
    loaded, portable = make_portable(study)
    instance("settings", settings or {}, Mapping, "a dict from setting to value")
    fixed = dict(settings or {})
    find_solver(solver)
    loaded.build_plant(settings=fixed, solver=solver)
    values = check_grid(loaded, grid, fixed)
    cases = list_cases(loaded, schemes, values, seeds, max_runs)
    length = loaded.steps if steps is None else count("steps", steps)
    plan = Plan(portable, length, pack("settings, solver", (fixed, solver)))
    name = study if isinstance(study, str) else loaded.description or "sweep"
    named = {*portable.named_files, *files_named(survey((fixed, values)).texts)}
    data = DataFiles(named.difference(portable.source_files))
    ledger = Ledger(name, cases, out, _shared(plan, fixed, solver), data)
    with ledger.opened(_introduction(loaded, plan, fixed)):
        if missing := ledger.missing():
            with (
                open_executor(jobs, scheduler, executor, len(missing)) as workers,
                showing_progress(len(cases), len(cases) - len(missing), progress) as advance,
            ):
                _work_off(workers, plan, ledger, advance)
    return ledger.result()


def _introduction(study: Study, plan: Plan, settings: Settings) -> str:
    changes = "".join(f", {name} = {value}" for name, value in settings.items())
    return f"{study.description}. Up to {plan.steps} samples a run{changes}.".removeprefix(". ")


def _shared(plan: Plan, settings: Settings, solver: Any) -> dict[str, Any]:
    return {
        "study": plan.study.fingerprint,
        "settings": fingerprint(sorted(settings.items())),
        "solver": solver if isinstance(solver, str) else fingerprint(solver),
        "steps": plan.steps,
        "pymamodels": plan.version,
    }


def _work_off(
    workers: Executor, plan: Plan, ledger: Ledger, advance: Callable[[Case, Outcome], None]
) -> None:
    def attempt(places: list[int], is_last: bool) -> None:
        futures: dict[Future[Outcome], int] = {}
        try:
            with _blaming_workers():
                for place in places:
                    futures[workers.submit(run_case, plan, ledger.cases[place])] = place
            for future in _as_completed(futures):
                if (outcome := _outcome(future)) is not _DIED or is_last:
                    ledger.record(futures[future], outcome)
                    advance(ledger.cases[futures[future]], outcome)
        finally:
            for future in futures:
                future.cancel()

    try:
        attempt(ledger.missing(), is_last=False)
        # Another run may have used up the memory, or taken down a worker that they shared.
        for place in ledger.missing():
            attempt([place], is_last=True)
    except KeyboardInterrupt:
        held = f"{len(ledger.outcomes)} of {len(ledger.cases)} runs"
        again = "" if ledger.folder is None else " Run it again to continue."
        warnings.warn(f"Interrupted: the sweep holds {held}.{again}", stacklevel=3)


def _as_completed(futures: Collection[Future[Outcome]]) -> Iterator[Future[Outcome]]:
    """The library's own function waits in one piece, during which Windows delivers no Ctrl-C."""
    ended: SimpleQueue[Future[Outcome]] = SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    left = len(futures)
    while left:
        with suppress(Empty):
            yield ended.get(timeout=GLANCE)
            left -= 1


def _outcome(future: Future[Outcome]) -> Outcome:
    with _blaming_workers():
        error = future.exception()
        return _DIED if error is not None and has_killed_its_process(error) else future.result()


@contextmanager
def _blaming_workers() -> Iterator[None]:
    try:
        yield
    except PymamodelsError:
        raise
    except Exception as error:
        raise PymamodelsError(
            f"The workers have failed ({error!r}). Check that they are up and can import "
            "pymamodels, and run the sweep again."
        ) from error
