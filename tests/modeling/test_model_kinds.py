"""Every way to write a model gives the response that mathematics says."""

import math
from io import StringIO

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.mpc import DynamicModelInterface
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc, Port
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from pymamodels import Process, SampledModel, Simulator
from tests.modeling.examples import LAG_AFTER_STEP, after_step, lag, process_of, sampled_lag

BALANCES = {
    "explicit": lambda m, t: m.dx[t] == m.u[t] - m.x[t],
    "residual": lambda m, t: 0 == 5 * m.dx[t] + 5 * (m.x[t] - m.u[t]),
    "implicit": lambda m, t: pyo.sinh(m.dx[t]) == pyo.sinh(m.u[t] - m.x[t]),
    "tuple": lambda m, t: (0, m.dx[t] - m.u[t] + m.x[t], 0),
    "numpy numbers": lambda m, t: m.dx[t] == np.float64(1) * m.u[t] - m.x[t] * np.int64(1),
    "switch": lambda m, t: m.dx[t] == pyo.Expr_if(m.x[t] >= 0, m.u[t] - abs(m.x[t]), 0),
    "skips the first": lambda m, t: (
        pyo.Constraint.Skip if t == m.t.first() else m.dx[t] == m.u[t] - m.x[t]
    ),
    "skips the last": lambda m, t: (
        pyo.Constraint.Skip if t == m.t.last() else m.dx[t] == m.u[t] - m.x[t]
    ),
    "after zero": lambda m, t: m.dx[t] == m.u[t] - m.x[t] if t > 0 else pyo.Constraint.Skip,
    "holds the start": lambda m, t: m.x[t] == 2 if t == 0 else m.dx[t] == m.u[t] - m.x[t],
}


@pytest.mark.parametrize("balance", BALANCES)
def test_forms_of_a_balance(balance):
    assert after_step(process_of(lag(BALANCES[balance])))["x"] == approx(LAG_AFTER_STEP)


@pytest.mark.parametrize("span", [(0, 1e-3), (0, 5000), (10, 11)])
def test_the_span_does_not_matter(span):
    assert after_step(process_of(lag(span=span)))["x"] == approx(LAG_AFTER_STEP)


@pytest.mark.parametrize("balance", ["explicit", "skips the first", "holds the start"])
@pytest.mark.parametrize(
    ("method", "scheme"),
    [
        ("collocation", "LAGRANGE-RADAU"),
        ("collocation", "LAGRANGE-LEGENDRE"),
        ("finite_difference", "BACKWARD"),
        ("finite_difference", "FORWARD"),
    ],
)
def test_a_discretized_model(balance, method, scheme):
    m = lag(BALANCES[balance])
    pyo.TransformationFactory(f"dae.{method}").apply_to(m, nfe=4, scheme=scheme)
    assert after_step(process_of(m))["x"] == approx(LAG_AFTER_STEP)


def test_constraints_that_hold_the_inputs_are_left_out():
    m = lag()
    discretizer = pyo.TransformationFactory("dae.collocation")
    discretizer.apply_to(m, nfe=4, ncp=3)
    discretizer.reduce_collocation_points(m, var=m.u, ncp=2, contset=m.t)
    m.samples, m.held = DynamicModelInterface(m, m.t).get_piecewise_constant_constraints(
        [m.u], [0, 0.5, 1]
    )
    assert after_step(process_of(m))["x"] == approx(LAG_AFTER_STEP)


def test_what_was_set_before_discretizing_holds_throughout():
    m = lag(None)
    m.gain = pyo.Var(m.t, initialize=7.0)
    m.gain.fix(1.0)
    m.u.setub(3.5)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.gain[t] * m.u[t] - m.x[t])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2)
    assert not m.gain[0.5].fixed
    process = process_of(m)
    assert process.input_upper == [3.5]
    assert after_step(process)["x"] == approx(LAG_AFTER_STEP)


def test_a_constraint_list_filled_in_a_loop():
    m = lag(None)
    m.equations = pyo.ConstraintList()
    for t in m.t:
        m.equations.add(m.dx[t] == m.u[t] - m.x[t])
    assert after_step(process_of(m))["x"] == approx(LAG_AFTER_STEP)


def test_a_constraint_list_that_skips_the_first_point():
    m = lag(None)
    m.z, m.equations = pyo.Var(m.t), pyo.ConstraintList()
    m.equations.add(m.dx[1] == m.u[1] - m.z[1])
    m.equations.add(m.z[1] == m.x[1])
    assert after_step(process_of(m))["x"] == approx(LAG_AFTER_STEP)


def test_a_constraint_on_time_without_its_first_point():
    m = lag(None)
    m.balance = pyo.Constraint(m.t - [0], rule=BALANCES["explicit"])
    assert after_step(process_of(m))["x"] == approx(LAG_AFTER_STEP)


def test_rules_made_in_a_loop_are_not_taken_for_time_dependent():
    m = lag(lambda m, t: m.dx[t] == m.u[t] - m.x[t])
    for factor in (1, 2):
        m.add_component(f"y{factor}", pyo.Expression(m.t, rule=lambda m, t: factor * m.x[t]))  # noqa: B023
    outputs = after_step(process_of(m, outputs=[m.y1, m.y2]))
    assert outputs == approx({"y1": LAG_AFTER_STEP, "y2": 2 * LAG_AFTER_STEP})


def test_an_index_1_dae_with_an_algebraic_loop():
    m = lag(None)
    m.y, m.z = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, None))
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.y[t])
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] + m.z[t] ** 2 == 3 * m.x[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == 2 * m.y[t])
    process = process_of(m, outputs=[m.x, m.z])
    assert (process.state_names, process.algebraic_names) == (("x",), ("y", "z"))
    assert after_step(process) == approx({"x": LAG_AFTER_STEP, "z": math.sqrt(2 * LAG_AFTER_STEP)})


def test_indexed_variables_with_time_in_any_place():
    matrix = np.array([[-1.0, 0.0], [2.0, -3.0]])
    m = pyo.ConcreteModel()
    m.t, m.i = ContinuousSet(bounds=(0, 1)), pyo.Set(initialize=[0, 1])
    m.pair = pyo.Set(initialize=[("a", 0), ("a", 1)])
    m.u = pyo.Var(m.t, m.i, initialize=0)
    m.x = pyo.Var(m.pair, m.t, initialize=1)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.balance = pyo.Constraint(
        m.i,
        m.t,
        rule=lambda m, i, t: (
            m.dx["a", i, t] == sum(matrix[i, j] * m.x["a", j, t] for j in m.i) + m.u[t, i]
        ),
    )
    process = Process(m, [m.u], {"top": m.x["a", 1, :], "all": m.x})
    assert process.input_names == ("u[0]", "u[1]")
    expected = expm(matrix) @ [1, 1]
    assert Simulator(process, 1).step({"u[0]": 0, "u[1]": 0}) == approx(
        {"top": expected[1], "all[a,0]": expected[0], "all[a,1]": expected[1]}
    )


def test_blocks_and_parameters_indexed_by_time():
    m = lag(None)
    m.gain = pyo.Param(m.t, default=1.0, mutable=True)
    m.loss = pyo.Param(m.t, initialize=1.0)

    @m.Block(m.t)
    def valve(block, t):
        block.flow = pyo.Var(initialize=1 + t)
        block.law = pyo.Constraint(expr=block.flow == m.loss[t] * m.x[t])

    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.gain[t] * m.u[t] - m.valve[t].flow
    )
    process = process_of(m, outputs=[m.valve[:].flow])
    assert process.parameter_names == ("gain",)
    assert after_step(process) == approx({"valve.flow": LAG_AFTER_STEP})


def _tanks():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.loss = pyo.Param(initialize=1.0, mutable=True)
    m.site = pyo.Block()

    @m.site.Block(["first", "second"])
    def tank(block, _):
        block.u = pyo.Var(m.t, initialize=1.0)
        block.x = pyo.Var(m.t, initialize=2.0)
        block.dx = DerivativeVar(block.x)
        block.balance = pyo.Constraint(m.t, rule=lambda b, t: b.dx[t] == b.u[t] - m.loss * b.x[t])
        block.inlet, block.outlet = Port(), Port()
        block.inlet.add(block.u, "flow")
        block.outlet.add(block.x, "flow")

    return m, m.site.tank["first"], m.site.tank["second"]


@pytest.mark.parametrize("expanded", [False, True])
def test_nested_blocks_joined_by_an_arc(expanded):
    m, first, second = _tanks()
    m.pipe = Arc(source=first.outlet, destination=second.inlet)
    if expanded:
        pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    outputs = after_step(Process(m, [first.inlet], [second.x]))
    assert outputs == approx({"site.tank[second].x": 3 - 1.7 * math.exp(-0.7)})
    assert m.pipe.active != expanded


def test_one_block_of_a_model_has_its_own_names():
    _, first, _ = _tanks()
    process = process_of(first)
    assert process.parameter_names == ("loss",)
    assert after_step(process) == approx({"x": LAG_AFTER_STEP})


def test_a_spatial_domain_that_is_discretized():
    m = pyo.ConcreteModel()
    m.z, m.t = ContinuousSet(bounds=(0, 2)), ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t, initialize=1.0)
    m.c = pyo.Var(m.t, m.z, initialize=2.0)
    m.by_time, m.by_length = DerivativeVar(m.c, wrt=m.t), DerivativeVar(m.c, wrt=m.z)
    m.transport = pyo.Constraint(
        m.t,
        m.z,
        rule=lambda m, t, z: (
            m.c[t, z] == m.u[t] if z == 0 else m.by_time[t, z] == -m.by_length[t, z]
        ),
    )
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=2)
    process = Process(m, [m.u], {"exit": m.c[:, 2]})
    assert len(process.state_names) == 2
    assert after_step(process)["exit"] == approx(3 - 1.7 * math.exp(-0.7))


def test_a_steady_model_along_a_length():
    m = pyo.ConcreteModel()
    m.z = ContinuousSet(bounds=(0, 1))
    m.u, m.c = pyo.Var(initialize=1.0), pyo.Var(m.z, initialize=1.0)
    m.slope = DerivativeVar(m.c)
    m.decay = pyo.Constraint(
        m.z, rule=lambda m, z: m.c[z] == 1 if z == 0 else m.slope[z] == -m.u * m.c[z]
    )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10)
    process = Process(m, [m.u], {"exit": m.c[1]}, time=False)
    assert process.kind == "steady"
    assert after_step(process)["exit"] == approx(math.exp(-3), rel=1e-5)


def test_an_objective_and_its_integral_are_ignored():
    m = lag()
    m.total = Integral(m.t, rule=lambda m, t: (m.x[t] - t) ** 2)
    m.objective = pyo.Objective(expr=m.total)
    assert after_step(process_of(m))["x"] == approx(LAG_AFTER_STEP)


def test_a_derivative_as_the_input():
    m = lag()
    m.du = DerivativeVar(m.u, initialize=0, bounds=(-1, 1))
    process = Process(m, [m.du], [m.u])
    assert process.limits == {"u": (0, 4)}
    assert after_step(process, 0.5)["u"] == approx(1.35)


def test_a_clock_gives_time_to_the_equations():
    m = lag(None)
    m.clock = pyo.Var(m.t, initialize=0)
    m.tick = DerivativeVar(m.clock)
    m.tick[:].fix(1)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] * pyo.cos(m.clock[t]))
    assert after_step(process_of(m))["x"] == approx(2 + 3 * math.sin(0.7))


@pytest.mark.parametrize("how", ["fixed", "times zero"])
def test_a_balance_without_its_accumulation_is_steady(how):
    m = lag(lambda m, t: (how == "fixed") * 1.0 * m.dx[t] == m.u[t] - m.x[t])
    if how == "fixed":
        m.dx[:].fix(0)
    process = process_of(m)
    assert process.kind == "steady"
    assert after_step(process)["x"] == approx(3)


def test_states_that_are_tied_together():
    """Two vessels at one level, h = x = y^2, with an unknown flow between them."""
    m = lag(None)
    m.y, m.flow = pyo.Var(m.t, initialize=1.0, bounds=(0, None)), pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.flow[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.flow[t] - m.y[t])
    m.level = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == m.y[t] ** 2)
    m.x[0].fix(2)
    process = process_of(m, outputs=[m.y])
    assert len(process.state_names) == len(process.dependent_state_names) == 1
    exact = solve_ivp(lambda _, y: (3 - y) / (1 + 2 * y), (0, 0.7), [2**0.5], rtol=1e-10)
    assert after_step(process)["y"] == approx(exact.y[0, -1])


def _forward(m):
    m.step = pyo.Constraint(
        m.k,
        rule=lambda m, k: (
            m.x[k + 1] == m.x[k] / 2 + m.u[k] if k < m.k.last() else pyo.Constraint.Skip
        ),
    )


def _backward(m):
    m.step = pyo.Constraint(m.k, rule=lambda m, k: m.x[k] == (m.x[k - 1] / 2 + m.u[k] if k else 2))


def _shorter_inputs(m):
    m.del_component(m.u)
    m.u = pyo.Var(range(len(m.k) - 1), initialize=1.0)
    m.step = pyo.ConstraintList()
    for k in m.u:
        m.step.add(m.x[k + 1] == m.x[k] / 2 + m.u[k])


def _implicit_euler(m):
    m.change = pyo.Var(m.k)
    m.law = pyo.Constraint(m.k, rule=lambda m, k: m.change[k] == 2 * m.u[k] - m.x[k])
    m.step = pyo.Constraint(list(m.k)[1:], rule=lambda m, k: m.x[k] == m.x[k - 1] + m.change[k])


@pytest.mark.parametrize("points", [2, 5])
@pytest.mark.parametrize("write", [_forward, _backward, _shorter_inputs, _implicit_euler])
def test_discrete_time_models(write, points):
    m = sampled_lag(points)
    write(m)
    process = process_of(m, time=m.k)
    assert (process.kind, process.state_names) == ("discrete", ("x",))
    plant = Simulator(process)
    assert [plant.step({"u": u})["x"] for u in (3, 1)] == approx([4, 3])
    model = SampledModel(process)
    assert model.steady(model.nominal).states == approx([2])


def test_a_variable_that_belongs_to_a_whole_sample():
    m = sampled_lag()
    m.mean = pyo.Var(m.k)
    m.middle = pyo.Constraint(range(4), rule=lambda m, k: 2 * m.mean[k] == m.x[k] + m.x[k + 1])
    m.step = pyo.Constraint(range(4), rule=lambda m, k: m.x[k + 1] == m.x[k] + m.u[k] - m.mean[k])
    process = process_of(m, outputs=[m.x, m.mean], cost=m.mean, time=m.k)
    plant = Simulator(process)
    assert plant.observe({"u": 3.5}).cost == approx(2.5)
    assert plant.step({"u": 3.5}) == approx({"x": 3, "mean": 2.5})


def test_a_steady_state_model_with_its_objective():
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Var(bounds=(0, 9), initialize=1), pyo.Var(bounds=(0, None))
    m.law = pyo.Constraint(expr=m.x**2 == m.u)
    m.gain = pyo.Objective(expr=4 * m.x - m.u, sense=pyo.maximize)
    plant = Simulator(process_of(m, profit=m.gain))
    assert plant.step({"u": 4}) == approx({"x": 2})
    assert plant.observe().cost == approx(-4)


def test_the_model_is_not_changed():
    def printed():
        m.pprint(ostream=(text := StringIO()))
        return text.getvalue()

    m, first, second = _tanks()
    m.pipe = Arc(source=first.outlet, destination=second.inlet)
    m.price = pyo.Param(m.t, mutable=True, default=2.0)
    m.unused = pyo.Param(m.t, mutable=True, default=2.0)
    m.cost = pyo.Expression(m.t, rule=lambda m, t: m.price[t] * first.u[t])
    first.x[0].fix()
    before = printed()
    after_step(Process(m, [first.u], [second.x], cost=m.cost, disturbances=[m.price]))
    assert printed() == before


def test_later_changes_to_the_model_do_not_reach_the_process():
    m, first, _ = _tanks()
    process = process_of(first)
    m.loss.set_value(5)
    first.balance.deactivate()
    assert after_step(process)["x"] == approx(LAG_AFTER_STEP)
