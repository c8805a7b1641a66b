"""An isothermal CSTR with the reactions A → B → C: Vaccari (2021), section 5.1."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels.flowsheets.offset_free_schemes import offset_free_schemes
from pymamodels.modeling.process import Process
from pymamodels.studies.study import Study

_UNITS = {"time": "min", "q": "m³/min", "c_A": "kmol/m³", "c_B": "kmol/m³", "profit": "€/min"}


def plant() -> Process:
    """The reactor as it is."""
    return _reactor(k_1=1.0, k_2=0.05)


def model() -> Process:
    """The reactor with the first reaction too slow and the second too fast."""
    return _reactor(k_1=0.5, k_2=0.4)


def _reactor(k_1: float, k_2: float) -> Process:
    m = pyo.ConcreteModel(name="cstr")
    m.t = ContinuousSet(bounds=(0, 1))
    constants = {"k_1": k_1, "k_2": k_2, "V": 1.0, "c_A0": 1.0, "beta_A": 1.0, "beta_B": 4.0}
    for name, value in constants.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.q = pyo.Var(m.t, bounds=(0, 2), initialize=0.5)
    m.c_A = pyo.Var(m.t, initialize=0.1)
    m.c_B = pyo.Var(m.t, initialize=0.1)
    m.dc_A = DerivativeVar(m.c_A)
    m.dc_B = DerivativeVar(m.c_B)
    m.balance_A = pyo.Constraint(
        m.t, rule=lambda m, t: m.dc_A[t] == m.q[t] / m.V * (m.c_A0 - m.c_A[t]) - m.k_1 * m.c_A[t]
    )
    m.balance_B = pyo.Constraint(
        m.t, rule=lambda m, t: m.dc_B[t] == m.k_1 * m.c_A[t] - (m.q[t] / m.V + m.k_2) * m.c_B[t]
    )
    m.profit = pyo.Expression(
        m.t, rule=lambda m, t: m.q[t] * (m.beta_B * m.c_B[t] - m.beta_A * m.c_A0)
    )
    return Process(m, inputs=[m.q], outputs=[m.c_A, m.c_B], profit=m.profit, units=_UNITS)


STUDY = Study(
    description="Offset-free economic MPC of a CSTR with wrong rate constants (Vaccari 2021)",
    plant=plant,
    schemes=offset_free_schemes(model),
    sample_time=0.25,
    steps=400,
)
