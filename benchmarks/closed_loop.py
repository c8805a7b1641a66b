"""A problem of `gallery` as a plant that SciPy integrates, with the score of its closed loop."""

import math
from types import SimpleNamespace

import numpy as np
from scipy.integrate import odeint


class ScoredPlant:
    """Attributes:
    cost: The sum of the costs and move penalties so far, or a batch's duration.
    excess: The most by which each state has been beyond its bounds.
    """

    def __init__(self, problem, parameters=None):
        self.problem, self.parameters = problem, problem.nominal | (parameters or {})
        self.states = {name: row[0] for name, row in problem.states.items()}
        self.inputs = {name: row[0] for name, row in problem.inputs.items()}
        self.steps, self.cost, self.excess = 0, 0.0, dict.fromkeys(self.states, 0.0)

    @property
    def is_done(self):
        until = self.problem.until
        return self.steps >= self.problem.steps or bool(until and until(self.states))

    def step(self, inputs):
        problem, names = self.problem, list(self.states)

        def slopes(point, _):
            states = dict(zip(names, point.tolist(), strict=False))
            v = SimpleNamespace(**states, **inputs, **self.parameters)
            rates = problem.rates(v, math)
            return [*(rates[name] for name in names), problem.cost(v, math) / problem.sample_time]

        start, span = [*self.states.values(), 0.0], [0, problem.sample_time]
        *end, cost = odeint(slopes, start, span, rtol=1e-9, mxstep=20000)[-1].tolist()
        for name, weight in problem.move_penalty.items():
            cost += weight * (inputs[name] - self.inputs[name]) ** 2
        self.states, self.inputs = dict(zip(names, end, strict=True)), dict(inputs)
        self.steps += 1
        self.cost += problem.sample_time if problem.until else cost
        for name, (_, bounds) in problem.states.items():
            beyond = np.array([-1, 1]) * (self.states[name] - np.array(bounds, dtype=float))
            self.excess[name] = float(np.nanmax([self.excess[name], *beyond]))
