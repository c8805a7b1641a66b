"""Roles, limits, initial conditions, units and `describe`."""

import math
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx

from pymamodels import Process, SampledModel, Simulator
from tests.modeling.examples import LAG_AFTER_STEP, after_step, lag, process_of

INF = math.inf


@pytest.mark.parametrize(
    ("give", "name"),
    [
        (lambda m: m.u, "u"),
        (lambda m: (m.u[:],), "u"),
        (lambda m: [m.u[0]], "u"),
        (lambda m: (each for each in [m.u]), "u"),
        (lambda m: {"feed": pyo.Reference(m.u[:])}, "feed"),
    ],
)
def test_ways_to_name_an_input(give, name):
    m = lag()
    process = process_of(m, inputs=give(m))
    assert process.input_names == (name,)
    assert after_step(process)["x"] == approx(LAG_AFTER_STEP)


def test_a_fixed_input_is_an_input_with_that_initial_value():
    m = lag()
    m.u.fix(0.25)
    process = process_of(m)
    assert process.initial_inputs == [0.25]
    assert after_step(process)["x"] == approx(LAG_AFTER_STEP)


@pytest.mark.parametrize("kind", [pyo.Var, lambda **kw: pyo.Param(mutable=True, **kw)])
def test_an_input_without_a_time_index(kind):
    m = lag(None)
    m.feed = kind(initialize=1.0)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.feed - m.x[t])
    process = process_of(m, inputs=[m.feed], limits={"feed": (0, 5)})
    assert process.input_ranges == [5]
    assert after_step(process)["x"] == approx(LAG_AFTER_STEP)


def test_an_input_without_a_value_starts_in_the_middle():
    m = lag()
    m.u[:].value = None
    assert process_of(m).initial_inputs == [2]


def test_an_input_that_the_model_gives_no_effect_is_kept():
    process = process_of(lag(lambda m, t: m.dx[t] == 0 * m.u[t] - m.x[t]))
    assert after_step(process)["x"] == approx(2 * math.exp(-0.7))


def test_outputs_may_be_expressions_and_rates():
    m = lag()
    process = process_of(m, outputs={"double": 2 * m.x[0], "slope": m.dx})
    assert after_step(process) == approx({"double": 2 * LAG_AFTER_STEP, "slope": math.exp(-0.7)})


def test_disturbances_and_parameters():
    m = lag(None)
    m.inflow = pyo.Param(m.t, initialize={0: 0.5, 1: 9}, mutable=True)
    m.gain, m.bias = pyo.Var(initialize=1), pyo.Param(initialize=0, mutable=True)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.gain * m.u[t] + m.inflow[t] + m.bias - m.x[t]
    )
    process = process_of(m, disturbances=[m.inflow], parameters={"K": m.gain})
    assert (process.initial_disturbances, process.parameter_names) == ([0.5], ("K", "bias"))
    plant = Simulator(
        process, 0.7, disturbances={"inflow": 0.75}, parameters={"K": 2, "bias": 0.25}
    )
    assert plant.step({"u": 1}) == approx({"x": LAG_AFTER_STEP, "inflow": 0.75})


def test_limits_come_from_bounds_inequalities_and_the_argument():
    m = lag()
    m.cap = pyo.Param(initialize=6.0, mutable=True)
    m.x.setlb(0)
    m.dx[:].setub(2)
    m.high = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 3)
    m.pump = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 3.5)
    m.power = pyo.Constraint(m.t, rule=lambda m, t: (1, m.u[t] * m.x[t], m.cap))
    process = process_of(m, constraints={"load": m.power}, limits={"x": (0.5, None)})
    assert process.input_upper == [3.5]
    assert process.limits == {
        "x": (0.5, 3),
        "load.lower": (0, INF),
        "load.upper": (-INF, 0),
        "dx": (-INF, 2),
    }
    limited = Simulator(process, 1, parameters={"cap": 5}).observe().limited
    assert dict(zip(process.limits, limited, strict=True)) == approx(
        {"x": 2, "load.lower": 1, "load.upper": -3, "dx": -1}
    )


def test_a_correction_of_an_output_reaches_the_economics():
    m = lag()
    m.purity, m.pumped, m.revenue = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.purity[t] == m.x[t] / 4)
    m.pump = pyo.Constraint(m.t, rule=lambda m, t: m.pumped[t] ** 3 == 8 * m.u[t])
    m.sales = pyo.Constraint(m.t, rule=lambda m, t: m.revenue[t] == 10 * m.pumped[t] * m.purity[t])
    process = process_of(m, outputs=[m.purity], profit=m.revenue)
    model = SampledModel(process, 1)
    assert model.steady(model.nominal).derivative("cost", "output_offsets") == approx(-20)
    assert process.equations.unmeasured_in(process.equations.cost) == []


def _with_temperature():
    m = lag()
    m.x[:].value = None
    m.T = pyo.Var(m.t, initialize=1.0)
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == m.T[t] ** 3)
    return m


def _add(m, name, component):
    m.add_component(name, component)
    return component


STARTS = {
    "fixed": (lambda m: m.x[0].fix(5), 5),
    "constraint": (lambda m: _add(m, "c", pyo.Constraint(expr=2 * m.x[0] == 10)), 5),
    "parameter": (
        lambda m: _add(
            m, "c", pyo.Constraint(expr=m.x[0] == _add(m, "p", pyo.Param(default=5, mutable=True)))
        ),
        5,
    ),
    "algebraic": (lambda m: m.T[0].fix(2), 8),
    "implicit": (lambda m: _add(m, "c", pyo.Constraint(expr=m.x[0] + m.T[0] == 10)), 8),
    "slope": (lambda m: m.dx[0].fix(-4), 5),
    "at rest": (lambda m: m.dx[0].fix(0), 1),
    "twice": (lambda m: (m.x[0].fix(8), m.T[0].fix(2)), 8),
}


@pytest.mark.parametrize("start", STARTS)
def test_initial_conditions(start):
    m = _with_temperature()
    write, expected = STARTS[start]
    write(m)
    process = process_of(m)
    assert process.starts_steady == (start == "at rest")
    assert Simulator(process, 1).states == approx({"x": expected})


def test_a_steady_start_needs_no_values():
    process = process_of(_with_temperature(), start="steady")
    assert Simulator(process, 1).states == approx({"x": 1})


def test_scaling_factors_are_taken_over():
    m = lag()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x], m.scaling_factor[m.balance[0]] = 100, 0.5
    process = process_of(m)
    assert (process.magnitudes, process.equation_factors) == ({"x": 0.01}, {"balance": 0.5})


def _heater():
    units = pyo.units
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.duty = pyo.Var(m.t, bounds=(0, 4), initialize=1, units=units.kW)
    m.T = pyo.Var(m.t, bounds=(None, 350), initialize=300, units=units.K)
    m.dT = DerivativeVar(m.T, units=units.K / units.s)
    m.capacity = pyo.Param(initialize=500, units=units.J / units.K)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.capacity * m.dT[t] == units.convert(m.duty[t], units.W)
    )
    m.bill = pyo.Expression(m.t, rule=lambda m, t: 2 * m.duty[t])
    return Process(m, [m.duty], {"T<1>": m.T}, cost=m.bill, units={"time": "s"})


def test_units_are_converted_and_become_labels():
    process = _heater()
    assert after_step(process)["T<1>"] == approx(300 + 6 * 0.7)
    labels = {"duty": "kW", "T": "K", "T<1>": "K", "capacity": "J/K", "cost": "kW", "time": "s"}
    assert process.units == labels


def test_describe():
    description = _heater().describe()
    lines = [" ".join(line.split()) for line in str(description).splitlines()]
    assert lines[:2] == [
        "Continuous-time process: 1 input, 1 output, 1 state, 0 algebraic variables, 1 equation.",
        "Degrees of freedom: 1, and 0 with the inputs set.",
    ]
    assert {"duty 1 0 4 kW", "T<1> 300 350 K", "T 300 350 K", "capacity 500 J/K"} <= set(lines)
    assert "T&lt;1&gt;</td><td>300</td>" in description._repr_html_()


def test_a_process_can_be_pickled():
    process = pickle.loads(pickle.dumps(process_of(lag())))
    assert after_step(process)["x"] == approx(LAG_AFTER_STEP)


@pytest.mark.parametrize(
    ("make", "bounds"),
    [
        (lambda: pyo.Param(initialize=0.5, mutable=True), (-math.inf, math.inf)),
        (lambda: pyo.Param(initialize=0.5, mutable=True, within=pyo.Any), (-math.inf, math.inf)),
        (lambda: pyo.Param(initialize=0.5, mutable=True, within=pyo.UnitInterval), (0, 1)),
        (lambda: pyo.Param(initialize=0.5, mutable=True, within=pyo.PositiveReals), (0, math.inf)),
        (lambda: pyo.Var(initialize=0.5, bounds=(None, 2), within=pyo.NonNegativeReals), (0, 2)),
    ],
)
def test_a_parameter_has_the_bounds_of_its_component(make, bounds):
    m = pyo.ConcreteModel()
    m.u, m.gain = pyo.Var(bounds=(0, 1)), make()
    if m.gain.is_variable_type():
        m.gain.fix()
    assert Process(m, [m.u], {"y": m.gain * m.u}).parameter_bounds == {"gain": bounds}
