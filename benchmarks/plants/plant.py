"""A plant and its wrong model. Only `model` uses pymamodels; SciPy runs the plant."""

from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import odeint
from scipy.optimize import minimize, root

from pymamodels import Process


@dataclass(frozen=True)
class Hooks:
    """What changes in a plant's lives. Each hook starts with the name of a condition.

    Attributes:
        drift: Its value at the end of the life.
        upset: Its largest offset.
        wander: Its standard deviation.
        price: The values that it takes in turn. Only this condition is told to the controller.
    """

    drift: tuple
    upset: tuple
    wander: tuple
    price: tuple


@dataclass(frozen=True)
class Plant:
    """One case.

    Attributes:
        rates: Given the variables as attributes, and whether this is the true plant, each state's
            rate. The attribute `age` runs from 0 to 1 over a run, for drift and fouling.
        inputs: Each input's lower bound, start and upper bound.
        guesses: A rough value of each state. The model may lack some.
        spans: The range in which each measured variable moves. Its noise is 0.5% of that.
        settling: The samples that the plant takes to come within 5% of rest.
        dead_samples: Dead time on the plant's inputs, which the model lacks.
        level: An integrating state, and the input that must balance the others to hold it.
        laws: Like `rates`, but gives the value of each algebraic variable, from states and inputs.
        conditions: The nominal value of each constant that a life changes. Other values can be
            given along with the inputs. The model knows the nominal ones.
    """

    rates: Callable
    profit: Callable
    inputs: Mapping
    guesses: Mapping
    spans: Mapping
    sample_time: float
    settling: int
    limits: Mapping = field(default_factory=dict)
    dead_samples: int = 0
    level: tuple | None = None
    laws: Callable | None = None
    conditions: Mapping = field(default_factory=dict)
    hooks: Hooks | None = None

    @property
    def start(self):
        return {name: first for name, (_, first, _) in self.inputs.items()}

    def model(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 1))
        for name, (lower, first, upper) in self.inputs.items():
            m.add_component(name, pyo.Var(m.t, bounds=(lower, upper), initialize=first))
        rest = self.rest(self.start, true=False)
        states = list(self._rates(rest, False, 0.0))
        for name in states:
            m.add_component(name, pyo.Var(m.t, initialize=rest[name]))
            m.add_component(f"d_{name}", DerivativeVar(m.component(name), wrt=m.t))
        algebraic = list(self._laws(rest, False))
        for name in algebraic:
            m.add_component(name, pyo.Var(m.t, initialize=rest[name]))
        prices = [self.hooks.price[0]] if self.hooks else []
        for name in prices:
            m.add_component(name, pyo.Param(m.t, initialize=rest[name], mutable=True))

        def at(t):
            names = [*self.inputs, *states, *algebraic, *prices]
            return SimpleNamespace(**{**self.conditions, **{n: m.component(n)[t] for n in names}})

        @m.Constraint(states, m.t)
        def balance(m, name, t):
            return m.component(f"d_{name}")[t] == self.rates(at(t), False)[name]

        if algebraic:

            @m.Constraint(algebraic, m.t)
            def law(m, name, t):
                return m.component(name)[t] == self.laws(at(t), False)[name]

        m.profit = pyo.Expression(m.t, rule=lambda m, t: self.profit(at(t)))
        inputs, outputs, told = (
            [m.component(n) for n in names] for names in (self.inputs, self.spans, prices)
        )
        limits = dict(self.limits) or None
        return Process(m, inputs, outputs, profit=m.profit, disturbances=told, limits=limits)

    def rest(self, inputs, age=0.0, true=True, near=None):
        """All variables at rest. With a level, its input is the one that holds it.

        A rest that is `near` saves the integration. Balances also have roots that no plant
        reaches, such as negative biomass, so only a root close to that rest is believed.
        """
        values = {**self.guesses, **self.conditions, **inputs}
        moving = [n for n in self._rates(values, true, age) if n not in (self.level or ())]
        unknowns = [*moving, *(self.level or ())[1:]]

        def residuals(point):
            trial = values | dict(zip(unknowns, point, strict=True))
            return list(self._rates(trial, true, age).values())

        def solved(point):
            found = values | dict(zip(unknowns, point.tolist(), strict=True))
            return found | self._laws(found, true)

        if near:
            guess = np.array([near[name] for name in unknowns])
            with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
                found = root(residuals, guess, tol=1e-10)
                if found.success and np.allclose(found.x, guess, rtol=0.5):
                    return solved(found.x)
        values |= self.advance(values, 3 * self.settling, age, true, moving)
        return solved(root(residuals, [values[name] for name in unknowns], tol=1e-12).x)

    def advance(self, values, samples, age, true=True, moving=None):
        moving = moving or list(self._rates(values, true, age))

        def slopes(point, _):
            rates = self._rates(values | dict(zip(moving, point.tolist(), strict=True)), true, age)
            return [rates[name] for name in moving]

        span = [0, samples * self.sample_time]
        end = odeint(slopes, [values[name] for name in moving], span, rtol=1e-7, mxstep=20000)[-1]
        states = dict(zip(moving, end.tolist(), strict=True))
        return states | self._laws(values | states, true)

    def earns(self, values):
        return self.profit(SimpleNamespace(**values))

    def excesses(self, values):
        """How far each limit is broken, in spans of its output."""
        return [
            sign * (values[name] - limit) / self.spans[name]
            for name, pair in self.limits.items()
            for sign, limit in zip((-1, 1), pair, strict=True)
            if limit is not None
        ]

    def optimum(self, age=0.0, true=True, conditions=None, near=None):
        """The best point at rest that keeps the limits, sought from the start or a rest `near`."""
        lower, _, upper = np.array(list(self.inputs.values()), dtype=float).T
        first = np.array([(near or self.start)[name] for name in self.inputs])
        size, known = abs(self.earns(self.rest(self.start))), {}

        def at(shares):
            if shares.tobytes() not in known:
                inputs = dict(zip(self.inputs, lower + shares * (upper - lower), strict=True))
                known[shares.tobytes()] = self.rest(inputs | (conditions or {}), age, true, near)
            return known[shares.tobytes()]

        room = {"type": "ineq", "fun": lambda shares: -np.array([-1, *self.excesses(at(shares))])}
        found = minimize(
            lambda shares: -self.earns(at(shares)) / size,
            (first - lower) / (upper - lower),
            method="SLSQP",
            bounds=[(0, 1)] * len(first),
            constraints=room,
            options={"ftol": 1e-9, "eps": 1e-6, "maxiter": 200},
        )
        return at(found.x)

    def _rates(self, values, true, age):
        variables = SimpleNamespace(age=age, **values)
        if self.laws:
            vars(variables).update(self.laws(variables, true))
        return self.rates(variables, true)

    def _laws(self, values, true):
        return self.laws(SimpleNamespace(**values), true) if self.laws else {}


class Running:
    """A plant in motion."""

    def __init__(self, plant):
        self.plant, self.values = plant, plant.rest(plant.start)
        self._under_way = deque([plant.start] * plant.dead_samples)

    def step(self, inputs, age=0.0, conditions=None):
        self._under_way.append(inputs)
        self.values = self.values | self._under_way.popleft() | (conditions or {})
        self.values |= self.plant.advance(self.values, 1, age)
        return self.values
