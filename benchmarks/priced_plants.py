"""Continuous plants under periodic prices, each with a wrong model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process


@dataclass(frozen=True)
class PricedPlant:
    """`process(True)` is the plant and `process(False)` its model. The price is a sine wave."""

    process: Callable[[bool], Process]
    sample_time: float
    period: int
    mean_price: float
    swing: float
    noise: float

    def price(self, time):
        angle = 2 * np.pi * time / (self.period * self.sample_time)
        return self.mean_price + self.swing * np.sin(angle)


def _start(price):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.price = pyo.Param(m.t, mutable=True, initialize=price)
    return m


def cold_store(real):
    """Goods store cold for the dear hours. The model's chiller and insulation are too good."""
    efficiency, leak, wear = (2.4, 0.14, 0.06) if real else (3.0, 0.08, 0.02)
    m = _start(1.0)
    m.power = pyo.Var(m.t, bounds=(0, 10), initialize=2)
    m.air = pyo.Var(m.t, bounds=(-24, -18), initialize=-20)
    m.goods = pyo.Var(m.t, initialize=-20)
    m.air_rate, m.goods_rate = DerivativeVar(m.air), DerivativeVar(m.goods)

    def air_balance(m, t):
        warming = leak * (20 - m.air[t]) + 1.5 * (m.goods[t] - m.air[t])
        return 2 * m.air_rate[t] == warming - efficiency * m.power[t] / (1 + wear * m.power[t])

    m.air_balance = pyo.Constraint(m.t, rule=air_balance)
    m.goods_balance = pyo.Constraint(
        m.t, rule=lambda m, t: 4 * m.goods_rate[t] == m.air[t] - m.goods[t]
    )
    m.cost = pyo.Expression(m.t, rule=lambda m, t: m.price[t] * m.power[t])
    return Process(m, [m.power], [m.air, m.goods], cost=m.cost, disturbances=[m.price])


def water_tower(real):
    """An integrating level. The model misjudges the pump, its power and the demand."""
    gain, demand, friction = (0.8, 1.2, 0.5) if real else (1.0, 1.0, 0.25)
    m = _start(1.0)
    m.pump = pyo.Var(m.t, bounds=(0, 4), initialize=1)
    m.level = pyo.Var(m.t, bounds=(1, 3), initialize=2)
    m.rise = DerivativeVar(m.level)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: 1.5 * m.rise[t] == gain * m.pump[t] - demand)
    m.power = pyo.Expression(
        m.t, rule=lambda m, t: m.pump[t] * (1 + 0.1 * m.level[t] + friction * m.pump[t])
    )
    m.cost = pyo.Expression(m.t, rule=lambda m, t: m.price[t] * m.power[t])
    return Process(m, [m.pump], [m.level, m.power], cost=m.cost, disturbances=[m.price])


def reactor(real):
    """The reactor of the `cstr` study, whose product's price swings."""
    first, second = (1.0, 0.05) if real else (0.5, 0.4)
    m = _start(4.0)
    m.q = pyo.Var(m.t, bounds=(0, 2), initialize=0.5)
    m.c = pyo.Var(["A", "B"], m.t, initialize=0.1)
    m.rate = DerivativeVar(m.c, wrt=m.t)

    def balance(m, species, t):
        made = first * m.c["A", t]
        source = m.q[t] - made if species == "A" else made - second * m.c["B", t]
        return m.rate[species, t] == source - m.q[t] * m.c[species, t]

    m.balance = pyo.Constraint(["A", "B"], m.t, rule=balance)
    m.profit = pyo.Expression(m.t, rule=lambda m, t: m.q[t] * (m.price[t] * m.c["B", t] - 1))
    return Process(m, [m.q], [m.c], profit=m.profit, disturbances=[m.price])


PLANTS = {
    "cold store": PricedPlant(cold_store, 1.0, 24, mean_price=1.0, swing=0.3, noise=0.05),
    "water tower": PricedPlant(water_tower, 1.0, 12, mean_price=1.0, swing=0.5, noise=0.01),
    "reactor": PricedPlant(reactor, 0.25, 12, mean_price=4.0, swing=0.4, noise=0.003),
}
