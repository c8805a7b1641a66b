"""An industrial semi-batch polymerization reactor: Lucia (2014), equations 7 to 9.

Time is in hours, so the paper's heat-transfer coefficients are multiplied by 3.6.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels.modeling.process import Process

SAMPLE_TIME, HORIZON, BATCH_POLYMER = 50 / 3600, 20, 20_680.0
NOMINAL = {"dH_R": 950.0, "k_0": 7.0}
UNCERTAIN = {"dH_R": [950.0, 1235.0, 665.0], "k_0": [7.0, 9.1, 4.9]}
# The paper gives no units for r_1. Here feed moves count in 100 kg/h.
MOVE_PENALTY = {"feed": 0.1 / 100**2, "T_M_in": 0.02, "T_AWT_in": 0.01}

# The initial value, the bounds and the unit.
INPUTS = {
    "feed": (0.0, (0.0, 30_000.0), "kg/h"),
    "T_M_in": (90.0, (60.0, 100.0), "°C"),
    "T_AWT_in": (90.0, (60.0, 100.0), "°C"),
}
STATES = {
    "m_W": (10_000.0, (0.0, None), "kg"),
    "m_A": (853.0, (0.0, None), "kg"),
    "m_P": (26.5, (0.0, None), "kg"),
    "T_R": (90.0, (88.0, 92.0), "°C"),
    "T_S": (90.0, (0.0, 100.0), "°C"),
    "T_M": (90.0, (0.0, 100.0), "°C"),
    "T_EK": (35.0, (0.0, 100.0), "°C"),
    "T_AWT": (35.0, (0.0, 100.0), "°C"),
    "T_adiab": (104.897, (0.0, 109.0), "°C"),
    "m_fed": (0.0, (0.0, 30_000.0), "kg"),
}
_SIZES = {"kg": 1000.0, "°C": 10.0}

_ACTIVATION = 8500 / 8.314  # K
_C_WATER, _C_STEEL, _C_FEED, _C_REACTOR = 4.2, 0.47, 3.0, 5.0  # kJ/(kg K)
_K_WATER, _K_MONOMER, _K_POLYMER = 3.6 * 4800, 3.6 * 1000, 3.6 * 100  # kJ/(h m² K)
_JACKET_AREA, _EXCHANGER_TRANSFER = 65.0, 3.6e6  # m², kJ/(h K)
_STEEL, _JACKET_COOLANT, _EXCHANGER_PRODUCT, _EXCHANGER_COOLANT = 39e3, 5e3, 200.0, 1e3  # kg
_JACKET_FLOW, _PRODUCT_FLOW, _COOLANT_FLOW = 300e3, 20e3, 100e3  # kg/h
_FEED_TEMPERATURE, _WATER_SHARE, _MONOMER_SHARE = 25.0, 0.333, 0.667


def rates(values: Mapping[str, Any], exp: Any = pyo.exp) -> dict[str, Any]:
    """The states' rates of change, from the states, inputs and `NOMINAL`'s parameters by name."""
    v = SimpleNamespace(**values)
    total = v.m_W + v.m_A + v.m_P
    conversion = v.m_P / (v.m_A + v.m_P)
    activity = v.k_0 * (4 * (1 - conversion) + 32 * conversion)
    outside = v.m_A * _EXCHANGER_PRODUCT / total
    in_reactor = activity * exp(-_ACTIVATION / (v.T_R + 273.15)) * (v.m_A - outside)
    in_exchanger = activity * exp(-_ACTIVATION / (v.T_EK + 273.15)) * outside
    wall = _JACKET_AREA * (v.m_W * _K_WATER + v.m_A * _K_MONOMER + v.m_P * _K_POLYMER) / total
    to_steel, to_jacket = wall * (v.T_R - v.T_S), wall * (v.T_S - v.T_M)
    to_exchanger = _PRODUCT_FLOW * _C_REACTOR * (v.T_R - v.T_EK)
    to_coolant = _EXCHANGER_TRANSFER * (v.T_EK - v.T_AWT)
    from_feed = v.feed * _C_FEED * (_FEED_TEMPERATURE - v.T_R)
    monomer = v.feed * _MONOMER_SHARE - in_reactor - in_exchanger
    heating = (from_feed + v.dH_R * in_reactor - to_steel - to_exchanger) / (_C_REACTOR * total)
    jacket = _JACKET_FLOW * (v.T_M_in - v.T_M) + to_jacket / _C_WATER
    coolant = _COOLANT_FLOW * (v.T_AWT_in - v.T_AWT) + to_coolant / _C_WATER
    exchanger = to_exchanger - to_coolant + v.dH_R * in_exchanger
    return {
        "m_W": v.feed * _WATER_SHARE,
        "m_A": monomer,
        "m_P": in_reactor + in_exchanger,
        "T_R": heating,
        "T_S": (to_steel - to_jacket) / (_C_STEEL * _STEEL),
        "T_M": jacket / _JACKET_COOLANT,
        "T_EK": exchanger / (_C_REACTOR * _EXCHANGER_PRODUCT),
        "T_AWT": coolant / _EXCHANGER_COOLANT,
        "T_adiab": v.dH_R / (_C_REACTOR * total) * (monomer - v.feed * v.m_A / total) + heating,
        "m_fed": v.feed,
    }


def reactor() -> Process:
    """The reactor with every state measured. Its profit is the polymer made so far."""
    m = pyo.ConcreteModel(name="polymerization")
    m.t = ContinuousSet(bounds=(0, 1))
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for name, value in NOMINAL.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    signals: dict[str, Any] = INPUTS | STATES
    for name, (value, bounds, _) in signals.items():
        m.add_component(name, pyo.Var(m.t, initialize=value, bounds=bounds))
    parameters = {name: m.component(name) for name in NOMINAL}

    def balance(m: Any, t: float, name: str) -> Any:
        now = parameters | {each: m.component(each)[t] for each in signals}
        return m.component(f"d{name}")[t] == rates(now)[name]

    for name in STATES:
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))
    m.balance = pyo.Constraint(m.t, list(STATES), rule=balance)
    for t, name in m.balance:
        size = _SIZES[STATES[name][2]]
        m.scaling_factor[m.component(name)[t]] = 1 / size
        m.scaling_factor[m.balance[t, name]] = 0.01 / size
    m.polymer = pyo.Expression(m.t, rule=lambda m, t: m.m_P[t])
    return Process(
        m,
        inputs=[m.component(name) for name in INPUTS],
        outputs=[m.component(name) for name in STATES],
        profit=m.polymer,
        units={"time": "h", "profit": "kg"} | {name: each[2] for name, each in signals.items()},
    )
