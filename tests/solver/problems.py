"""Problems with known solutions, numbered as in Hock and Schittkowski (1981)."""

from math import inf, pi, sqrt

import pyomo.environ as pyo
from pyomo.environ import log, sin

# The start, the bounds, the objective and constraints, and the optimal value.
PROBLEMS = {
    1: (
        [-2, 1],
        [(-inf, inf), (-1.5, inf)],
        lambda a, b: [100 * (b - a**2) ** 2 + (1 - a) ** 2],
        0,
    ),
    5: (
        [0, 0],
        [(-1.5, 4), (-3, 3)],
        lambda a, b: [sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1],
        -sqrt(3) / 2 - pi / 3,
    ),
    6: ([-1.2, 1], None, lambda a, b: [(1 - a) ** 2, 10 * (b - a**2) == 0], 0),
    7: ([2, 2], None, lambda a, b: [log(1 + a**2) - b, (1 + a**2) ** 2 + b**2 == 4], -sqrt(3)),
    14: (
        [2, 2],
        None,
        lambda a, b: [(a - 2) ** 2 + (b - 1) ** 2, a**2 / 4 + b**2 <= 1, a == 2 * b - 1],
        9 - 2.875 * sqrt(7),
    ),
    37: (
        [10, 10, 10],
        [(0, 42)] * 3,
        lambda a, b, c: [-a * b * c, (0, a + 2 * b + 2 * c, 72)],
        -3456,
    ),
    39: ([2] * 4, None, lambda a, b, c, d: [-a, b == a**3 + c**2, a**2 == b + d**2], -1),
    71: (
        [1, 5, 5, 1],
        [(1, 5)] * 4,
        lambda a, b, c, d: [
            a * d * (a + b + c) + c,
            a * b * c * d >= 25,
            a**2 + b**2 + c**2 + d**2 == 40,
        ],
        17.0140173,
    ),
    78: (
        [-2, 1.5, 2, -1, -1],
        None,
        lambda a, b, c, d, e: [
            a * b * c * d * e,
            a**2 + b**2 + c**2 + d**2 + e**2 == 10,
            b * c == 5 * d * e,
            a**3 + b**3 == -1,
        ],
        -2.91970041,
    ),
}


def hock_schittkowski(number):
    start, bounds, parts, _ = PROBLEMS[number]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), initialize=start)
    for variable, pair in zip(m.x.values(), bounds or [], strict=False):
        variable.bounds = pair
    objective, *constraints = parts(*m.x.values())
    m.objective = pyo.Objective(expr=objective)
    m.c = pyo.Constraint(range(len(constraints)), rule=lambda _, row: constraints[row])
    return m


def values(m):
    return [variable.value for variable in m.component_data_objects(pyo.Var)]
