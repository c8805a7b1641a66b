"""Drive a process plant to its economic optimum although its Pyomo model is wrong."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from pymamodels.registration import register_solver
from pymamodels.version import __version__

if TYPE_CHECKING:
    from pymamodels.checkpoints.saving import load_checkpoint, save_checkpoint
    from pymamodels.errors import InputError, PymamodelsError, SolveError
    from pymamodels.explanation.result import Explanation
    from pymamodels.fitting.fitter import fit
    from pymamodels.fitting.result import Fit
    from pymamodels.layers.terms.setpoints import Band
    from pymamodels.logs.format import LogFormat
    from pymamodels.logs.replaying import replay
    from pymamodels.logs.result import Replay
    from pymamodels.loop.controller import Controller
    from pymamodels.loop.simulation import simulate
    from pymamodels.modeling.idaes_solver import use_solver_in_idaes
    from pymamodels.modeling.process import Process
    from pymamodels.modeling.tables import lookup
    from pymamodels.moves import Decision, FailurePolicy, Move
    from pymamodels.plant.simulator import Simulator
    from pymamodels.results.run import Run
    from pymamodels.results.stored import load_run, save_run
    from pymamodels.stages.collocation import Collocation
    from pymamodels.stages.sampled import SampledModel
    from pymamodels.studies.catalog import load_study
    from pymamodels.studies.study import Setup, Study
    from pymamodels.supervision.readings import ReadingChecks
    from pymamodels.sweeps.result import Sweep
    from pymamodels.sweeps.runner import sweep

# In a source checkout, `controllers` and `flowsheets` lie beside this package, not inside it.
_checkout = Path(__file__).resolve().parent.parent
if (_checkout / "setup.cfg").is_file() and (_checkout / "controllers").is_dir():
    __path__.append(str(_checkout))

__all__ = [
    "Band",
    "Collocation",
    "Controller",
    "Decision",
    "Explanation",
    "FailurePolicy",
    "Fit",
    "InputError",
    "LogFormat",
    "Move",
    "Process",
    "PymamodelsError",
    "ReadingChecks",
    "Replay",
    "Run",
    "SampledModel",
    "Setup",
    "Simulator",
    "SolveError",
    "Study",
    "Sweep",
    "__version__",
    "fit",
    "load_checkpoint",
    "load_run",
    "load_study",
    "lookup",
    "replay",
    "save_checkpoint",
    "save_run",
    "simulate",
    "sweep",
    "use_solver_in_idaes",
]

# Each name is imported at its first use, so that `pymamodels --help` need not wait for them.
_MODULES = {
    "Band": "layers.terms.setpoints",
    "Collocation": "stages.collocation",
    "Controller": "loop.controller",
    "Decision": "moves",
    "Explanation": "explanation.result",
    "FailurePolicy": "moves",
    "Fit": "fitting.result",
    "InputError": "errors",
    "LogFormat": "logs.format",
    "Move": "moves",
    "Process": "modeling.process",
    "PymamodelsError": "errors",
    "ReadingChecks": "supervision.readings",
    "Replay": "logs.result",
    "Run": "results.run",
    "SampledModel": "stages.sampled",
    "Setup": "studies.study",
    "Simulator": "plant.simulator",
    "SolveError": "errors",
    "Study": "studies.study",
    "Sweep": "sweeps.result",
    "fit": "fitting.fitter",
    "load_checkpoint": "checkpoints.saving",
    "load_run": "results.stored",
    "load_study": "studies.catalog",
    "lookup": "modeling.tables",
    "replay": "logs.replaying",
    "save_checkpoint": "checkpoints.saving",
    "save_run": "results.stored",
    "simulate": "loop.simulation",
    "sweep": "sweeps.runner",
    "use_solver_in_idaes": "modeling.idaes_solver",
}

if not TYPE_CHECKING:  # A type checker would take any misspelled name for one of these.

    def __getattr__(name):
        if name in _MODULES:
            globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
            return globals()[name]
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})


register_solver()
