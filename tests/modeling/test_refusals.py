"""What cannot work is refused in the user's own names."""

import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunction
from pyomo.network import Arc, Port

from pymamodels import InputError, Process, Simulator, simulate
from pymamodels.controllers import OffsetFreeEMPC
from tests.modeling.examples import lag, process_of, sampled_lag

SKIP = pyo.Constraint.Skip
OTHER = lag()


def refused(text):
    """`text` must be in the message; "..." stands for anything."""
    return pytest.raises(InputError, match=".*".join(map(re.escape, text.split("..."))))


def driven_by(signal):
    return lag(lambda m, t: m.dx[t] == m.u[t] * signal(t) - m.x[t] if t > 0 else SKIP)


SIGNALS = {
    "ramp": lambda t: t,
    "sine": lambda t: 1 + math.sin(2 * math.pi * t),
    "cosine": lambda t: pyo.cos(2 * math.pi * t),
    "numpy": lambda t: np.interp(t, [0, 0.5, 1], [1, 2, 1]),
    "short pulse": lambda t: 2 if 0.5 < t < 0.501 else 1,
    "late step": lambda t: 2 if t >= 40 else 1,
    "shifts": lambda t: 2 if t % 24 > 8 else 1,
}


@pytest.mark.parametrize("signal", SIGNALS)
def test_a_rule_that_uses_time(signal):
    with refused("balance depends on time explicitly...disturbances="):
        process_of(driven_by(SIGNALS[signal]))


def _wave(m, t):
    return math.cos(2 * math.pi * t)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: pyo.Expression(t, rule=_wave),
        lambda t: pyo.Param(t, initialize=_wave),
        lambda t: pyo.Param(t, initialize=_wave, mutable=True),
        lambda t: pyo.Param(t, default=_wave, mutable=True),
    ],
)
def test_time_hidden_in_another_component(make):
    m = lag(None)
    m.wave = make(m.t)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.wave[t] * m.x[t])
    with refused("wave depends on time explicitly"):
        process_of(m)


def test_time_in_the_rule_of_a_block():
    m = lag(None)

    @m.Block(m.t)
    def weather(block, t):
        block.loss = pyo.Expression(expr=math.cos(2 * math.pi * t) * m.x[t])

    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.weather[t].loss)
    with refused("weather depends on time explicitly"):
        process_of(m)


def test_time_in_a_loop_or_on_a_part_of_the_time_set():
    def balance(m, t):
        return m.dx[t] == (1 + t) / 2 * m.u[t] - m.x[t]

    m = lag(None)
    m.part = pyo.Constraint(m.t - [0], rule=balance)
    with refused("part depends on time explicitly"):
        process_of(m)
    m.part.deactivate()
    m.looped = pyo.ConstraintList(rule=[balance(m, t) for t in m.t])
    with refused("looped[1] depends on time explicitly"):
        process_of(m)


@pytest.mark.parametrize("point", [0.5, 1])
def test_a_bound_at_one_time(point):
    m = lag()
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    m.x[point].setub(3)
    with refused("the bounds of x change with time"):
        process_of(m)


def test_a_bound_that_follows_a_disturbance():
    m = lag()
    m.supply = pyo.Param(initialize=3, mutable=True)
    m.u.setub(m.supply)
    with refused("a bound of u follows supply...inequality"):
        process_of(m, disturbances=[m.supply])


def test_a_constant_that_is_nan():
    with refused("balance holds a constant that is NaN"):
        process_of(lag(lambda m, t: m.dx[t] == math.nan * m.u[t]))


def test_a_discrete_time_model_without_its_time():
    m = sampled_lag()
    m.step = pyo.Constraint(range(4), rule=lambda m, k: m.x[k + 1] == m.x[k] + m.u[k])
    with refused("If an index is time, pass its set as time=."):
        process_of(m)


def test_a_parameter_with_a_profile():
    m = lag(None)
    m.inflow = pyo.Param(m.t, initialize={0: 1, 1: 2}, mutable=True)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.inflow[t])
    with refused("inflow is fixed at values that change with time...disturbances="):
        process_of(m)


def _previous(m, t):
    return m.x[t] - m.x[m.t.prev(t)] <= 1 if t > 0 else SKIP


def _moves(m, t):
    return m.u[t] - m.u[m.t.prev(t)] <= 1 if t > 0 else SKIP


ADDITIONS = {
    "extra links different time points": lambda m: pyo.Constraint(m.t, rule=_previous),
    "extra uses u at two time points...move_limits=": lambda m: pyo.Constraint(m.t, rule=_moves),
    "extra holds at some time points only": lambda m: pyo.Constraint(expr=m.x[1] == 1),
    "extra holds at some...deactivate": lambda m: pyo.Constraint(
        m.t, rule=lambda m, t: m.x[t] >= 1 if t == m.t.last() else SKIP
    ),
    "extra depends on time": lambda m: pyo.Constraint(
        m.t, rule=lambda m, t: m.x[t] >= 1 if 0.2 < t < 0.3 else SKIP
    ),
    "-1 degree(s) of freedom: too many equations among extra, which hold x": lambda m: (
        pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 1)
    ),
    "the limits of u, 5 and 4, cross": lambda m: pyo.Constraint(m.t, rule=lambda m, t: m.u[t] >= 5),
    "extra is a second ContinuousSet...wrt=extra": lambda m: ContinuousSet(bounds=(0, 1)),
    "extra is a Disjunction": lambda m: Disjunction(expr=[[m.x[0] <= 1], [m.x[0] >= 2]]),
}


@pytest.mark.parametrize("message", ADDITIONS)
def test_components_that_cannot_be_used(message):
    m = lag()
    m.extra = ADDITIONS[message](m)
    with refused(message):
        process_of(m)


def test_an_integral():
    m = lag()
    m.total = Integral(m.t, rule=lambda m, t: m.x[t])
    with refused("cost: total is an Integral...integrand"):
        process_of(m, cost=m.total)
    m.budget = pyo.Constraint(expr=m.total <= 5)
    with refused("budget links different time points, as an Integral"):
        process_of(m)


ROLES = {
    "inputs: none were given": lambda m: {"inputs": []},
    "outputs: none were given": lambda m: {"outputs": {}},
    "inputs: 'u' is not a Pyomo component": lambda m: {"inputs": ["u"]},
    "inputs: u is listed twice": lambda m: {"inputs": [m.u, m.u]},
    "inputs: u...is not part of this model": lambda m: {"inputs": [OTHER.u]},
    "inputs: balance cannot be set": lambda m: {"inputs": [m.balance]},
    "inputs: spare appears in no equation": lambda m: {"inputs": [m.u, m.spare]},
    "inputs: table is a constant...mutable=True": lambda m: {"inputs": [m.table]},
    "disturbances: u is already under inputs=": lambda m: {"disturbances": [m.u]},
    "disturbances: spare has no initial value": lambda m: {"disturbances": [m.spare]},
    "outputs: balance has no value": lambda m: {"outputs": [m.balance]},
    "outputs: the expression 2*x[0] has no name": lambda m: {"outputs": [2 * m.x[0]]},
    "outputs: u is set from outside": lambda m: {"outputs": [m.u]},
    "the name 'x' already stands for something else": lambda m: {"inputs": {"x": m.u}},
    "profit, cost: both were given": lambda m: {"profit": m.x, "cost": m.u},
    "profit: got several values": lambda m: {"profit": m.pair},
    "profit: this Objective has the other sense": lambda m: {"profit": m.objective},
    "cost links different time points": lambda m: {"cost": m.x[1] - m.x[0]},
    "constraints: balance is not an active inequality": lambda m: {"constraints": [m.balance]},
    "limits: 'xx' is unknown. Did you mean 'x'?": lambda m: {"limits": {"xx": (0, 1)}},
    "limits['x']: got 3. Pass (lower, upper)": lambda m: {"limits": {"x": 3}},
    "limits['u']: 5 is not below 4": lambda m: {"limits": {"u": (5, None)}},
    "time: got IndexedVar": lambda m: {"time": m.x},
    "start: 'rest' is unknown": lambda m: {"start": "rest"},
    "units: 'y' is unknown": lambda m: {"units": {"y": "m"}},
    "it uses dx, but x is set from outside": lambda m: {"inputs": [m.x], "outputs": [m.u]},
}


@pytest.mark.parametrize("message", ROLES)
def test_bad_roles(message):
    m = lag()
    m.spare, m.pair = pyo.Var(m.t), pyo.Expression(m.t, [1, 2], rule=lambda m, t, i: i * m.x[t])
    m.table, m.objective = pyo.Param(m.t, initialize=1), pyo.Objective(expr=m.x[0])
    with refused(message):
        process_of(m, **ROLES[message](m))


def _binary(variable):
    variable.domain = pyo.Binary


EDITS = {
    "states: x has no initial value": lambda m: m.x[0].set_value(None),
    "parameters: k has no initial value": lambda m: m.k.set_value(None),
    "x is fixed at the last time point only": lambda m: m.x[1].fix(1),
    "Fixed at every time, although it has a derivative: x.": lambda m: m.x.fix(),
    "1 degree(s) of freedom, among: k": lambda m: m.k.unfix(),
    "k is an integer variable": lambda m: (m.k.unfix(), _binary(m.k)),
    "inputs: u is an integer variable": lambda m: _binary(m.u),
    "the bounds of u, 4 and 4, leave it no room": lambda m: m.u.setlb(4),
    "check is violated by 1, and all that it holds is fixed (k)": lambda m: m.add_component(
        "check", pyo.Constraint(expr=m.k == 2)
    ),
    "initial conditions (start) could not be met": lambda m: m.add_component(
        "start", pyo.Constraint(expr=m.x[0] ** 2 == -1)
    ),
}


@pytest.mark.parametrize("message", EDITS)
def test_bad_values(message):
    m = lag(None)
    m.k = pyo.Var()
    m.k.fix(1)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.k * m.x[t])
    EDITS[message](m)
    with refused(message):
        process_of(m)


def test_what_is_no_model():
    with refused("model: got dict"):
        Process({}, [], [])
    with refused("it is abstract"):
        Process(pyo.AbstractModel(), [], [])


def _with_algebraic(*rules):
    m = lag(None)
    m.z = pyo.Var(m.t, initialize=1)
    for name, rule in zip(("first", "second"), rules, strict=False):
        m.add_component(name, pyo.Constraint(m.t, rule=rule))
    return m


def test_a_variable_fixed_at_the_start_only():
    m = _with_algebraic(lambda m, t: m.dx[t] == m.u[t] - m.z[t])
    m.z[0].fix()
    with refused("1 degree(s) of freedom...Fixed at the first time point only: z."):
        process_of(m)


def test_a_structurally_singular_model():
    m = _with_algebraic(lambda m, t: m.dx[t] == m.u[t], lambda m, t: m.dx[t] == m.x[t])
    with refused("singular. Nothing determines z, while the equations first, second are too many"):
        process_of(m, outputs=[m.z])


def test_a_state_that_would_jump_with_the_input():
    m = _with_algebraic(lambda m, t: m.dx[t] == m.z[t], lambda m, t: m.x[t] == m.u[t])
    with refused("index is too high. The equations second tie down x, u, and nothing...z"):
        process_of(m)


def test_a_pendulum_of_index_3():
    m = _with_algebraic()
    for name in ("y", "v", "w"):
        m.add_component(name, pyo.Var(m.t, initialize=1))
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))
    m.motion = pyo.ConstraintList()
    for t in m.t:
        m.motion.add(m.dx[t] == m.v[t])
        m.motion.add(m.dy[t] == m.w[t])
        m.motion.add(m.dv[t] == m.u[t] - m.z[t] * m.x[t])
        m.motion.add(m.dw[t] == -9.81 - m.z[t] * m.y[t])
    m.rod = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] ** 2 + m.y[t] ** 2 == 5)
    with refused("index is too high. The equations rod tie down x, y, and nothing determines z"):
        process_of(m)


def test_a_second_derivative():
    m = lag(None)
    m.ddx = DerivativeVar(m.x, wrt=(m.t, m.t))
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.ddx[t] == m.u[t])
    with refused("ddx is a higher or mixed derivative"):
        process_of(m)


def test_a_set_that_may_be_a_length():
    m = pyo.ConcreteModel()
    m.z = ContinuousSet(bounds=(0, 1))
    m.u, m.x = pyo.Var(), pyo.Var(m.z)
    m.dx = DerivativeVar(m.x)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    with refused("not clear which of z is time...time=False"):
        process_of(m)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda m, k: m.x[k] == m.x[k - 2] + m.u[k], "step[2] links different time points"),
        (lambda m, k: m.x[k] == m.x[k - 1] + m.u[k] - m.u[k - 1], "uses u at two...a delay"),
        (lambda m, k: m.x[k] - m.x[k - 1] <= m.u[k], "the inequality step[2] links two"),
        (lambda m, k: m.x[k] == k * m.x[k - 1] + m.u[k], "step[2] holds at some time points"),
    ],
)
def test_discrete_time_models_that_cannot_recede(law, message):
    m = sampled_lag(6)
    m.step = pyo.Constraint(range(2, 6), rule=law)
    with refused(message):
        process_of(m, time=m.k)


def test_arcs_that_need_expanding_or_do_not_fit():
    m = lag()
    m.source, m.sink = Port(), Port([1, 2])
    m.sink[1].add(m.u, "flow")
    m.sink[2].add(m.u, "level")
    m.source.add(m.x, "flow", rule=Port.Extensive)
    m.pipe = Arc([1, 2], rule=lambda m, i: {"source": m.source, "destination": m.sink[i]})
    with refused("pipe[1] needs new variables for source.flow...expand_arcs"):
        process_of(m)
    m.pipe[1].deactivate()
    with refused("pipe[2] joins ports with different members"):
        process_of(m)


def _economic(**roles):
    m = lag()
    return process_of(m, **{"cost": m.x, **{role: give(m) for role, give in roles.items()}})


def test_an_unbounded_input():
    m = lag()
    m.u.setub(None)
    with refused("inputs: u has no bounds...limits="):
        OffsetFreeEMPC(process_of(m, cost=m.x), 1)


@pytest.mark.parametrize(
    ("roles", "sample_time", "message"),
    [
        ({}, 2, "the plant's is 2 and the controller's is 1"),
        ({"inputs": lambda m: {"feed": m.u}}, 1, "it sets u, but the plant's inputs are feed"),
        ({"outputs": lambda m: {"y": m.x}}, 1, "it reads x, but the plant's outputs are y"),
    ],
)
def test_a_plant_and_a_controller_that_do_not_fit(roles, sample_time, message):
    controller = OffsetFreeEMPC(_economic(), 1, horizon=2)
    with refused(message):
        simulate(Simulator(_economic(**roles), sample_time), controller, 1)
