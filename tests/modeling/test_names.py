"""The names in a model are the user's to choose."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import InputError, Process, Simulator, replay, simulate
from pymamodels.controllers import OffsetFreeEMPC, TrackingMPC
from tests.builders import ode


def run_with(name, is_the_profit=False):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.x = pyo.Var(m.t, bounds=(0, 2), initialize=1.0), pyo.Var(m.t, initialize=1.0)
    m.add_component(name, own := pyo.Var(m.t, initialize=0.0))
    m.dx, m.rate = DerivativeVar(m.x), DerivativeVar(own)
    m.earned = pyo.Expression(m.t, rule=lambda m, t: m.x[t] - m.u[t] ** 2)
    m.lag = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t])
    m.filter = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.earned[t] - own[t])
    process = Process(m, [m.u], [m.x, own], profit=own if is_the_profit else m.earned)
    return simulate(Simulator(process, 1.0), OffsetFreeEMPC(process, 1.0, modifiers=None), 30)


@pytest.mark.parametrize(("is_the_profit", "column"), [(True, "profit"), (False, "profit_rate")])
def test_a_state_may_have_the_name_of_the_economics(is_the_profit, column):
    run = run_with("profit", is_the_profit)
    assert run.frame["profit"].iloc[0] == 0
    assert run.signals.economics == column
    assert run.frame[f"{column}_optimal"].iloc[-1] == pytest.approx(0.25)
    assert run.summary()["gap_percent"] == pytest.approx(0, abs=1e-3)
    assert run.plot().axes


@pytest.mark.parametrize("name", ["time", "status"])
def test_an_output_may_have_the_name_of_a_column(name):
    frame = run_with(name).frame
    assert frame[f"{name}_value"].iloc[-1] == pytest.approx(0.25, abs=1e-3)
    assert (frame["time"].iloc[-1], frame["status"].iloc[-1]) == (29, "ok")


def test_a_log_cannot_hold_a_signal_that_is_named_time():
    process = ode(lambda u, time: {"time": u - time}, inputs={"u": (0, 1, 0)}, states={"time": 0})
    log = pd.DataFrame({"time": [0.0, 1.0], "u": 1.0})
    with pytest.raises(InputError, match="needs the column 'time' for itself"):
        replay(TrackingMPC(process, 1.0), log)
