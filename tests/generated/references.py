"""The best steady state and the best orbit of a plant, by SciPy."""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize

from tests.generated.plants import NOMINAL, IllPosed
from tests.generated.simulation import advance

_TINY = 1e-30  # A complex step of this size gives derivatives without rounding error.


@dataclass(frozen=True)
class Problem:
    """What a controller is asked for, once all its settings and the disturbances have changed.

    Attributes:
        limits: (lower, upper) by name, for the inputs too, and for their sum as `sum`.
        disturbances: Their values in each sample of the period.
        bias: What is added to a signal before the economics and the limits read it.
    """

    limits: dict = field(default_factory=dict)
    disturbances: tuple = (NOMINAL,)
    move_limit: float | None = None
    bias: dict = field(default_factory=dict)

    def margins(self, plant, signals):
        """The distance to each side of each limit, which is negative beyond it."""
        signals = signals | {"sum": sum(signals[name] for name in plant.inputs)}
        return [
            (name, sign * (signals[name] - side))
            for name, pair in self.limits.items()
            for sign, side in zip((1, -1), pair, strict=True)
            if side is not None
        ]

    def as_read(self, plant, signals):
        biased = signals | {name: signals[name] + each for name, each in self.bias.items()}
        return biased | {"blend": plant.blended(biased)}


def best_rest(plant, problem, merit=None):
    """The signals, as read, at the steady state with the highest merit: by default, profit."""
    merit, names = merit or plant.profit, plant.inputs + plant.lags
    start = plant.at_rest(plant.start)

    def signals_of(values):
        return plant.completed(
            start | problem.disturbances[0] | dict(zip(names, values, strict=True))
        )

    def evaluate(values):
        signals = signals_of(values)
        balances = list(plant.pulls(signals).values())
        balances += [plant.rates(signals)["level"]] if plant.level else []
        read = problem.as_read(plant, signals)
        return merit(read), balances, [margin for _, margin in problem.margins(plant, read)]

    bounds = [(0, 1) if name in plant.start else (None, None) for name in names]
    best, _ = _maximize(evaluate, [start[name] for name in names], bounds)
    return problem.as_read(plant, signals_of(best.tolist()))


def best_orbit_profit(plant, problem):
    """The highest mean profit of a periodic orbit, by single shooting."""
    period, width = len(problem.disturbances), len(plant.inputs)
    states = [] if plant.kind == "steady" else plant.states
    start = plant.at_rest(plant.start)

    def evaluate(values):
        rows = [values[k * width : (k + 1) * width] for k in range(period)]
        drivers = [
            dict(zip(plant.inputs, row, strict=True)) | disturbances
            for row, disturbances in zip(rows, problem.disturbances, strict=True)
        ]
        now = first = dict(zip(states, values[period * width :], strict=True))
        profit, margins = 0.0, []
        for k in range(period):
            path, earned = advance(
                plant,
                now,
                lambda age, k=k: drivers[(k - age) % period],
                4 if plant.kind == "continuous" else 1,
            )
            now, profit = {name: path[-1][name] for name in states}, profit + earned / period
            for signals in path:
                margins += [margin for _, margin in problem.margins(plant, signals | drivers[k])]
            if problem.move_limit:
                moves = rows[k] - rows[k - 1]
                margins += [*(problem.move_limit - moves), *(problem.move_limit + moves)]
        return profit, [now[name] - first[name] for name in states], margins

    guess = [*plant.start.values()] * period + [start[name] for name in states]
    return _maximize(evaluate, guess, [(0, 1)] * period * width + [(None, None)] * len(states))[1]


def profit_spread(plant):
    """The standard deviation of the steady profit across the inputs' ranges.

    Losses are shares of this, since a share of the profit itself would depend on fixed costs.
    """
    grid = np.array(list(itertools.product(np.linspace(0, 1, 5), repeat=len(plant.inputs))))
    return float(plant.profit(plant.at_rest(dict(zip(plant.inputs, grid.T, strict=True)))).std())


def _maximize(evaluate, guess, bounds):
    """`evaluate` gives the merit, what must be zero, and what must not be negative."""
    size, known = len(guess), {}

    def parts(point):
        if (key := point.tobytes()) not in known:
            merit, *groups = evaluate(point[:, None] + 1j * _TINY * np.eye(size))
            known[key] = [
                np.array([np.broadcast_to(row, size) for row in rows]).reshape(-1, size)
                for rows in ([-merit], *groups)
            ]
        return known[key]

    def constraint(kind, place):
        return {
            "type": kind,
            "fun": lambda point: parts(point)[place][:, 0].real.copy(),
            "jac": lambda point: parts(point)[place].imag / _TINY,
        }

    result = minimize(
        lambda point: (parts(point)[0][0, 0].real, parts(point)[0][0].imag / _TINY),
        guess,
        jac=True,
        bounds=bounds,
        constraints=[constraint("eq", 1), constraint("ineq", 2)],
        method="SLSQP",
        options={"ftol": 1e-10, "maxiter": 100},
    )
    if not result.success:
        raise IllPosed(f"SciPy finds no optimum: {result.message}")
    return result.x, -float(result.fun)
