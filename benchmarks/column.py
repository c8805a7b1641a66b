"""A column of 100 trays over 30 samples, against the usual `pyomo.contrib.mpc` loop and `pounce`.

Both solve the same optimal control problem, on the same grid and from the same states.
"""

import logging
import time

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
from pyomo.contrib.mpc import DynamicModelInterface
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Collocation, Process, Simulator
from pymamodels.cli.common import print_table
from pymamodels.controllers import OffsetFreeEMPC, ScenarioNMPC

TRAYS, FEED_TRAY, HORIZON, SAMPLE_TIME, STEPS = 100, 50, 30, 2.0, 12
VOLATILITY, FEED, HOLDUP = 1.12, 1.0, 0.5


def column(span=1.0):
    """A binary column with constant flows and holdups. Tray 1 is the condenser."""
    m = pyo.ConcreteModel()
    m.t, m.tray = ContinuousSet(bounds=(0, span)), pyo.RangeSet(TRAYS)
    m.reflux = pyo.Var(m.t, bounds=(4, 14), initialize=8.0)
    m.distillate = pyo.Var(m.t, bounds=(0.3, 0.7), initialize=0.5)
    m.x = pyo.Var(m.tray, m.t, initialize=lambda m, n, t: 0.9 - 0.8 * n / TRAYS)
    m.dx = DerivativeVar(m.x, wrt=m.t, initialize=0)
    m.balance = pyo.Constraint(m.tray, m.t, rule=_balance)
    m.cost = pyo.Expression(m.t, rule=_cost)
    return m


def _balance(m, n, t):
    def down(n):
        return (m.reflux[t] + FEED * (n >= FEED_TRAY)) * m.x[n, t]

    def up(n):
        x = m.x[n, t]
        return (m.reflux[t] + m.distillate[t]) * VOLATILITY * x / (1 + (VOLATILITY - 1) * x)

    if t == 0:
        return pyo.Constraint.Skip
    if n == 1:
        return 10 * HOLDUP * m.dx[n, t] == up(2) - down(1) - m.distillate[t] * m.x[n, t]
    if n == TRAYS:
        bottoms = (FEED - m.distillate[t]) * m.x[n, t]
        return 10 * HOLDUP * m.dx[n, t] == down(n - 1) - up(n) - bottoms
    fed = FEED / 2 * (n == FEED_TRAY)
    return HOLDUP * m.dx[n, t] == down(n - 1) - down(n) + up(n + 1) - up(n) + fed


def _cost(m, t):
    purity = 100 * ((m.x[1, t] - 0.8) ** 2 + (m.x[TRAYS, t] - 0.15) ** 2)
    return purity + 0.01 * (m.reflux[t] - 8) ** 2 + 10 * (m.distillate[t] - 0.5) ** 2


def process():
    m = column()
    return Process(m, [m.reflux, m.distillate], [m.x], cost=m.cost, start="steady")


class UsualLoop:
    """The controller of Pyomo's MPC example: discretize, load the states, solve, and shift."""

    def __init__(self, grid):
        self.m = m = column(HORIZON * SAMPLE_TIME)
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=HORIZON, ncp=grid.degree)
        self.interface = DynamicModelInterface(m, m.t)
        m.points, m.held = self.interface.get_piecewise_constant_constraints(
            [m.reflux, m.distillate], m.t.get_finite_elements()
        )
        terms = zip(np.tile(grid.weights, HORIZON).tolist(), list(m.t)[1:], strict=True)
        m.objective = pyo.Objective(expr=sum(weight * m.cost[t] for weight, t in terms))
        m.x[:, 0].fix()
        self.solver = pyo.SolverFactory("pounce")

    def step(self, measurements):
        m = self.m
        self.interface.load_data({f"x[{n},*]": measurements[f"x[{n}]"] for n in m.tray}, 0)
        pyo.assert_optimal_termination(self.solver.solve(m))
        inputs = {each.name: each[SAMPLE_TIME].value for each in (m.reflux, m.distillate)}
        self.interface.shift_values_by_time(SAMPLE_TIME)
        return inputs


def stepper(controller):
    def step(measurements):
        move = controller.step(measurements)
        if move.status != "ok":
            raise RuntimeError(move.message)
        return move.inputs

    return step


def compare(degree, clock=time.perf_counter):
    """A row for each loop. They take turns, so that all meet the same load on the machine."""
    grid, model = Collocation(degree), process()
    makers = {
        "pyomo.contrib.mpc, pounce": lambda: UsualLoop(grid).step,
        "ScenarioNMPC, one scenario": lambda: stepper(
            ScenarioNMPC(model, SAMPLE_TIME, HORIZON, move_penalty=0, collocation=grid)
        ),
        "OffsetFreeEMPC (its own problem)": lambda: stepper(
            OffsetFreeEMPC(model, SAMPLE_TIME, HORIZON, modifiers=None, collocation=grid)
        ),
    }
    plants = {name: Simulator(model, SAMPLE_TIME, tolerance=1e-6) for name in makers}
    loops, seconds, moves = {}, {name: [] for name in makers}, {name: [] for name in makers}
    for _ in range(STEPS):
        for name, plant in plants.items():
            started = clock()
            if name not in loops:
                loops[name] = makers[name]()
            inputs = loops[name](plant.measure())
            seconds[name].append(clock() - started)
            moves[name].append(list(inputs.values()))
            plant.step(inputs)
    usual = next(iter(makers))
    for name, (first, *later) in seconds.items():
        ratio = np.mean(seconds[usual][1:]) / np.mean(later)
        gap = np.abs(np.subtract(moves[name], moves[usual])).max()
        yield [
            name,
            str(degree),
            f"{first:.2f}",
            f"{np.mean(later):.3f}",
            f"{ratio:.1f}",
            f"{gap:.1e}",
        ]


def main():
    # The usual loop is warned of each value that its solver leaves just outside a bound.
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    header = [
        "loop",
        "degree",
        "build and first step, s",
        "later steps, s",
        "speed-up",
        "input gap",
    ]
    print_table([header, *compare(1), *compare(3)])
    print("Target: a speed-up of 3 or more on the same problem.")


if __name__ == "__main__":
    main()
