"""A plant and its wrong model. Only `model` uses pymamodels; SciPy runs the plant."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import odeint
from scipy.optimize import minimize, root

from pymamodels import Process


@dataclass(frozen=True)
class Plant:
    """One case.

    Attributes:
        rates: Given the variables as attributes, and whether this is the true plant, each state's
            rate. The attribute `age` runs from 0 to 1 over a run, for drift and fouling.
        inputs: Each input's lower bound, start and upper bound.
        guesses: A rough value of each state. The model may lack some.
        spans: The range in which each measured state moves. Its noise is 0.5% of that.
        settling: The samples that the plant takes to come within 5% of rest.
        dead_samples: Dead time on the plant's inputs, which the model lacks.
        level: An integrating state, and the input that must balance the others to hold it.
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

        def at(t):
            return SimpleNamespace(**{n: m.component(n)[t] for n in [*self.inputs, *states]})

        @m.Constraint(states, m.t)
        def balance(m, name, t):
            return m.component(f"d_{name}")[t] == self.rates(at(t), False)[name]

        m.profit = pyo.Expression(m.t, rule=lambda m, t: self.profit(at(t)))
        inputs, outputs = ([m.component(n) for n in names] for names in (self.inputs, self.spans))
        return Process(m, inputs, outputs, profit=m.profit, limits=dict(self.limits) or None)

    def rest(self, inputs, age=0.0, true=True):
        """The inputs and states at rest. With a level, its input is the one that holds it."""
        values = {**self.guesses, **inputs}
        moving = [n for n in self._rates(values, true, age) if n not in (self.level or ())]
        values |= self.advance(values, 3 * self.settling, age, true, moving)
        unknowns = [*moving, *(self.level or ())[1:]]

        def residuals(point):
            trial = values | dict(zip(unknowns, point, strict=True))
            return list(self._rates(trial, true, age).values())

        found = root(residuals, [values[name] for name in unknowns], tol=1e-12)
        return values | dict(zip(unknowns, found.x.tolist(), strict=True))

    def advance(self, values, samples, age, true=True, moving=None):
        moving = moving or list(self._rates(values, true, age))

        def slopes(point, _):
            rates = self._rates(values | dict(zip(moving, point.tolist(), strict=True)), true, age)
            return [rates[name] for name in moving]

        span = [0, samples * self.sample_time]
        end = odeint(slopes, [values[name] for name in moving], span, rtol=1e-7, mxstep=20000)[-1]
        return dict(zip(moving, end.tolist(), strict=True))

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

    def optimum(self, age=0.0, true=True):
        """The best point at rest that keeps the limits."""
        lower, first, upper = np.array(list(self.inputs.values()), dtype=float).T
        size, known = abs(self.earns(self.rest(self.start))), {}

        def at(shares):
            if shares.tobytes() not in known:
                inputs = dict(zip(self.inputs, lower + shares * (upper - lower), strict=True))
                known[shares.tobytes()] = self.rest(inputs, age, true)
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
        return self.rates(SimpleNamespace(age=age, **values), true)


class Running:
    """A plant in motion."""

    def __init__(self, plant):
        self.plant, self.values = plant, plant.rest(plant.start)
        self._under_way = deque([plant.start] * plant.dead_samples)

    def step(self, inputs, age):
        self._under_way.append(inputs)
        self.values = self.values | self._under_way.popleft()
        self.values |= self.plant.advance(self.values, 1, age)
        return self.values
