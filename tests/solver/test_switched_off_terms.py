"""A term that a zero switches off has no value and no slope, wherever the model is used."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process, Simulator, controllers, fit, simulate
from pymamodels.estimation import ExtendedKalmanFilter, MovingHorizonEstimator
from pymamodels.solver.compiled import CompiledExpressions
from pymamodels.solver.evaluation import value_of

TERMS = {
    "power": lambda share, x: (share * x) ** 0.8,
    "log": lambda share, x: share * pyo.log(x),
    "root": lambda share, x: pyo.sqrt(x) * share,
    "quotient": lambda share, x: share / x,
    "nested": lambda share, x: 2 * share * x * pyo.exp(-pyo.log(x) / x),
    "sum under a root": lambda share, x: pyo.sqrt(share * x + share * x**2),
    "difference": lambda share, x: (1 - pyo.exp(share)) * pyo.asin(x - 1),
    "exponent": lambda share, x: x**share - 1,
}


@pytest.mark.parametrize("x", [0.0, -0.5, 0.5])
@pytest.mark.parametrize("term", TERMS)
def test_compiled_expressions_drop_the_term(term, x):
    m = pyo.ConcreteModel()
    m.x, m.share = pyo.Var(), pyo.Var()
    compiled = CompiledExpressions([3 * m.x + TERMS[term](m.share, m.x)], [m.x, m.share], [m.share])
    values, slopes = compiled.linearize_dense(np.array([x, 0.0]))
    assert (values[0], slopes[0, 0], compiled.values(np.array([x, 0.0]))[0]) == (3 * x, 3, 3 * x)
    m.x, m.share = x, 0
    assert value_of(3 * m.x + TERMS[term](m.share, m.x)) == 3 * x


def test_a_term_that_is_on_stays_undefined_and_one_that_is_off_has_a_slope_by_its_switch():
    m = pyo.ConcreteModel()
    m.x, m.y, m.share = pyo.Var(), pyo.Var(), pyo.Var()
    rows = [m.share * pyo.log(m.x), m.share * pyo.log(m.y)]
    compiled = CompiledExpressions(rows, [m.x, m.y, m.share], [m.share])
    assert np.isnan(compiled.values(np.array([-1.0, 2.0, 0.1]))[0])
    assert compiled.linearize_dense(np.array([-1.0, 2.0, 0.0]))[1][1, 2] == np.log(2)


@pytest.mark.parametrize("term", TERMS)
def test_the_solver_follows_a_switch_on_and_off(term):
    m = pyo.ConcreteModel()
    m.x, m.y, m.share = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var()
    m.aim = pyo.Param(initialize=1.0, mutable=True)
    m.tie = pyo.Constraint(expr=m.y == m.x + TERMS[term](m.share, m.x))
    m.miss = pyo.Objective(expr=(m.x - m.aim) ** 2)
    solver = pyo.SolverFactory("ipopt_casadi")
    for share, aim in [(0.1, 0.9), (0.0, -1.0), (0.2, 1.1), (0.0, 0.0)]:
        m.share.fix(share)
        m.aim, m.x = aim, 1
        pyo.assert_optimal_termination(solver.solve(m))
        assert m.y() == pytest.approx(aim + (share and TERMS[term](share, aim)), abs=1e-6)


def test_a_variable_is_a_switch_in_the_blocks_in_which_it_is_fixed():
    def unit(b):
        b.x, b.share = pyo.Var(initialize=1), pyo.Var(initialize=1)
        b.tie = pyo.Constraint(expr=b.x + b.share * pyo.log(b.x) == -1)

    m = pyo.ConcreteModel()
    m.unit = pyo.Block(range(2), rule=unit)
    m.unit[0].share.fix(0)
    m.unit[1].x.fix(0.5)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(m))
    assert [m.unit[0].x(), m.unit[1].share()] == pytest.approx([-1, 1.5 / np.log(2)])


def reactor(term, steady=False, **roles):
    """Every term is undefined, or has no slope, at the inputs and states that the run visits."""
    m = pyo.ConcreteModel()
    m.share, m.k = (pyo.Param(initialize=value, mutable=True) for value in (0, 1))
    m.t = ContinuousSet(bounds=(0, 1)) if not steady else pyo.Set(initialize=[0])
    m.q, m.c = pyo.Var(m.t, bounds=(0, 2), initialize=0.5), pyo.Var(m.t, initialize=0.1)
    m.rate, m.meter = pyo.Var(m.t), pyo.Var(m.t, initialize=0.1)
    m.dc = pyo.Param(m.t, default=0) if steady else DerivativeVar(m.c)

    def extra(t):
        return 0 if term is None else sum(TERMS[term](m.share, x) for x in (-m.q[t], 0 - m.c[t]))

    m.kinetics = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.k * m.c[t] + extra(t))
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.q[t] * (1 - m.c[t]) - m.rate[t])
    m.reading = pyo.Expression(m.t, rule=lambda m, t: m.c[t] + extra(t))
    m.profit = pyo.Expression(m.t, rule=lambda m, t: m.q[t] * (3 - 4 * m.c[t]) - extra(t))
    if steady:
        roles |= {"time": False, "profit": m.profit[0]}
        return Process(m, {"q": m.q[0]}, {"c": m.c[0], "y": m.reading[0]}, **roles)
    return Process(m, [m.q], {"c": m.c, "y": m.reading}, profit=m.profit, **roles)


CONTROLLERS = {
    "offset-free": lambda p: controllers.OffsetFreeEMPC(p, 0.25, 5),
    "single layer": lambda p: controllers.SingleLayerEMPC(p, 0.25, 5),
    "scenarios": lambda p: controllers.ScenarioNMPC(p, 0.25, 5, scenarios={"k": (0.8, 1.2)}),
    "periodic": lambda p: controllers.PeriodicMA(p, 0.25, period=4),
    "two layers": lambda p: controllers.TwoLayerRTO(
        controllers.ModifierAdaptation(p), controllers.TrackingMPC(p, 0.25, 5)
    ),
    "kalman": lambda p: tracking(p, ExtendedKalmanFilter(parameters=["k"])),
    "moving horizon": lambda p: tracking(p, MovingHorizonEstimator(parameters=["k"])),
    "modifier adaptation": controllers.ModifierAdaptation,
    "two steps": lambda p: controllers.TwoStepRTO(p, parameters=["k"]),
}


def tracking(process, estimator):
    return controllers.TrackingMPC(process, 0.25, 5, setpoints={"c": 0.4}, estimator=estimator)


@pytest.mark.parametrize("term", ["power", "log"])
@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_controller_moves_as_if_the_term_were_not_there(name, term):
    is_steady = name in ("modifier adaptation", "two steps")
    with_it, without = (
        simulate(Simulator(p, None if is_steady else 0.25), CONTROLLERS[name](p), steps=4).frame
        for p in (reactor(term, is_steady), reactor(None, is_steady))
    )
    assert list(with_it["status"]) == list(without["status"])
    for column in ("q", "c", "profit"):
        assert list(with_it[column]) == pytest.approx(list(without[column]), abs=1e-5)


def test_a_simulated_term_is_switched_on_and_off_again():
    plain = Simulator(reactor(None), 0.25, parameters={"k": 1})
    plant = Simulator(reactor("quotient"), 0.25, parameters={"share": [0, 0.001, 0]})
    assert plant.step({"q": 0}) == pytest.approx(plain.step({"q": 0}))
    assert plant.step({"q": 1})["c"] > plain.step({"q": 1})["c"] + 1e-3
    before = plant.states["c"]
    assert plant.step({"q": 0})["c"] == pytest.approx(before * np.exp(-0.25))


def test_a_fit_finds_its_parameter_beside_a_term_that_is_off():
    plant, rows = Simulator(reactor(None), 0.25, parameters={"k": 1.5}), []
    for step, q in enumerate(np.repeat([0.0, 2.0, 0.5], 6)):
        rows.append({"time": 0.25 * step, "q": q, **plant.measure()})
        plant.step({"q": q})
    found = fit(reactor("log"), pd.DataFrame(rows), ["k"], 0.25)
    assert found.process().first_values["k"] == pytest.approx(1.5, rel=1e-3)
