"""How each of Pyomo's solver interfaces takes options and a time limit, and says how it ended."""

import logging
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from io import StringIO
from pathlib import PureWindowsPath
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase

# Pyomo tells these programs nothing of a time limit, and only kills them a second after it.
_TIME_OPTIONS = {"conopt": "maxftime", "baron": "MaxTime"}
_LEAST_SECONDS = 1e-3  # Some solvers take a limit of zero for none.
_ITERATIONS = re.compile(r"Number of Iterations\.*: *(\d+)")
_ACCEPTABLE = "Solved To Acceptable Level"
_CYIPOPT_SOLVED = (0, 1, 6)  # IPOPT's codes for solved, acceptable, and a square problem solved.


@dataclass(frozen=True)
class Ending:
    """`condition` is the solver's own word for why it stopped."""

    ok: bool
    condition: str
    iterations: int = 0


class Interface:
    """`SolverFactory`'s first interface. Most solvers have it, and so has any object of a user's.

    Attributes:
        takes_multipliers: Whether a solve can start from the multipliers in the suffixes.
        leaves_scaling_to_ipopt: Whether `scaling_factor` counts only if IPOPT is told to use it.
    """

    takes_multipliers = True
    leaves_scaling_to_ipopt = True
    requirement = ""

    def __init__(self, solver: Any) -> None:
        self.solver = solver

    @property
    def name(self) -> str:
        """The name under which the solver is registered, or else that of its class."""
        solver = self.solver
        # The stand-in that Pyomo returns for an unknown name has a `type`, and raises on `name`.
        name = str(vars(solver).get("type") or getattr(solver, "name", type(solver).__name__))
        # This kind of path takes either slash.
        return PureWindowsPath(solver.options.solver or name).stem if name == "asl" else name

    @property
    def words(self) -> set[str]:
        """Of its name: "ipopt_v2" and "MyIpopt" have the word "ipopt", and "ripopt" has not."""
        return {word.lower() for word in re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", self.name)}

    @property
    def is_ipopt(self) -> bool:
        return not self.words.isdisjoint(("ipopt", "cyipopt"))

    @property
    def takes_ipopt_options(self) -> bool:
        return self.is_ipopt or "pounce" in self.words

    @property
    def options(self) -> Any:
        """The solver object's own, to read or to change."""
        options = getattr(self.solver, "options", None)
        if options is None:
            return getattr(getattr(self.solver, "config", None), "options", {})
        return options

    def own_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name != "solver"}

    def is_available(self) -> bool:
        return not hasattr(type(self.solver), "available") or bool(self.solver.available(False))

    def solve(self, block: Any, options: Mapping[str, Any], time_limit: float | None) -> Ending:
        """Solve, and load the last point if there is one. The solver keeps its settings."""
        seconds = None if time_limit in (None, math.inf) else max(time_limit or 0, _LEAST_SECONDS)
        return self._solve(block, self._options_for(dict(options), seconds), seconds)

    def _options_for(self, options: dict[str, Any], seconds: float | None) -> dict[str, Any]:
        own = self.own_options()
        name = "max_cpu_time" if self.takes_ipopt_options else _TIME_OPTIONS.get(self.name)
        if name and seconds is not None:
            options[name] = min(seconds, float(own.get(name, math.inf)))
        if self.name in ("scip_direct", "scip_persistent"):
            # SCIP holds the interpreter, so nothing empties the pipe into which Pyomo leads its
            # log. Once that is full, it waits for ever.
            options.setdefault("display/verblevel", own.get("display/verblevel", 0))
        return options

    def _solve(self, block: Any, options: dict[str, Any], seconds: float | None) -> Ending:
        settings: dict[str, Any] = {"options": options} if options else {}
        if seconds is not None and not self.takes_ipopt_options:
            settings["timelimit"] = seconds
        return self._ending(self.solver.solve(block, **settings))

    def _ending(self, results: Any) -> Ending:
        ok, log = pyo.check_optimal_termination(results), vars(self.solver).get("_log") or ""
        return Ending(ok, str(results.solver.termination_condition), _iterations(log))


class _New(Interface):
    """`pyomo.contrib.solver`, which scales a model as it writes it."""

    leaves_scaling_to_ipopt = False

    @property
    def options(self) -> Any:
        return self.solver.config.solver_options

    def own_options(self) -> dict[str, Any]:
        return dict(self.options.value())

    def is_available(self) -> bool:
        return bool(self.solver.available())

    def _solve(self, block: Any, options: dict[str, Any], seconds: float | None) -> Ending:
        results = self.solver.solve(
            block,
            solver_options=options,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **({} if seconds is None else {"time_limit": seconds}),
        )
        if results.solution_status.name != "noSolution":
            results.solution_loader.load_solution()
        condition = results.termination_condition.name
        iterations = results.extra_info.value().get("iteration_count") or 0
        return Ending(condition == "convergenceCriteriaSatisfied", condition, iterations)


class _Wrapped(_New):
    """A new solver behind the first interface, which would keep one call's settings for good."""

    def is_available(self) -> bool:
        return Interface.is_available(self)

    def _solve(self, block: Any, options: dict[str, Any], seconds: float | None) -> Ending:
        config = self.solver.config
        own, own_limit = self.own_options(), config.time_limit
        try:
            return Interface._solve(self, block, own | options, seconds)
        finally:
            config.solver_options.reset()
            config.solver_options.set_value(own)
            config.time_limit = own_limit


class _Gams(Interface):
    """Its options go to Pyomo's writer, and those of GAMS itself are lines of text."""

    def _solve(self, block: Any, options: dict[str, Any], seconds: float | None) -> Ending:
        lines = self.options.get("add_options") or []
        lines = [lines] if isinstance(lines, str) else list(lines)
        if seconds is not None:
            lines.append(f"option reslim={seconds:.3f};")
        return self._ending(self.solver.solve(block, add_options=lines))


class _Cyipopt(Interface):
    takes_multipliers = False
    requirement = "It needs the package cyipopt, and PyNumero's library: `pyomo build-extensions`."

    @property
    def name(self) -> str:
        return "cyipopt"

    def is_available(self) -> bool:
        from pyomo.contrib.pynumero.asl import AmplInterface

        return super().is_available() and bool(AmplInterface.available())

    def _solve(self, block: Any, options: dict[str, Any], seconds: float | None) -> Ending:
        summary = self.solver.solve(block, options=options).solver
        objective = next(block.component_data_objects(pyo.Objective, active=True), None)
        # Its multipliers are those of IPOPT's Lagrangian. Pyomo's are the objective's slopes.
        sense = 1 if objective is None or objective.is_minimizing() else -1
        for name, sign in {"dual": -sense, "ipopt_zL_out": sense, "ipopt_zU_out": -sense}.items():
            if isinstance(suffix := block.component(name), pyo.Suffix):
                suffix.update([(member, sign * value) for member, value in suffix.items()])
        return Ending(summary.return_code in _CYIPOPT_SOLVED, str(summary.termination_condition))


class _Appsi(Interface):
    """Called without its wrapper, which takes any component named `slack` for that suffix."""

    takes_multipliers = False
    leaves_scaling_to_ipopt = False  # It writes no suffixes.

    @property
    def name(self) -> str:
        own = [each for each in type(self.solver).__mro__ if ".appsi.solvers." in each.__module__]
        return f"appsi_{own[0].__name__.lower()}" if own else super().name

    @property
    def options(self) -> Any:
        return getattr(self.solver, f"{self.name.removeprefix('appsi_')}_options", {})

    def is_available(self) -> bool:
        return bool(self._unwrapped().available())

    def _unwrapped(self) -> Any:
        is_wrapped = isinstance(self.solver, appsi.LegacySolverInterface)
        return super(appsi.LegacySolverInterface, self.solver) if is_wrapped else self.solver

    def _solve(self, block: Any, options: dict[str, Any], seconds: float | None) -> Ending:
        with self._configured(options, seconds) as log:
            results = self._unwrapped().solve(block)
        if _ACCEPTABLE in log.getvalue():  # It knows no such ending, and would hold the point back.
            results.termination_condition = appsi.TerminationCondition.optimal
            results.best_feasible_objective = math.nan
        if ok := results.termination_condition == appsi.TerminationCondition.optimal:
            self._load(block, results.solution_loader)
        return Ending(ok, results.termination_condition.name, _iterations(log.getvalue()))

    @contextmanager
    def _configured(self, options: dict[str, Any], seconds: float | None) -> Iterator[StringIO]:
        solver, log = self.solver, StringIO()
        own, own_config = self.own_options(), solver.config
        solver.config = config = own_config()
        config.load_solution = False
        if seconds is not None and not self.takes_ipopt_options:
            config.time_limit = seconds
        if "solver_output_logger" in config:
            config.solver_output_logger = logging.Logger(self.name)
            config.solver_output_logger.addHandler(logging.StreamHandler(log))
        self.options.update(options)
        try:
            yield log
        finally:
            solver.config = own_config
            self.options.clear()
            self.options.update(own)

    def _load(self, block: Any, loader: Any) -> None:
        loader.load_vars()
        if isinstance(dual := block.component("dual"), pyo.Suffix) and dual.import_enabled():
            dual.update(loader.get_duals())
        if self.is_ipopt:
            objective = next(block.component_data_objects(pyo.Objective, active=True), None)
            sense = 1 if objective is None or objective.is_minimizing() else -1
            for variable, slope in loader.get_reduced_costs().items():
                block.ipopt_zL_out[variable] = slope if sense * slope > 0 else 0.0
                block.ipopt_zU_out[variable] = slope if sense * slope < 0 else 0.0


def interface_of(solver: Any) -> Interface:
    if isinstance(solver, SolverBase):
        return (_Wrapped if isinstance(solver, LegacySolverWrapper) else _New)(solver)
    if isinstance(solver, appsi.Solver):
        return _Appsi(solver)
    # By name, as it takes long to import these classes.
    classes = {each.__name__ for each in type(solver).__mro__}
    if "PyomoCyIpoptSolver" in classes:
        return _Cyipopt(solver)
    return (_Gams if classes & {"GAMSShell", "GAMSDirect"} else Interface)(solver)


def _iterations(log: str) -> int:
    counted = _ITERATIONS.search(log)
    return int(counted[1]) if counted else 0
