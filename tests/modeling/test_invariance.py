"""A model's response does not depend on its units, its order of declaration or its blocks."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from pymamodels import Process, Simulator

STEP, TIMES = 1.6, (0.5, 1.0)


class RandomDae:
    """x' = A x + b u - c x z, and z + z³ = W x, with positive states. Some start at zero."""

    def __init__(self, generator):
        self.count = count = int(generator.integers(2, 5))
        links = generator.uniform(0.1, 1, (count, count)) * (generator.random((count, count)) < 0.6)
        self.a = links - np.diag(links.sum(axis=1) + generator.uniform(0.5, 3, count))
        self.b, self.c, self.start = generator.uniform(0.2, 2, (3, count))
        self.start *= generator.random(count) < 0.7
        self.w = generator.uniform(0.1, 1, (count, count))

    def algebraics(self, x):
        return np.array([brentq(lambda z, s=s: z + z**3 - s, -9, 9) for s in self.w @ x])

    def exact(self):
        def rates(_, x):
            return self.a @ x + self.b * STEP - self.c * x * self.algebraics(x)

        states = solve_ivp(rates, (0, 1), self.start, t_eval=TIMES, rtol=1e-9, atol=1e-11).y.T
        return np.array([[*x, *self.algebraics(x)] for x in states])

    def gap(self, row, rates, u, values):
        """One equation. `values` holds the states, and then the algebraic variables."""
        i, x, z = row % self.count, values[: self.count], values[self.count :]
        weights = (self.a if row < self.count else self.w)[i].tolist()
        mixed = sum(weight * each for weight, each in zip(weights, x, strict=True))
        if row < self.count:
            return mixed + float(self.b[i]) * u - float(self.c[i]) * x[i] * z[i] - rates[i]
        return z[i] + z[i] ** 3 - mixed


class Writing:
    """One way to write it down, which changes the things that are named in `ways`."""

    def __init__(self, dae, generator, ways):
        self.dae, self.generator, self.ways = dae, generator, ways
        size = 2 * dae.count
        self.units, self.factors = self.scales(size), self.scales(size)
        self.input_unit, self.time_unit = self.scales(2)
        self.m = m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 1))
        m.u = pyo.Var(m.t, bounds=(0, 2 * self.input_unit), initialize=self.input_unit)
        self.variables, self.rates = {}, {}
        for place in self.order(size):
            self.declare(place)
        for row in self.order(size):
            rule = self.rule(row)
            self.home().add_component(f"equation{row}", pyo.Constraint(m.t, rule=rule))

    def scales(self, count):
        return (10 ** (self.generator.uniform(-9, 9, count) * ("units" in self.ways))).tolist()

    def order(self, count):
        return self.generator.permutation(count).tolist() if "order" in self.ways else range(count)

    def home(self):
        block = self.m
        for _ in range(self.generator.integers(4) if "blocks" in self.ways else 0):
            name = f"part{self.generator.integers(2)}"
            if block.component(name) is None:
                block.add_component(name, pyo.Block())
            block = block.component(name)
        return block

    def declare(self, place):
        block, is_state = self.home(), place < self.dae.count
        first = float(self.dae.start[place]) * self.units[place] if is_state else None
        self.variables[place] = pyo.Var(self.m.t, initialize=first)
        block.add_component(f"v{place}", self.variables[place])
        if is_state:
            self.rates[place] = DerivativeVar(self.variables[place], wrt=self.m.t)
            block.add_component(f"rate{place}", self.rates[place])

    def rule(self, row):
        def equation(_, t):
            values = [self.variables[i][t] / unit for i, unit in enumerate(self.units)]
            rates = {i: each[t] * self.time_unit / self.units[i] for i, each in self.rates.items()}
            gap = self.dae.gap(row, rates, self.m.u[t] / self.input_unit, values)
            return self.factors[row] * gap == 0

        return equation

    def response(self):
        outputs = {f"y{place}": self.variables[place] for place in sorted(self.variables)}
        plant = Simulator(Process(self.m, [self.m.u], outputs), TIMES[0] * self.time_unit)
        readings = [plant.step({"u": STEP * self.input_unit}) for _ in TIMES]
        return np.array([list(each.values()) for each in readings]) / self.units


@pytest.mark.parametrize("ways", ["units", "order", "blocks", "units, order and blocks"])
@pytest.mark.parametrize("seed", range(12))
def test_the_response_does_not_depend_on_how_it_is_written(seed, ways):
    generator = np.random.default_rng(seed)
    dae = RandomDae(generator)
    assert Writing(dae, generator, ways).response() == pytest.approx(dae.exact(), rel=1e-6)
