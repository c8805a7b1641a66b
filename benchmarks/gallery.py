"""Problems from do-mpc's examples, with no scaling factors and no other hints for either tool.

The equations' constants, the bounds, weights and horizons are those of do-mpc's examples.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import pi
from types import SimpleNamespace

import casadi
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process
from pymamodels.controllers import ScenarioNMPC
from pymamodels.flowsheets import polymerization_reactor as reactor


@dataclass(frozen=True)
class Problem:
    """`rates`, `cost` and `floor` take the variables as attributes, and a module of functions.

    Attributes:
        states: Each one's initial value and bounds; `inputs` likewise.
        uncertain: Each parameter's values, the nominal one first.
        floor: A further quantity, which must not be negative.
        until: Ends a batch, whose cost is then its duration.
    """

    rates: Callable
    cost: Callable
    states: Mapping
    inputs: Mapping
    move_penalty: Mapping
    sample_time: float
    horizon: int
    steps: int
    uncertain: Mapping = field(default_factory=dict)
    floor: Callable | None = None
    until: Callable | None = None

    @property
    def nominal(self):
        return {name: values[0] for name, values in self.uncertain.items()}

    def process(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 1))
        for name, value in self.nominal.items():
            m.add_component(name, pyo.Param(initialize=value, mutable=True))
        for name, (value, bounds) in (self.states | self.inputs).items():
            m.add_component(name, pyo.Var(m.t, initialize=value, bounds=bounds))
        for name in self.states:
            m.add_component(f"d{name}", DerivativeVar(m.component(name)))

        def at(t):
            signals = {name: m.component(name)[t] for name in self.states | self.inputs}
            return SimpleNamespace(**signals, **{n: m.component(n) for n in self.uncertain})

        @m.Constraint(m.t, list(self.states))
        def balance(m, t, name):
            return m.component(f"d{name}")[t] == self.rates(at(t), pyo)[name]

        m.cost = pyo.Expression(m.t, rule=lambda m, t: self.cost(at(t), pyo))
        if self.floor:
            m.floor = pyo.Constraint(m.t, rule=lambda m, t: self.floor(at(t), pyo) >= 0)
        inputs, outputs = ([m.component(n) for n in each] for each in (self.inputs, self.states))
        return Process(m, inputs, outputs, cost=m.cost)

    def controller(self, **changes):
        settings = {"scenarios": self.uncertain or None, "move_penalty": self.move_penalty}
        return ScenarioNMPC(self.process(), self.sample_time, self.horizon, **settings | changes)

    def portable(self):
        """The problem in a form that another process can load without Pyomo."""
        symbols = {n: casadi.SX.sym(n) for n in [*self.states, *self.inputs, *self.uncertain]}
        v = SimpleNamespace(**symbols)
        results = {f"d{name}": rate for name, rate in self.rates(v, casadi).items()}
        results["cost"] = self.cost(v, casadi)
        if self.floor:
            results["floor"] = self.floor(v, casadi)
        function = casadi.Function("all", symbols | results, list(symbols), list(results))
        tables = {name: value for name, value in vars(self).items() if not callable(value)}
        return SimpleNamespace(**tables, evaluate=function)


def van_de_vusse(v, math):
    kelvin = v.T + 273.15
    first, second = (1.287e12 * math.exp(-9758.3 / kelvin) * each for each in (v.beta * v.A, v.B))
    third = 9.043e9 * math.exp(-8560 * v.alpha / kelvin) * v.A**2
    heat, to_jacket = 11 * second + 41.85 * third - 4.2 * first, 4032 * 0.215 * (v.T - v.jacket)
    return {
        "A": v.flow * (5.1 - v.A) - first - third,
        "B": first - second - v.flow * v.B,
        "T": v.flow * (130 - v.T) + (heat - to_jacket / 10.01) / (0.9342 * 3.01),
        "jacket": (v.duty + to_jacket) / 10,
    }


def penicillin(v, math):
    growth, dilution = 0.02 * v.S / (0.05 + v.S + v.S**2 / 5), v.feed / v.V
    return {
        "X": (growth - dilution) * v.X,
        "S": dilution * (v.S_in - v.S) - (growth / v.Y + 0.004 / 1.2) * v.X,
        "P": 0.004 * v.X - dilution * v.P,
        "V": v.feed,
    }


def _glide(v):
    return 6 - 0.028 * v.steering**2


def kite(v, math):
    turning = 10 * _glide(v) * math.cos(v.theta) / 400
    sideways = -turning * math.sin(v.psi) / math.sin(v.theta)
    return {
        "theta": turning * (math.cos(v.psi) - math.tan(v.theta) / _glide(v)),
        "phi": sideways,
        "psi": turning * v.steering + sideways * math.cos(v.theta),
    }


def _pull(v, math):
    return 1.5 * math.cos(v.theta) ** 3 * (_glide(v) + 1) * math.sqrt(_glide(v) ** 2 + 1)


PROBLEMS = {
    "polymerization": Problem(
        lambda v, math: reactor.rates(vars(v), math.exp),
        lambda v, math: -v.m_P,
        states={name: row[:2] for name, row in reactor.STATES.items()},
        inputs={name: row[:2] for name, row in reactor.INPUTS.items()},
        move_penalty=reactor.MOVE_PENALTY,
        sample_time=reactor.SAMPLE_TIME,
        horizon=reactor.HORIZON,
        steps=300,
        uncertain=reactor.UNCERTAIN,
        until=lambda states: states["m_P"] >= reactor.BATCH_POLYMER,
    ),
    "cstr": Problem(
        van_de_vusse,
        lambda v, math: (v.B - 0.6) ** 2,
        states={
            "A": (0.8, (0.1, 2)),
            "B": (0.5, (0.1, 2)),
            "T": (134.14, (50, 140)),
            "jacket": (130.0, (50, 140)),
        },
        inputs={"flow": (5.0, (5, 100)), "duty": (0.0, (-8500, 0))},
        move_penalty={"flow": 0.1 / 100**2, "duty": 1e-3 / 2000**2},
        sample_time=0.005,
        horizon=20,
        steps=50,
        uncertain={"alpha": [1.0, 1.05, 0.95], "beta": [1.0, 1.1, 0.9]},
    ),
    "bioreactor": Problem(
        penicillin,
        lambda v, math: -v.P,
        states={
            "X": (1.0, (0, 3.7)),
            "S": (0.5, (-0.01, None)),
            "P": (0.0, (0, 3)),
            "V": (120.0, (0, None)),
        },
        inputs={"feed": (0.0, (0, 0.2))},
        move_penalty={"feed": 1.0},
        sample_time=1.0,
        horizon=20,
        steps=100,
        uncertain={"Y": [0.5, 0.4, 0.3], "S_in": [200.0, 220.0, 180.0]},
    ),
    "kite": Problem(
        kite,
        lambda v, math: -_pull(v, math),
        states={
            "theta": (0.39, (0, pi / 2)),
            "phi": (0.72, (-pi / 2, pi / 2)),
            "psi": (-1.0, (-pi, pi)),
        },
        inputs={"steering": (0.0, (-10, 10))},
        move_penalty={"steering": 0.5},
        sample_time=0.15,
        horizon=80,
        steps=200,
        floor=lambda v, math: 400 * math.sin(v.theta) * math.cos(v.phi) - 100,
    ),
}
