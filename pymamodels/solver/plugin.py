"""`SolverFactory("ipopt_casadi")`, for both of Pyomo's solver APIs."""

import datetime
import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from weakref import WeakKeyDictionary

import casadi
from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigDict
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pymamodels.checks import Array
from pymamodels.errors import InputError
from pymamodels.internals import all_capabilities
from pymamodels.quiet import printing_to
from pymamodels.solver.ipopt import in_one_spelling
from pymamodels.solver.solution import SOLVED, Iterate, Solution
from pymamodels.solver.survey import Survey
from pymamodels.solver.translation import Translation

NAME = "ipopt_casadi"
_SHORTEST_TIME = 1e-9
# Scripts written for the `ipopt` executable pass these.
_NOT_TAKEN = {
    "logfile": 'Pass options={"output_file": ...}',
    "options_string": "Pass options= with a dict",
    "suffixes": "Declare each Suffix on the model",
    "warmstart": 'It starts from the values anyway; for multipliers, set "warm_start_init_point"',
}


class _Translations(WeakKeyDictionary[Any, Translation]):
    """A translation for each block, kept as long as the block lives, and left out of copies."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Translations, ()

    def __deepcopy__(self, memo: Any) -> "_Translations":
        return _Translations()


class _Tee(StringIO):
    def __init__(self, streams: Sequence[Any]) -> None:
        super().__init__()
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
        return super().write(text)


@contextmanager
def _logging_to(log: _Tee, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The options with which IPOPT's log reaches `log`. Outside the main thread CasADi prints past
    Python, so there the log goes through a file and comes when the solve has ended.
    """
    if threading.current_thread() is threading.main_thread():
        with printing_to(log):
            yield options
        return
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        to_file = {"output_file": f"{folder}/log", "file_print_level": options["print_level"]}
        options = {**to_file, **options, "print_level": 0}
        yield options
        with suppress(FileNotFoundError):
            log.write(Path(options["output_file"]).read_text())


class IpoptCasadi(SolverBase):
    """IPOPT in this process, for any continuous Pyomo NLP.

    It translates a block once and notices later edits. It takes Pyomo's common settings (`tee`,
    `time_limit`, `load_solutions`, ...) and IPOPT's options as `solver_options`.
    """

    CONFIG = SolverConfig()
    CONFIG.declare(
        "writer_config",
        ConfigDict(implicit=True, description="Ignored, as no file is written. IDAES sets it."),
    )

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._translations = _Translations()

    def available(self) -> Any:
        """Whether CasADi carries IPOPT."""
        return Availability.FullLicense if casadi.has_nlpsol("ipopt") else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        """The version of CasADi."""
        return tuple(int(part) for part in casadi.__version__.split(".") if part.isdigit())

    def solve(self, model: Any, **settings: Any) -> Any:
        """Solve `model`. The `settings` override the solver's `config` for this call."""
        started, clock = datetime.datetime.now(datetime.UTC), time.perf_counter()
        config = self.config(value=settings, preserve_implicit=True)
        StaleFlagManager.mark_all_as_stale()
        survey = Survey(model)
        options, log = in_one_spelling(config.solver_options.value()), ""
        if (solution := self.translation(model).check_fixed(survey)) is None:
            solution, log = self.run(model, survey, options, config.time_limit, config.tee)
        results = _results(model, survey, solution)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log
        results.timing_info.start_timestamp = started
        results.timing_info.timer = config.timer or HierarchicalTimer()
        if config.raise_exception_on_nonoptimal_result and solution.termination is not SOLVED:
            raise NoOptimalSolutionError(
                f"{solution.message} Pass raise_exception_on_nonoptimal_result=False to go on."
            )
        if config.load_solutions:
            results.solution_loader.load_solution()
        results.timing_info.wall_time = time.perf_counter() - clock
        return results

    def translation(self, block: Any) -> Translation:
        """What is kept of a block from solve to solve."""
        return self._translations.setdefault(block, Translation())

    def run(
        self,
        block: Any,
        survey: Survey,
        options: Mapping[str, Any],
        time_limit: float | None,
        streams: Sequence[Any],
        multipliers: Array | None = None,
    ) -> tuple[Solution, str]:
        """Solve with options `in_one_spelling`, without Pyomo's objects. Returns the log too."""
        translation = self.translation(block)
        if time_limit is not None and time_limit < math.inf:
            options = {**options, "max_wall_time": max(time_limit, _SHORTEST_TIME)}
        if not streams:
            return translation.solve(survey, {**options, "print_level": 0}, multipliers), ""
        with _logging_to(log := _Tee(streams), {"print_level": 5, **options}) as options:
            solution = translation.solve(survey, options, multipliers)
        return solution, log.getvalue()


class LegacyIpoptCasadi(LegacySolverWrapper, IpoptCasadi):
    """`IpoptCasadi` as `pyomo.environ.SolverFactory` returns it."""

    # Pyomo would put this on each instance, where it cannot be copied or pickled.
    _capabilities = all_capabilities(LegacySolverWrapper)

    def solve(self, model: Any, **settings: Any) -> Any:
        """Solve `model`. The `settings` hold for this call only."""
        for name, instead in _NOT_TAKEN.items():
            if settings.pop(name, None):
                raise InputError(f"{NAME} does not take {name}=. {instead}.")
        # Pyomo's wrapper would write them into the solver's own configuration.
        kept = self.config
        self.__dict__["config"] = kept(preserve_implicit=True)
        own = kept.solver_options.value()
        for name in ("options", "solver_options"):
            if settings.get(name) is not None:
                settings[name] = {**own, **settings[name]}
        settings.setdefault("tee", kept.tee)
        try:
            return super().solve(model, **settings)
        finally:
            self.__dict__["config"] = kept

    def _map_results(self, model: Any, results: Any) -> Any:
        legacy_results, legacy_solution = super()._map_results(model, results)
        legacy_results.solver.message = results.extra_info.message
        legacy_results.solver.iterations = results.extra_info.iteration_count
        return legacy_results, legacy_solution


class _Loader(SolutionLoader):
    def __init__(self, model: Any, iterate: Iterate) -> None:
        self._pyomo_model, self._iterate = model, iterate

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _select(self._iterate.variables, self._iterate.values, vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        return dict(_select(self._iterate.constraints, self._iterate.duals, cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _select(self._iterate.variables, self._iterate.reduced_costs, vars_to_load)

    def load_import_suffixes(self) -> None:
        self._iterate.load_suffixes(self._collect_and_clear_import_suffixes().values())


def _select(members: Sequence[Any], numbers: Any, wanted: Sequence[Any] | None) -> Any:
    found = ComponentMap(zip(members, numbers.tolist(), strict=True))
    if wanted is None:
        return found
    return ComponentMap((member, found[member]) for member in wanted if member in found)


def _results(model: Any, survey: Survey, solution: Solution) -> Any:
    results = Results()
    results.termination_condition = solution.termination
    results.extra_info.iteration_count = solution.iterations
    results.extra_info.message = solution.message
    if solution.iterate is None:
        results.solution_status = SolutionStatus.noSolution
        results.solution_loader = NoSolutionSolutionLoader(model, solution.message)
        return results
    results.solution_loader = _Loader(model, solution.iterate)
    if solution.termination is SOLVED:
        results.solution_status = SolutionStatus.optimal
    elif solution.is_feasible:
        results.solution_status = SolutionStatus.feasible
    else:
        results.solution_status = SolutionStatus.infeasible
    if solution.is_feasible and survey.objective is not None:
        results.incumbent_objective = solution.iterate.objective
    return results


SolverFactory.register(NAME, doc="IPOPT in process, through CasADi")(IpoptCasadi, LegacyIpoptCasadi)
