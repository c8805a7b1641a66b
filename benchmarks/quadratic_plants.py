"""Random steady-state plants with quadratic outputs, whose curvature constants are known."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pymamodels import Process, Simulator
from pymamodels.rto import RobustBounds

NOISE_RANGE = 0.002
LIMITS = {"high": (None, 0.25), "low": (-0.25, None)}
OUTPUTS = ("loss", "high", "low")


@dataclass(frozen=True)
class Quadratics:
    """The outputs as functions of the scaled inputs' distance from the start."""

    slopes: np.ndarray
    hessians: np.ndarray

    def values(self, away):
        return self.slopes @ away + self.hessians @ away @ away / 2

    def gradients(self, away):
        return self.slopes + self.hessians @ away


class QuadraticCase:
    """A plant with an upper and a lower limit in the way of its optimum, and a wrong model."""

    start = 0.3

    def __init__(self, inputs, seed):
        generator = np.random.default_rng(seed)
        self.seed, self.lower = seed, generator.uniform(-5, 5, inputs)
        self.ranges = 10 ** generator.uniform(-2, 2, inputs)

        def symmetric(size):
            halves = generator.normal(size=(3, inputs, inputs)) * size / np.sqrt(inputs)
            return halves + halves.transpose(0, 2, 1)

        slopes = generator.uniform(0.3, 1.5, (3, inputs)) * [[-1], [1], [-1]] / np.sqrt(inputs)
        hessians = symmetric(0.2)
        hessians[0] += 1.5 * np.eye(inputs)
        self.true = Quadratics(slopes, hessians)
        wrong = slopes * generator.uniform(0.5, 1.5, slopes.shape)
        self.modeled = Quadratics(wrong, hessians + symmetric(0.1))

    def plant(self, noise_range=NOISE_RANGE):
        """Its errors lie at the ends of their interval, which is the worst case."""

        def sensor(generator, outputs):
            signs = generator.choice([-1, 1], len(outputs))
            return dict(zip(outputs, [*outputs.values()] + signs * noise_range / 2, strict=True))

        return Simulator(self.process(self.true), noise=sensor, seed=self.seed)

    def model(self):
        return self.process(self.modeled)

    def bounds(self, noise_range=NOISE_RANGE):
        """The smallest constants that are valid."""
        excess = np.linalg.eigvalsh(self.true.hessians - self.modeled.hessians)
        spectral = np.abs(np.linalg.eigvalsh(self.true.hessians)).max(axis=1)
        return RobustBounds(
            {"high": max(excess[1, -1], 0), "low": max(-excess[2, 0], 0)},
            {"high": spectral[1], "low": spectral[2]},
            noise_range,
        )

    def away(self, inputs):
        return (inputs - self.lower) / self.ranges - self.start

    def process(self, quadratics):
        m = pyo.ConcreteModel()
        inputs = {}
        for number, (lower, size) in enumerate(zip(self.lower, self.ranges, strict=True)):
            variable = pyo.Var(bounds=(lower, lower + size), initialize=lower + self.start * size)
            m.add_component(f"u{number}", variable)
            inputs[f"u{number}"] = variable
        pairs = zip(inputs.values(), self.lower.tolist(), self.ranges.tolist(), strict=True)
        away = [(value - lower) / size - self.start for value, lower, size in pairs]
        m.y = pyo.Var(OUTPUTS, initialize=0.0)
        m.response = pyo.ConstraintList()
        rows = zip(OUTPUTS, quadratics.slopes.tolist(), quadratics.hessians.tolist(), strict=True)
        for name, slopes, hessian in rows:
            terms = zip(away, slopes, hessian, strict=True)
            m.response.add(
                m.y[name] == sum(x * (slope + _dot(row, away) / 2) for x, slope, row in terms)
            )
        outputs = {name: m.y[name] for name in OUTPUTS}
        return Process(m, inputs, outputs, cost=m.y["loss"], limits=LIMITS)


def _dot(numbers, terms):
    return sum(number * term for number, term in zip(numbers, terms, strict=True))
