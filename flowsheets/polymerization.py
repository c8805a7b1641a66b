"""Robust NMPC of a polymerization batch with uncertain kinetics and heat: Lucia (2014)."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from pymamodels.checks import not_negative
from pymamodels.controllers import ScenarioNMPC
from pymamodels.estimation import ExtendedKalmanFilter
from pymamodels.flowsheets import polymerization_reactor as case
from pymamodels.modeling.process import Process
from pymamodels.results.run import Run
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.sampled import DEFAULT_SOLVER
from pymamodels.studies.study import Setup, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The others follow from the inputs' bounds and the mass balances, so they need no slack.
_SOFT_LIMITS = ("T_R", "T_adiab", "m_fed")
_BARRIER = 0.2  # kg
_TEMPERATURE_NOISE, _MASS_NOISE = 0.05, 5.0  # K and kg: what the filter of `adaptive` expects.
_TRACKING = {"scenarios": None, "setpoints": {"T_R": 90.0}, "tracking_penalty": 1e4}
_BIAS = {**_TRACKING, "bias_gain": 0.015}
_SCHEMES: dict[str, dict[str, Any]] = {
    "multi-stage": {},
    "nominal": {"scenarios": None},
    "tracking": _TRACKING,
    "tracking-bias": _BIAS,
    "worst-case-bias": {**_BIAS, "scenarios": [{"dH_R": 1235.0, "k_0": 9.1}]},
    "min-max": {"criterion": "worst"},
    "open-loop": {"policy": "open-loop"},
    "affine": {"policy": "affine", "criterion": "nominal"},
    "affine-varying": {"policy": "affine-varying", "criterion": "nominal"},
}


def plant() -> Process:
    """The reactor. The settings `plant.dH_R` and `plant.k_0` take it away from the model."""
    return case.reactor()


def model() -> Process:
    """The reactor with the nominal `dH_R` and `k_0`."""
    return case.reactor()


def controller(
    changes: Mapping[str, Any] | None = None, solver: Any = DEFAULT_SOLVER
) -> ScenarioNMPC:
    """The paper's multi-stage controller, with `changes` to the arguments of `ScenarioNMPC`."""
    arguments: dict[str, Any] = {
        "horizon": case.HORIZON,
        "scenarios": case.UNCERTAIN,
        "hard_limits": [name for name in case.STATES if name not in _SOFT_LIMITS],
        "move_penalty": case.MOVE_PENALTY,
        "barrier": _BARRIER,
        "collocation": Collocation(degree=2),
        **(changes or {}),
    }
    return ScenarioNMPC(model(), case.SAMPLE_TIME, solver=solver, **arguments)


def _scheme(changes: Mapping[str, Any], setup: Setup) -> ScenarioNMPC:
    barrier = not_negative("barrier", setup.settings["barrier"]) or None
    return controller({**changes, "barrier": barrier}, setup.solver)


def _low_variability(setup: Setup) -> ScenarioNMPC:
    # The paper gives no units for k_var. Here masses count in 100 kg, as the feed's moves do.
    weight = not_negative("k_var", setup.settings["k_var"])
    sizes = {name: 100.0 if row[2] == "kg" else 1.0 for name, row in case.STATES.items()}
    weights = {name: weight / size**2 for name, size in sizes.items()}
    return _scheme({"variability_penalty": weights}, setup)


def _adaptive(setup: Setup) -> ScenarioNMPC:
    is_mass = {name: row[2] == "kg" for name, row in case.STATES.items()}
    noise = {name: _MASS_NOISE if mass else _TEMPERATURE_NOISE for name, mass in is_mass.items()}
    estimator = ExtendedKalmanFilter(
        "none",
        parameters=list(case.UNCERTAIN),
        measurement_noise=noise,
        state_noise={name: size / 10 for name, size in noise.items()},
    )
    return _scheme({"narrowing": True, "estimator": estimator}, setup)


def _is_finished(states: Mapping[str, float]) -> bool:
    return states["m_P"] >= case.BATCH_POLYMER


def _figures(runs: Sequence[Run]) -> dict[str, "Figure"]:
    from matplotlib.figure import Figure

    from pymamodels.controllers.robust.plots import draw_fan, draw_ranges
    from pymamodels.results.plots import draw_runs

    columns = ["T_R", "T_adiab", "m_P", *case.INPUTS]
    row = runs[0].frame.iloc[len(runs[0].frame) // 4]
    predictor = controller()
    move = predictor.step({name: row[name] for name in [*case.STATES, *case.INPUTS]})
    figures = {"The batch and its limits": draw_runs(Figure(), runs, columns)}
    for run in (run for run in runs if "k_0_lowest" in run.frame):
        figures[f"The ranges of {run.name}"] = draw_ranges(Figure(), run)
    if move.status in ("ok", "violating"):
        heading = f"The multi-stage tree's prediction from {runs[0].name} at {row['time']:.2f} h"
        figures[heading] = draw_fan(Figure(), predictor.tree, columns)
    return figures


STUDY = Study(
    description="Scenario-tree NMPC of an industrial polymerization batch (Lucia 2014)",
    plant=plant,
    schemes={name: partial(_scheme, changes) for name, changes in _SCHEMES.items()}
    | {"low-variability": _low_variability, "adaptive": _adaptive},
    sample_time=case.SAMPLE_TIME,
    steps=720,
    settings={"barrier": _BARRIER, "k_var": 1.0},
    until=_is_finished,
    reference=None,
    figures=_figures,
)
