"""Small processes from plain functions, so that a test shows only its mathematics."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process


def ode(rates, *, inputs, states, outputs=None, profit=None, disturbances=None, **roles):
    """`rates` and `profit` take every name as a keyword. An input is (lower, upper, value).

    `further` holds formulas by name, which become further outputs.
    """
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    given = {**(disturbances or {}), **roles.pop("constants", {})}
    for name, (lower, upper, value) in inputs.items():
        m.add_component(name, pyo.Var(m.t, bounds=(lower, upper), initialize=value))
    for name, value in given.items():
        m.add_component(name, pyo.Param(m.t, initialize=value, mutable=True))
    for name, value in states.items():
        m.add_component(name, pyo.Var(m.t, initialize=value))
        m.add_component(f"d_{name}", DerivativeVar(m.component(name)))

    def at(t):
        return {name: m.component(name)[t] for name in [*inputs, *given, *states]}

    m.balance = pyo.Constraint(
        list(states), m.t, rule=lambda m, x, t: m.component(f"d_{x}")[t] == rates(**at(t))[x]
    )
    if profit is not None:
        m.profit = roles["profit"] = pyo.Expression(m.t, rule=lambda m, t: profit(**at(t)))
    further = roles.pop("further", {})
    for name, formula in further.items():
        m.add_component(name, pyo.Expression(m.t, rule=lambda m, t, f=formula: f(**at(t))))
    return Process(
        m,
        inputs=[m.component(name) for name in inputs],
        outputs=[m.component(name) for name in [*(outputs or states), *further]],
        disturbances=[m.component(name) for name in disturbances or {}],
        **roles,
    )


def lag(gain=1.0, pole=-1.0, **roles):
    """dx/dt = pole x + gain u, whose profit x - u² peaks at u = -gain / (2 pole)."""
    return ode(
        lambda u, x, k: {"x": pole * x + k * u},
        inputs={"u": (-2, 2, 0.0)},
        states={"x": 0.0},
        constants={"k": gain},
        profit=lambda u, x, k: x - u**2,
        **roles,
    )


def settled_share(run, part=3):
    """The mean settled profit over the last 1/part of a run, as a share of the optimum."""
    tail = run.frame.tail(len(run.frame) // part)
    return float(np.mean(tail["settled_profit"] / tail["profit_optimal"]))
