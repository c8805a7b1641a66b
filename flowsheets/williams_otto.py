"""The Williams-Otto reactor: Vaccari (2021), section 5.2, and Oliveira-Silva (2023), table B.1.

Both papers misprint rate constants. These give the optimum that Oliveira-Silva reports.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels.flowsheets.offset_free_schemes import offset_free_schemes
from pymamodels.modeling.process import Process
from pymamodels.studies.study import Study

Limits = Mapping[str, tuple[float | None, float | None]]


class _Reaction(NamedTuple):
    factor: float
    activation_temperature: float
    reactants: str
    stoichiometry: Mapping[str, int]


_THREE_REACTIONS = (
    _Reaction(9.9594e6, 6666.7, "AB", {"A": -1, "B": -1, "C": 1}),
    _Reaction(8.66124e9, 8333.3, "BC", {"B": -1, "C": -1, "E": 1, "P": 1}),
    _Reaction(1.6047e13, 11111.0, "CP", {"C": -1, "P": -1, "G": 1}),
)
_TWO_REACTIONS = (
    _Reaction(1.3134e8, 8077.6, "ABB", {"A": -1, "B": -2, "E": 1, "P": 1}),
    _Reaction(2.586e13, 12438.5, "ABP", {"A": -1, "B": -1, "P": -1, "G": 1}),
)
_CONSTANTS = {
    "F_A": 112.35,
    "V": 2105.0,
    "c_A0": 10.0,
    "c_B0": 10.0,
    "price_A": 7.623,
    "price_B": 11.434,
    "price_P": 114.338,
    "price_E": 5.184,
}


def plant(measured: Sequence[str] = ("c_P", "c_E"), limits: Limits | None = None) -> Process:
    """The reactor as it is: three reactions and the intermediate C."""
    start = {"A": 2.0, "B": 2.0, "C": 0.1, "E": 0.6, "G": 0.6, "P": 1.1}
    return _reactor(_THREE_REACTIONS, start, measured, limits)


def model(measured: Sequence[str] = ("c_P", "c_E"), limits: Limits | None = None) -> Process:
    """The reactor with two reactions and no intermediate."""
    start = {"A": 2.0, "B": 2.0, "E": 1.0, "G": 0.6, "P": 1.1}
    return _reactor(_TWO_REACTIONS, start, measured, limits)


def _reactor(
    reactions: Sequence[_Reaction],
    start: Mapping[str, float],
    measured: Sequence[str],
    limits: Limits | None,
) -> Process:
    m = pyo.ConcreteModel(name="williams_otto")
    m.t = ContinuousSet(bounds=(0, 1))
    factors = {f"k_{number}0": each.factor for number, each in enumerate(reactions, start=1)}
    for name, value in (factors | _CONSTANTS).items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.F_B = pyo.Var(m.t, bounds=(180, 360), initialize=250.0)
    m.T = pyo.Var(m.t, bounds=(75, 100), initialize=85.0)
    for species, value in start.items():
        m.add_component(f"c_{species}", pyo.Var(m.t, initialize=value))
        m.add_component(f"dc_{species}", DerivativeVar(m.component(f"c_{species}")))
    m.rate = pyo.Expression(
        range(len(reactions)), m.t, rule=lambda m, number, t: _rate(m, reactions, number, t)
    )
    m.balance = pyo.Constraint(
        list(start), m.t, rule=lambda m, species, t: _balance(m, reactions, species, t)
    )
    m.profit = pyo.Expression(m.t, rule=_profit)
    units = {"time": "min", "F_B": "L/min", "T": "°C", "profit": "€/min"}
    return Process(
        m,
        inputs=[m.F_B, m.T],
        outputs=[m.component(name) for name in measured],
        profit=m.profit,
        limits=limits,
        units=units | {f"c_{species}": "mol/L" for species in start},
    )


def _rate(m: Any, reactions: Sequence[_Reaction], number: int, t: float) -> Any:
    reaction = reactions[number]
    arrhenius = pyo.exp(-reaction.activation_temperature / (m.T[t] + 273.15))
    concentrations = pyo.prod(m.component(f"c_{each}")[t] for each in reaction.reactants)
    return m.component(f"k_{number + 1}0") * arrhenius * concentrations


def _balance(m: Any, reactions: Sequence[_Reaction], species: str, t: float) -> Any:
    fed = {"A": m.F_A * m.c_A0, "B": m.F_B[t] * m.c_B0}.get(species, 0)
    drawn = (m.F_A + m.F_B[t]) * m.component(f"c_{species}")[t]
    made = sum(
        reaction.stoichiometry[species] * m.rate[number, t]
        for number, reaction in enumerate(reactions)
        if species in reaction.stoichiometry
    )
    return m.component(f"dc_{species}")[t] == (fed - drawn) / m.V + made


def _profit(m: Any, t: float) -> Any:
    sales = (m.F_A + m.F_B[t]) * (m.price_P * m.c_P[t] + m.price_E * m.c_E[t])
    return sales - m.price_A * m.F_A * m.c_A0 - m.price_B * m.F_B[t] * m.c_B0


STUDY = Study(
    description="Offset-free economic MPC of a reactor whose model lacks a reaction (Vaccari 2021)",
    plant=plant,
    schemes=offset_free_schemes(model),
    sample_time=2.0,
    steps=450,
)
