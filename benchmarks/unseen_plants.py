"""Two plants with wrong models that played no part in choosing the default settings."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process, Study
from pymamodels.controllers import OffsetFreeEMPC


def jacketed_reactor(is_plant):
    """A + B → P and 2 B → D, with three inputs and a limit on the temperature.

    The model lacks the decay of P, and overrates the cooling and the first reaction.
    """
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.F_A = pyo.Var(m.t, bounds=(2, 30), initialize=10)
    m.F_B = pyo.Var(m.t, bounds=(2, 30), initialize=10)
    m.T_jacket = pyo.Var(m.t, bounds=(290, 350), initialize=305)
    m.c = pyo.Var(list("ABPD"), m.t, initialize=0.4)
    m.T = pyo.Var(m.t, bounds=(None, 335), initialize=310)
    m.dc, m.dT = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.T)
    main, decay, cooling = (0.30, 0.012, 0.20) if is_plant else (0.48, 0.0, 0.30)

    def rates(t):
        warm = 1 / 320 - 1 / m.T[t]
        return (
            main * pyo.exp(4000 * warm) * m.c["A", t] * m.c["B", t],
            0.04 * pyo.exp(5500 * warm) * m.c["B", t] ** 2,
            decay * pyo.exp(3000 * warm) * m.c["P", t],
        )

    @m.Constraint(list("ABPD"), m.t)
    def species(m, name, t):
        first, second, third = rates(t)
        fed = {"A": 4 * m.F_A[t], "B": 4 * m.F_B[t]}.get(name, 0)
        made = {"A": -first, "B": -first - 2 * second, "P": first - third, "D": second}[name]
        return m.dc[name, t] == (fed - (m.F_A[t] + m.F_B[t]) * m.c[name, t]) / 200 + made

    @m.Constraint(m.t)
    def energy(m, t):
        flushed = (m.F_A[t] + m.F_B[t]) / 200 * (300 - m.T[t])
        return m.dT[t] == flushed + 22 * rates(t)[0] + cooling * (m.T_jacket[t] - m.T[t])

    @m.Expression(m.t)
    def profit(m, t):
        sales = (m.F_A[t] + m.F_B[t]) * (10 * m.c["P", t] - 4 * m.c["D", t])
        return sales - 9 * m.F_A[t] - 7 * m.F_B[t]

    outputs = {"c_P": m.c["P", :], "c_D": m.c["D", :], "T": m.T}
    return Process(m, [m.F_A, m.F_B, m.T_jacket], outputs, profit=m.profit, start="steady")


def gas_lift(is_plant):
    """Two wells on one riser, as a DAE. The model has the wrong lift curves and is too quick."""
    m = pyo.ConcreteModel()
    m.t, m.wells = ContinuousSet(bounds=(0, 1)), pyo.Set(initialize=[1, 2])
    m.gas = pyo.Var(m.wells, m.t, bounds=(0.5, 6), initialize=1.5)
    m.lift = pyo.Var(m.wells, m.t, initialize=1.5)
    m.dlift = DerivativeVar(m.lift, wrt=m.t)
    m.oil = pyo.Var(m.wells, m.t, initialize=20)
    m.pressure = pyo.Var(m.t, initialize=20)
    half, friction, lag = (
        ({1: 3.0, 2: 0.7}, 0.35, 900) if is_plant else ({1: 0.6, 2: 2.5}, 0.1, 500)
    )

    @m.Constraint(m.wells, m.t)
    def annulus(m, well, t):
        return lag * m.dlift[well, t] == m.gas[well, t] - m.lift[well, t]

    @m.Constraint(m.wells, m.t)
    def inflow(m, well, t):
        lift = m.lift[well, t]
        drawdown = 25 + 60 * lift / (half[well] + lift) - friction * lift**2 - m.pressure[t]
        return m.oil[well, t] + 0.01 * m.oil[well, t] ** 2 == 0.6 * drawdown

    @m.Constraint(m.t)
    def riser(m, t):
        return m.pressure[t] == 10 + 0.004 * sum(m.oil[w, t] + m.lift[w, t] for w in m.wells) ** 2

    m.profit = pyo.Expression(
        m.t, rule=lambda m, t: sum(m.oil[w, t] - 1.5 * m.gas[w, t] for w in m.wells)
    )
    return Process(m, [m.gas], [m.oil], profit=m.profit)


def _study(process, sample_time):
    def controller(setup, **settings):
        return OffsetFreeEMPC(process(False), sample_time, solver=setup.solver, **settings)

    schemes = {"defaults": controller, "no-modifiers": lambda s: controller(s, modifiers=None)}
    return Study(plant=lambda: process(True), schemes=schemes, sample_time=sample_time, steps=400)


reactor = _study(jacketed_reactor, 2.0)
wells = _study(gas_lift, 200.0)
