"""Processes with periodic prices, and the four tanks' optimum by SciPy alone."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import minimize

from pymamodels import Collocation, Process, Simulator, simulate
from pymamodels.controllers import OptimalOrbit, PeriodicMA
from tests.builders import ode

PERIOD = 6
PRICES = [1 + 0.5 * np.sin(2 * np.pi * phase / PERIOD) for phase in range(PERIOD)]
ORBIT = np.array(
    [
        [1.7401, 1.7591, 1.7786, 1.7985, 1.8187, 1.7676, 1.7548, 1.7417, 1.7284, 1.7151],
        [1.7676, 1.7854, 1.8038, 1.8230, 1.8429, 1.8177, 1.8124, 1.8070, 1.8012, 1.7946],
    ]
).T


def price(time):
    return PRICES[round(time) % PERIOD]


def heater(gain=1.0, loss=1.0, bend=0.0, **roles):
    """Two lags in a row. The second one's value is sold, and the input costs its square."""
    return ode(
        lambda u, w, x, price, k: {"w": 2 * (k * u - bend * u**2 - w), "x": w - loss * x},
        inputs={"u": (0, 2, 0.5)},
        states={"w": 0.5, "x": 0.5},
        disturbances={"price": 1.0},
        constants={"k": gain},
        profit=lambda u, w, x, price, k: price * x - u**2 / 2,
        **roles,
    )


def true_heater(**roles):
    return heater(gain=1.3, loss=0.8, bend=0.2, **roles)


def tower(gain=1.0, demand=1.0, friction=0.25):
    """An integrating level between limits, filled by a pump whose power is metered."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t, bounds=(0, 4), initialize=1)
    m.level = pyo.Var(m.t, bounds=(1.5, 2.5), initialize=2)
    m.power = pyo.Var(m.t, initialize=1)
    m.price = pyo.Param(m.t, mutable=True, initialize=1.0)
    m.rise = DerivativeVar(m.level)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: 1.5 * m.rise[t] == gain * m.u[t] - demand)
    m.pump = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] == m.u[t] + friction * m.u[t] ** 2)
    m.cost = pyo.Expression(m.t, rule=lambda m, t: m.price[t] * m.power[t])
    return Process(m, [m.u], [m.level, m.power], cost=m.cost, disturbances=[m.price])


def priced(process, **settings):
    grid = Collocation(degree=3)
    return Simulator(process, 1.0, disturbances={"price": price}, collocation=grid, **settings)


def run_loop(plant, model, periods, **settings):
    controller = PeriodicMA(model, 1.0, period=PERIOD, horizon=3, **settings)
    return simulate(plant, controller, periods * PERIOD, reference=OptimalOrbit(PERIOD)).frame


def distance(frame, periods=1):
    """The largest error of the input, averaged by phase over the last periods."""
    errors = (frame["u"] - frame["u_optimal"]).tail(periods * PERIOD).to_numpy()
    return np.abs(errors.reshape(periods, PERIOD).mean(axis=0)).max()


def tank_levels(start, flows):
    """The levels at the start of each sample and after the last, by the Runge-Kutta method."""
    areas = np.array([1.31, 1.51, 0.927, 0.882]) * 1e-4
    first = [0.3, 0.375, 0.45, 0.525, 0.6, 0.4, 0.35, 0.3, 0.25, 0.2]
    second = [0.6, 0.525, 0.45, 0.375, 0.3, 0.4, 0.425, 0.45, 0.475, 0.5]
    levels = [start]
    for (q_a, q_b), a, b in zip(flows / 3600, first, second, strict=True):
        feed = np.array([a * q_a, b * q_b, (1 - b) * q_b, (1 - a) * q_a])

        def rate(h, feed=feed):
            out = areas * np.sqrt(2 * 9.81 * h)
            return (feed - out + [out[2], out[3], 0, 0]) / 0.03

        h = levels[-1]
        k_1 = rate(h)
        k_2 = rate(h + 2.5 * k_1)
        k_3 = rate(h + 2.5 * k_2)
        levels.append(h + 5 / 6 * (k_1 + 2 * k_2 + 2 * k_3 + rate(h + 5 * k_3)))
    return np.array(levels)


def best_tank_orbit(highest_h_1):
    """The flows and levels of the plant's best orbit with h_1 limited."""

    def levels(x):
        return tank_levels(x[:4], x[4:].reshape(10, 2))

    result = minimize(
        lambda x: np.sum(x[4:] ** 2) + np.sum(8 / levels(x)[:-1, :2].sum(axis=1)),
        np.r_[0.6, 0.6, 0.45, 0.6, ORBIT.ravel()],
        method="SLSQP",
        bounds=[(0.2, 1.3)] * 4 + [(0, 3.6)] * 20,
        constraints=[
            {"type": "eq", "fun": lambda x: levels(x)[-1] - x[:4]},
            {"type": "ineq", "fun": lambda x: highest_h_1 - levels(x)[1:, 0]},
        ],
        options={"ftol": 1e-10},
    )
    assert result.success
    return result.x[4:].reshape(10, 2), levels(result.x)[:-1]
