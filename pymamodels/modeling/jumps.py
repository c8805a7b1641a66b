"""Which limited quantities jump at the start of a sample."""

from typing import NamedTuple

from pymamodels.modeling.dependence import Dependence
from pymamodels.modeling.equations import Equations
from pymamodels.modeling.structure import unknowns_of


class Jumps(NamedTuple):
    """The limits for which the end of a sample does not speak for all of it, by name.

    Attributes:
        with_inputs: Rates, and what jumps with an input and then moves on with the states.
        with_disturbances: The others that jump with a measured disturbance, as a schedule does.
        with_unknowns: Those of both kinds that read a rate or an algebraic variable.
    """

    with_inputs: set[str]
    with_disturbances: set[str]
    with_unknowns: set[str]


def find_jumps(equations: Equations) -> Jumps:
    """Follow each limited quantity back through the equations that give it at one instant."""
    jumps = Jumps(set(), set(), set())
    if not equations.limited or not equations.rates:
        return jumps
    dependence, unknowns = Dependence(equations), unknowns_of(equations).values()
    states = [equations.states[name] for name in equations.rates]
    # What arrives through a delay jumps as an input does.
    jumping = {*equations.inputs.values(), *equations.rates.values(), *equations.states.values()}
    for name, node in equations.limited.items():
        behind = dependence.now(node)
        if behind.isdisjoint(states):
            continue
        if not behind.isdisjoint(jumping.difference(states)):
            jumps.with_inputs.add(name)
        elif not behind.isdisjoint(equations.disturbances.values()):
            jumps.with_disturbances.add(name)
        else:
            continue
        if not behind.isdisjoint(unknowns):
            jumps.with_unknowns.add(name)
    return jumps
