"""Slips in a user's script get an `InputError` that names the setting and the fix."""

import math

import pandas as pd
import pyomo.environ as pyo
import pytest

from pymamodels import InputError, Process, Simulator, simulate
from pymamodels.controllers import OffsetFreeEMPC, ScenarioNMPC
from pymamodels.modifiers import Safeguarded
from tests.builders import lag, ode
from tests.modeling import examples


def gain(schedule):
    return Simulator(lag(), 0.5, parameters={"k": schedule})


def gap(u, x):
    return x - u**2


def run(**settings):
    return simulate(Simulator(lag(), 0.5), OffsetFreeEMPC(lag(), 0.5), 2, **settings)


def limit_on_an_unlisted_expression():
    m = examples.lag()
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t])
    return Process(m, [m.u], [m.x], limits={m.u: (0, 1), m.twice: (0, 1)})


def delay_of_two_samples():
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, 4)
    m.u, m.x = pyo.Var(m.k), pyo.Var(m.k, initialize=0)
    m.step = pyo.Constraint([2, 3, 4], rule=lambda m, k: m.x[k] == m.x[k - 1] / 2 + m.u[k - 2])
    return Process(m, [m.u], [m.x], time=m.k)


SLIPS = {
    "index of its own": lambda: gain(pd.Series([1.0, 2.0], index=[0, 60])),
    r"to_list\(\)": lambda: gain(pd.Series([1.0, 2.0], index=pd.date_range("2030", periods=2))),
    r"function of \(time\)": lambda: gain(lambda: 1.0),
    r"noise.*\(generator, true_outputs\)": lambda: Simulator(lag(), 1, noise=lambda true: true),
    "noise.*returned None": lambda: Simulator(lag(), 1, noise=lambda _, true: true.update(x=1)),
    r"until.*\(states\)": lambda: run(until=5),
    "terminal_cost.*exp and log": lambda: ScenarioNMPC(
        lag(), 1, horizon=2, terminal_cost=lambda end: math.exp(end["x"])
    ),
    "the class Safeguarded": lambda: OffsetFreeEMPC(lag(), 1, modifiers=Safeguarded),
    "u has no bounds": lambda: OffsetFreeEMPC(
        ode(lambda u, x: {"x": u - x}, inputs={"u": (0, 1e20, 1)}, states={"x": 0}, profit=gap), 1
    ),
    "'twice' is unknown. Use one of: x, u": limit_on_an_unlisted_expression,
    "not neighbours. For the delay of an input or an output, pass delays=": delay_of_two_samples,
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    with pytest.raises(InputError, match=message):
        SLIPS[message]()


def test_a_slice_of_a_plain_series_has_a_value_per_sample():
    assert gain(pd.Series([1.0, 2.0, 3.0])[1:]).conditions().parameters == [2.0]


def test_the_missing_value_of_pandas_is_a_missing_reading():
    moves = [OffsetFreeEMPC(lag(), 0.5).step({"x": missing}) for missing in (pd.NA, None)]
    assert moves[0] == moves[1]
