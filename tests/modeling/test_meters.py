"""A measurement corrects all that reads it, however the model spells that."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process, SampledModel
from tests.controllers.kinds import ECONOMIC, loop


def defined(m, name, formula, spelling):
    """Add `name`, which equals `formula` in one of several spellings."""
    if spelling == "expression":
        m.add_component(name, pyo.Expression(m.t, rule=lambda m, t: formula(t)))
        return
    m.add_component(name, own := pyo.Var(m.t, initialize=1.0))
    factor = (lambda t: 1 + m.u[t]) if spelling == "multiplied" else (lambda t: 1)
    rule = lambda m, t: factor(t) * own[t] == factor(t) * formula(t)  # noqa: E731
    m.add_component(f"{name}_law", pyo.Constraint(m.t, rule=rule))


def motor(curve, first, second, is_dynamic=True):
    """Its rating is on `strain`, which follows from the metered `power`."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.x = pyo.Var(m.t, bounds=(0, 4), initialize=1.0), pyo.Var(m.t, initialize=1.0)
    m.dx = DerivativeVar(m.x)
    m.lag = pyo.Constraint(m.t, rule=lambda m, t: int(is_dynamic) * m.dx[t] == m.u[t] - m.x[t])
    defined(m, "power", lambda t: curve(m.u[t]), first)
    defined(m, "strain", lambda t: 5 * m.power[t], second)
    m.rating = pyo.Constraint(m.t, rule=lambda m, t: m.strain[t] <= 10)
    m.profit = pyo.Expression(m.t, rule=lambda m, t: 9 * m.x[t] - m.u[t] - m.strain[t] / 10)
    return Process(m, [m.u], [m.x, m.power], profit=m.profit)


SPELLINGS = ["expression", "variable", "multiplied"]


@pytest.mark.parametrize("curve", [lambda u: u**2, lambda u: u], ids=["curve", "alias"])
@pytest.mark.parametrize("is_dynamic", [True, False])
@pytest.mark.parametrize("second", SPELLINGS)
@pytest.mark.parametrize("first", SPELLINGS)
def test_an_offset_reaches_the_cost_and_the_limit_and_no_input(first, second, is_dynamic, curve):
    model = SampledModel(motor(curve, first, second, is_dynamic), 1.0)
    rest = model.steady(model.nominal)
    assert rest.derivative("limited", "output_offsets")[:, 1].tolist() == pytest.approx([5.0])
    assert rest.derivative("cost", "output_offsets")[0] == pytest.approx([-9.0, 0.5])


@pytest.mark.parametrize("kind", ECONOMIC)
def test_a_motor_settles_at_its_rating(kind):
    model, plant = (motor(lambda u, k=k: k * u**2, "expression", "variable") for k in (1.0, 1.5))
    assert 5 * loop(kind, model, plant, 80)["power"].iloc[-1] == pytest.approx(10.0, abs=0.05)


def test_a_meter_in_other_units_corrects_a_modelled_variable_but_not_a_setting():
    m = pyo.ConcreteModel()
    m.u, m.flow, m.heat = pyo.Var(bounds=(0, 2), initialize=1), pyo.Var(), pyo.Var()
    m.valve = pyo.Constraint(expr=m.flow == 3 * m.u)
    m.curve = pyo.Constraint(expr=m.heat == m.u**2)
    outputs = {"product": 0.8 * m.flow, "kW": 1000 * m.heat}
    model = SampledModel(Process(m, [m.u], outputs, cost=m.flow + m.heat))
    slopes = model.steady(model.nominal).derivative("cost", "output_offsets")[0]
    assert slopes == pytest.approx([0.0, 1e-3])


def test_the_metered_expression_is_found_by_its_component():
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 2), initialize=1)
    m.flow = pyo.Expression(expr=m.u)
    process = Process(m, [m.u], [m.flow], cost=m.u, limits={"flow": (None, 1.5)})
    assert process.limits == {"flow": (-float("inf"), 1.5)}
    assert process.input_upper.tolist() == [2]
    assert process.source.node("at", m.flow) == process.equations.corrected_outputs["flow"]
