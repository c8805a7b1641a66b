"""Four tanks whose valves move periodically: Mirasierra (2020), section 7."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels.controllers import OptimalOrbit, PeriodicMA
from pymamodels.modeling.process import Process
from pymamodels.modifiers.periodic.gradients import PhaseGradients
from pymamodels.periodic import EstimatedPhaseGradients, ExactPhaseGradients
from pymamodels.results.run import Run
from pymamodels.studies.study import Setup, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Limits = Mapping[str, tuple[float | None, float | None]] | None

SAMPLE_TIME, PERIOD = 5.0, 10
_HORIZON, _FILTER_GAIN = 10, 0.6
_VALVES = {
    "gamma_a": (0.3, 0.375, 0.45, 0.525, 0.6, 0.4, 0.35, 0.3, 0.25, 0.2),
    "gamma_b": (0.6, 0.525, 0.45, 0.375, 0.3, 0.4, 0.425, 0.45, 0.475, 0.5),
}
_CONSTANTS = {"a_1": 1.31e-4, "a_2": 1.51e-4, "a_3": 0.927e-4, "a_4": 0.882e-4, "S": 0.03}
_GRAVITY = 9.81
# The linearization point, which is also the start, and the upper bounds.
_LEVELS = {"h_1": (0.7293, 1.36), "h_2": (0.8102, 1.36), "h_3": (0.6594, 1.3), "h_4": (0.9408, 1.3)}
_FLOWS = {"q_a": (1.948, 3.6), "q_b": (2.0, 4.0)}
_LOWEST_LEVEL = 0.2
# Equation 13, in deviations from the linearization point.
_LINEAR = {
    "h_1": {"h_1": 0.945, "h_3": 0.040, "q_a": 0.0135, "q_b": 0.0006},
    "h_2": {"h_2": 0.940, "h_4": 0.032, "q_a": 0.0005, "q_b": 0.0180},
    "h_3": {"h_3": 0.959, "q_b": 0.0272},
    "h_4": {"h_4": 0.967, "q_a": 0.0319},
}
_UNITS = {"time": "s", **dict.fromkeys(_LEVELS, "m"), **dict.fromkeys(_FLOWS, "m³/h")}


def plant(limits: Limits = None) -> Process:
    """The nonlinear tanks. `valves()` has the schedules of their parameters."""
    m = _tanks(ContinuousSet(bounds=(0, 1)))
    for name, value in {**_CONSTANTS, "gamma_a": 0.3, "gamma_b": 0.4}.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    for name in _LEVELS:
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))

    def balance(m: Any, tank: int, t: float) -> Any:
        out = {
            each: m.component(f"a_{each}") * pyo.sqrt(2 * _GRAVITY * m.component(f"h_{each}")[t])
            for each in range(1, 5)
        }
        q_a, q_b = m.q_a[t] / 3600, m.q_b[t] / 3600
        inflow = {
            1: out[3] + m.gamma_a * q_a,
            2: out[4] + m.gamma_b * q_b,
            3: (1 - m.gamma_b) * q_b,
            4: (1 - m.gamma_a) * q_a,
        }
        return m.component(f"dh_{tank}")[t] == (inflow[tank] - out[tank]) / m.S

    m.balance = pyo.Constraint(range(1, 5), m.t, rule=balance)
    return _process(m, limits)


def model(limits: Limits = None) -> Process:
    """The linear, time-invariant model over one sample of 5 s."""
    m, point = _tanks(pyo.RangeSet(0, 1)), _LEVELS | _FLOWS

    def balance(m: Any, level: str, t: int) -> Any:
        if t == m.t.last():
            return pyo.Constraint.Skip
        terms = (gain * (m.component(by)[t] - point[by][0]) for by, gain in _LINEAR[level].items())
        return m.component(level)[t + 1] == point[level][0] + sum(terms)

    m.balance = pyo.Constraint(list(_LEVELS), m.t, rule=balance)
    return _process(m, limits)


def valves() -> dict[str, Callable[[float], float]]:
    """Equation 15, as `parameters` for a `Simulator` of the plant."""

    def repeat(values: Sequence[float]) -> Callable[[float], float]:
        return lambda time: values[round(time / SAMPLE_TIME) % PERIOD]

    return {name: repeat(values) for name, values in _VALVES.items()}


def _tanks(time: Any) -> Any:
    m = pyo.ConcreteModel(name="four_tanks")
    m.t = time
    for name, (start, highest) in (_LEVELS | _FLOWS).items():
        lowest = _LOWEST_LEVEL if name in _LEVELS else 0.0
        m.add_component(name, pyo.Var(m.t, bounds=(lowest, highest), initialize=start))
    # Equation 14, with p V_min / A = 20 · 0.012 / 0.03.
    m.cost = pyo.Expression(
        m.t, rule=lambda m, t: m.q_a[t] ** 2 + m.q_b[t] ** 2 + 8 / (m.h_1[t] + m.h_2[t])
    )
    return m


def _process(m: Any, limits: Limits) -> Process:
    levels = [m.component(name) for name in _LEVELS]
    return Process(m, [m.q_a, m.q_b], levels, cost=m.cost, limits=limits, time=m.t, units=_UNITS)


def _controller(setup: Setup, modifiers: PhaseGradients | None, gain: float | None) -> PeriodicMA:
    return PeriodicMA(
        model(),
        setup.sample_time,
        period=PERIOD,
        horizon=_HORIZON,
        modifiers=modifiers,
        disturbance_gain=gain,
        solver=setup.solver,
    )


def _figures(runs: Sequence[Run]) -> dict[str, "Figure"]:
    # Matplotlib is slow to import, and listing the studies has no need of it.
    from pymamodels.controllers.periodic.plots import orbit_figure

    return {"The settled orbits": orbit_figure(runs, PERIOD)}


STUDY = Study(
    description="Periodic modifier adaptation of four tanks from a linear model (Mirasierra 2020)",
    plant=plant,
    schemes={
        "periodic-ma": lambda setup: _controller(
            setup, ExactPhaseGradients(setup.plant, filter_gain=_FILTER_GAIN), _FILTER_GAIN
        ),
        "periodic-ma-estimated": lambda setup: _controller(
            setup, EstimatedPhaseGradients(seed=setup.seed), None
        ),
        "no-modifiers": lambda setup: _controller(setup, None, _FILTER_GAIN),
    },
    sample_time=SAMPLE_TIME,
    steps=600,
    simulator={"parameters": valves()},
    reference=OptimalOrbit(PERIOD, cost_at="start"),
    figures=_figures,
)
