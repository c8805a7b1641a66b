"""Small models with known solutions, which the tests vary."""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process, Simulator


def lag(balance=lambda m, t: m.dx[t] == m.u[t] - m.x[t], span=(0, 1)):
    """A first-order lag from x = 2, unless another `balance` is given."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=span)
    m.u = pyo.Var(m.t, bounds=(0, 4), initialize=1.0)
    m.x = pyo.Var(m.t, initialize=2.0)
    m.dx = DerivativeVar(m.x)
    if balance is not None:
        m.balance = pyo.Constraint(m.t, rule=balance)
    return m


def sampled_lag(points=5):
    """The variables of a discrete-time model, with no equation yet."""
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, points - 1)
    m.u = pyo.Var(m.k, bounds=(0, 4), initialize=1.0)
    m.x = pyo.Var(m.k, initialize=2.0)
    return m


def process_of(m, **roles):
    return Process(m, **{"inputs": [m.u], "outputs": [m.x], **roles})


def after_step(process, value=3.0, duration=0.7):
    """The outputs after the only input has been at `value` for `duration`."""
    return Simulator(process, duration).step({process.input_names[0]: value})


LAG_AFTER_STEP = 3 - math.exp(-0.7)
