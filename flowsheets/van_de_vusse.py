"""The Van de Vusse reactor with a cooling coil: Oliveira-Silva (2023), section 5.

The paper's plant is a laboratory rig. Here it is the rig's chemical model (15 to 21) with the
energy balances 28 to 30, α_1 = 1.593, and the third reaction's heat counted per mole of A.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels.flowsheets.transient_schemes import SETTINGS, PublishedTuning, transient_schemes
from pymamodels.modeling.process import Process
from pymamodels.studies.study import Study

_GAS_CONSTANT = 8.314e-3  # kJ/(mol K)
_SHARED = {
    "V": 11.5,
    "V_c": 1.0,
    "rho_c_p": 4.18,
    "c_A0": 5.0,
    "alpha_2": 0.8,
    "price_A": 0.2,
    "price_B": 18.0,
    "price_R": 3.0,
}
_PLANT = {
    "k_10": 9.95e10, "E_1": 59.0, "dH_1": -21.22,
    "k_20": 9.99e11, "E_2": 77.62, "dH_2": -2.68,
    "k_30": 9.99e12, "E_3": 71.11, "dH_3": -66.54,
    "alpha_1": 1.593,
}  # fmt: skip
_MODEL = {
    "k_10": 6.40e9, "E_1": 52.1, "dH_1": -48.75,
    "k_20": 4.84e10, "E_2": 70.0, "dH_2": -34.50,
    "alpha_1": 1.8,
}  # fmt: skip
_START = {"c_A": 0.1, "c_B": 3.0, "T": 30.0, "T_c": 26.0}
_UNITS = {
    "time": "min",
    "profit": "€/min",
    **dict.fromkeys(["q", "F_R"], "L/min"),
    **dict.fromkeys(["c_A", "c_B"], "mol/L"),
    **dict.fromkeys(["T", "T_c", "T_in", "T_c_in"], "°C"),
}


def plant(highest_temperature: float | None = None) -> Process:
    """The reactor as it is: A → B → C, and 2 A → D."""
    return _reactor(_PLANT, highest_temperature)


def model(highest_temperature: float | None = None) -> Process:
    """The reactor without the third reaction, and with other kinetics, heats and cooling."""
    return _reactor(_MODEL, highest_temperature)


def _reactor(constants: Mapping[str, float], highest_temperature: float | None) -> Process:
    m = pyo.ConcreteModel(name="van_de_vusse")
    m.t = ContinuousSet(bounds=(0, 1))
    for name, value in {**constants, **_SHARED}.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.q = pyo.Var(m.t, bounds=(0.3, 1.2), initialize=0.75)
    m.F_R = pyo.Var(m.t, bounds=(6, 15), initialize=10.5)
    m.T_in = pyo.Param(m.t, default=24.0, mutable=True)
    m.T_c_in = pyo.Param(m.t, default=24.0, mutable=True)
    for name, value in _START.items():
        m.add_component(name, pyo.Var(m.t, initialize=value))
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))
    m.balance = pyo.Constraint(
        list(_START), m.t, rule=lambda m, name, t: m.component(f"d{name}")[t] == _slopes(m, t)[name]
    )
    m.profit = pyo.Expression(
        m.t,
        rule=lambda m, t: (
            m.q[t] * (m.price_B * m.c_B[t] - m.price_A * m.c_A0) - m.price_R * m.F_R[t]
        ),
    )
    return Process(
        m,
        inputs=[m.q, m.F_R],
        outputs=[m.c_A, m.c_B, m.T, m.T_c],
        disturbances=[m.T_in, m.T_c_in],
        profit=m.profit,
        limits=None if highest_temperature is None else {"T": (None, highest_temperature)},
        start="steady",
        units=_UNITS,
    )


def _slopes(m: Any, t: float) -> dict[str, Any]:
    def rate_constant(factor: Any, activation_energy: Any) -> Any:
        return factor * pyo.exp(-activation_energy / (_GAS_CONSTANT * (m.T[t] + 273.15)))

    a_to_b = rate_constant(m.k_10, m.E_1) * m.c_A[t]
    b_to_c = rate_constant(m.k_20, m.E_2) * m.c_B[t]
    heat, a_to_d = -a_to_b * m.dH_1 - b_to_c * m.dH_2, 0
    if m.component("k_30") is not None:
        a_to_d = 2 * rate_constant(m.k_30, m.E_3) * m.c_A[t] ** 2
        heat -= a_to_d * m.dH_3
    cooling = m.alpha_1 * m.F_R[t] ** m.alpha_2 * (m.T[t] - m.T_c[t])
    dilution = m.q[t] / m.V
    return {
        "c_A": dilution * (m.c_A0 - m.c_A[t]) - a_to_b - a_to_d,
        "c_B": a_to_b - b_to_c - dilution * m.c_B[t],
        "T": dilution * (m.T_in[t] - m.T[t]) + (heat - cooling / m.V) / m.rho_c_p,
        "T_c": (m.F_R[t] * (m.T_c_in[t] - m.T_c[t]) + cooling / m.rho_c_p) / m.V_c,
    }


def _study(description: str, highest_temperature: float | None, tuning: PublishedTuning) -> Study:
    return Study(
        description=description,
        plant=partial(plant, highest_temperature),
        schemes=transient_schemes(partial(model, highest_temperature), tuning),
        sample_time=0.5,
        steps=300,
        settings=SETTINGS,
    )


STUDY = _study(
    "Transient modifier adaptation of a cooled reactor (Oliveira-Silva 2023)",
    None,
    PublishedTuning(horizon=60, modify="cost", move_penalty=0.5, step_size=1.6),
)
CONSTRAINED_STUDY = _study(
    "The cooled reactor below 38 °C, with output modifiers (Oliveira-Silva 2023)",
    38.0,
    PublishedTuning(
        horizon=60, modify="outputs", move_penalty={"q": 0.004, "F_R": 0.002}, step_size=0.05
    ),
)
