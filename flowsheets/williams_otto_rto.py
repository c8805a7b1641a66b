"""The Williams-Otto reactor at steady state, in mass fractions: Marchetti (2017), section 4."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo

from pymamodels.controllers.rto.modifier_adaptation import ModifierAdaptation
from pymamodels.controllers.rto.two_step import TwoStepRTO
from pymamodels.modeling.process import Process
from pymamodels.modifiers import Safeguarded
from pymamodels.results.run import Run
from pymamodels.rto import (
    GradientAccuracy,
    PastPoints,
    QuadraticBounds,
    RobustBounds,
    plot_iterates,
)
from pymamodels.studies.study import Setup, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIRST_PRICES = {"price_P": 1073.25, "price_E": 25.92, "price_A": 94.18, "price_B": 95.0}
SECOND_PRICES = {"price_P": 1043.38, "price_E": 20.92, "price_A": 79.23, "price_B": 118.34}
_PRICE_CHANGE = 100
_CURVATURE = {"X_A": 0.2326, "X_G": 0.3301}
_MISMATCH_CURVATURE = {"X_A": 0.0132, "X_G": 0.2349}

# Each reaction's factor, activation temperature, reactants and mass stoichiometry.
_Reaction = tuple[float, float, str, Mapping[str, float]]
_THREE_REACTIONS: Sequence[_Reaction] = (
    (1.6599e6, 6666.7, "AB", {"A": -1, "B": -1, "C": 2}),
    (7.2117e8, 8333.3, "BC", {"B": -1, "C": -2, "E": 2, "P": 1}),
    (2.6745e12, 11111.0, "CP", {"C": -1, "G": 1.5, "P": -0.5}),
)
_TWO_REACTIONS: Sequence[_Reaction] = (
    (2.189e8, 8077.6, "ABB", {"A": -1, "B": -2, "E": 2, "P": 1}),
    (4.310e13, 12438.5, "ABP", {"A": -1, "B": -1, "G": 3, "P": -1}),
)
_GUESSES = {"A": 0.11, "B": 0.58, "C": 0.02, "E": 0.18, "G": 0.02, "P": 0.08}


def plant() -> Process:
    """The reactor as it is: three reactions and the intermediate C."""
    return _reactor(_THREE_REACTIONS, "ABCEGP")


def model() -> Process:
    """The reactor with two reactions and no intermediate."""
    return _reactor(_TWO_REACTIONS, "ABEGP")


def _reactor(reactions: Sequence[_Reaction], species: str) -> Process:
    m = pyo.ConcreteModel(name="williams_otto_rto")
    factors = {f"k_{number}0": each[0] for number, each in enumerate(reactions, start=1)}
    for name, value in (factors | {"F_A": 1.8275, "W": 2105.0} | FIRST_PRICES).items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.F_B = pyo.Var(bounds=(4, 7), initialize=6.5)
    m.T = pyo.Var(bounds=(70, 100), initialize=76.0)
    fraction = {each: pyo.Var(initialize=_GUESSES[each]) for each in species}
    for each, variable in fraction.items():
        m.add_component(f"X_{each}", variable)
    flow = m.F_A + m.F_B
    made: dict[str, Any] = dict.fromkeys(species, 0) | {"A": m.F_A, "B": m.F_B}
    for factor, (_, activation, reactants, stoichiometry) in zip(factors, reactions, strict=True):
        constant = m.component(factor) * pyo.exp(-activation / (m.T + 273.15))
        rate = m.W * constant * pyo.prod(fraction[each] for each in reactants)
        made |= {each: made[each] + share * rate for each, share in stoichiometry.items()}
    m.balance = pyo.Constraint(
        list(species), rule=lambda _, each: made[each] == flow * fraction[each]
    )
    # The product flows are measured, not the profit, so that old readings can take new prices.
    m.F_P = pyo.Expression(expr=flow * m.X_P)
    m.F_E = pyo.Expression(expr=flow * m.X_E)
    m.profit = pyo.Expression(
        expr=m.price_P * m.F_P + m.price_E * m.F_E - m.price_A * m.F_A - m.price_B * m.F_B
    )
    return Process(
        m,
        inputs=[m.F_B, m.T],
        outputs=[m.X_A, m.X_G, m.F_P, m.F_E],
        profit=m.profit,
        disturbances=[m.component(name) for name in FIRST_PRICES],
        limits={"X_A": (None, 0.12), "X_G": (None, 0.08)},
        units={"T": "°C", "profit": "$/s", "X_A": "kg/kg", "X_G": "kg/kg"}
        | dict.fromkeys(["F_B", "F_P", "F_E"], "kg/s")
        | dict.fromkeys(FIRST_PRICES, "$/kg"),
    )


def _dual(bounds: Callable[[float], QuadraticBounds | None], setup: Setup) -> ModifierAdaptation:
    settings = setup.settings
    accuracy = GradientAccuracy(1085.0, 3.1, settings["error_limit"])
    return ModifierAdaptation(
        model(),
        modifiers=PastPoints(settings["step"], accuracy),
        bounds=bounds(6 * settings["noise"]),
        back_off=3 * settings["noise"],
        filter_gain=settings["filter_gain"],
        solver=setup.solver,
    )


def _safe(setup: Setup) -> ModifierAdaptation:
    return ModifierAdaptation(model(), modifiers=Safeguarded(seed=setup.seed), solver=setup.solver)


def _two_step(setup: Setup) -> TwoStepRTO:
    return TwoStepRTO(model(), parameters=["k_10", "k_20"], solver=setup.solver)


def _simulator(settings: Mapping[str, Any]) -> dict[str, Any]:
    prices = {name: {_PRICE_CHANGE: price} for name, price in SECOND_PRICES.items()}
    return {"noise": settings["noise"], "disturbances": prices}


def _figures(runs: Sequence[Run]) -> dict[str, "Figure"]:
    return {"The iterates over the plant's profit": plot_iterates(plant(), runs)}


STUDY = Study(
    description="Steady-state modifier adaptation that keeps every iterate feasible "
    "(Marchetti 2017)",
    plant=plant,
    schemes={
        "dual-robust": partial(_dual, partial(RobustBounds, _MISMATCH_CURVATURE, _CURVATURE)),
        "dual-bounded": partial(_dual, lambda _: QuadraticBounds(_MISMATCH_CURVATURE)),
        "dual": partial(_dual, lambda _: None),
        "safe": _safe,
        "two-step": _two_step,
    },
    steps=300,
    initial_steps=2,
    simulator=_simulator,
    settings={"noise": 0.0005, "step": 0.075, "error_limit": 155.0, "filter_gain": 0.5},
    figures=_figures,
)
