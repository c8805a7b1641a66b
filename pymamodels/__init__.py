"""Drive a process plant to its economic optimum although its Pyomo model is wrong."""

from pathlib import Path

from pymamodels.errors import InputError, PymamodelsError, SolveError
from pymamodels.logs.format import LogFormat
from pymamodels.logs.replaying import replay
from pymamodels.logs.result import Replay
from pymamodels.loop.controller import Controller
from pymamodels.loop.moves import Decision, FailurePolicy, Move
from pymamodels.loop.simulation import simulate
from pymamodels.loop.simulator import Simulator
from pymamodels.modeling.idaes_solver import use_solver_in_idaes
from pymamodels.modeling.process import Process
from pymamodels.results.run import Run
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.sampled import SampledModel
from pymamodels.storage.checkpoints import load_checkpoint, save_checkpoint
from pymamodels.storage.runs import load_run, save_run
from pymamodels.studies.catalog import load_study
from pymamodels.studies.study import Setup, Study
from pymamodels.sweeps.result import Sweep
from pymamodels.sweeps.runner import sweep
from pymamodels.version import __version__

# In a source checkout, `controllers` and `flowsheets` lie beside this package, not inside it.
_checkout = Path(__file__).resolve().parent.parent
if (_checkout / "setup.cfg").is_file() and (_checkout / "controllers").is_dir():
    __path__.append(str(_checkout))

__all__ = [
    "Collocation",
    "Controller",
    "Decision",
    "FailurePolicy",
    "InputError",
    "LogFormat",
    "Move",
    "Process",
    "PymamodelsError",
    "Replay",
    "Run",
    "SampledModel",
    "Setup",
    "Simulator",
    "SolveError",
    "Study",
    "Sweep",
    "__version__",
    "load_checkpoint",
    "load_run",
    "load_study",
    "replay",
    "save_checkpoint",
    "save_run",
    "simulate",
    "sweep",
    "use_solver_in_idaes",
]
