"""The distances from a target that a layer can pay for."""

from typing import Any

import pyomo.environ as pyo

from pymamodels.stages.stage import Named


def weighted_squares(values: Named, targets: Any, weights: Any) -> Any:
    """The sum of the squared distances, each times its weight. All three go by name."""
    return sum(weights[name] * (value - targets[name]) ** 2 for name, value in values.items())


def scaled_squares(values: Named, targets: Any, sizes: Any) -> Any:
    """The sum of the squared distances, each in units of its size."""
    return sum(((value - targets[name]) / sizes[name]) ** 2 for name, value in values.items())


def add_soft_equality(block: Any, misses: Named, row: str, above: str, below: str) -> Any:
    """Add rows that make each miss the difference of two slacks, under these three names.

    Returns the sum of the misses' sizes, with which a penalty is exact and smooth.
    """
    over, under = (pyo.Var(list(misses), bounds=(0, None), initialize=0.0) for _ in range(2))
    rows = pyo.Constraint(
        list(misses), rule=lambda _, name: misses[name] == over[name] - under[name]
    )
    for name, component in ((above, over), (below, under), (row, rows)):
        block.add_component(name, component)
    return sum([*over.values(), *under.values()])
