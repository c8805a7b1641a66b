"""Bring a discrete-time model into the form x⁺ = f(x, z, u), 0 = g(x, z, u)."""

from dataclasses import replace

from pymamodels.modeling.equations import Equations
from pymamodels.modeling.structure import find_mismatch, names_in


def without_false_states(equations: Equations) -> Equations:
    """In x[k] == x[k-1] + r[k], r looks like a state. Write its next value by its own equation."""
    graph, constants = equations.graph, set(equations.parameters.values())
    if not find_mismatch(equations).crowded:
        return equations
    transitions = [name for name, node in equations.residuals.items() if equations.has_rate(node)]
    true = names_in(equations, transitions, equations.states)
    following = {equations.states[name]: equations.rates[name] for name in true}
    known = {*constants, *equations.inputs.values(), *equations.disturbances.values()}
    pending = [node for name, node in equations.residuals.items() if name not in transitions]
    for residual in pending * len(pending):
        unknown = graph.symbols(residual) - known - following.keys()
        if len(unknown) == 1:
            symbol = unknown.pop()
            formula = graph.solve_for(residual, symbol, constants)
            if formula is not None:
                following[symbol] = graph.substitute(formula, following)
    false = [n for n, node in equations.states.items() if n not in true and node in following]
    formulas = {equations.rates[name]: following[equations.states[name]] for name in false}
    return equations.substituted(formulas).demoted(false)


def with_sample_states(equations: Equations) -> Equations:
    """A variable that needs the next states belongs to a whole sample, and has no value at an
    instant. It becomes a state, which holds its value in the sample that has just ended.
    """
    graph = equations.graph
    plain = {name: n for name, n in equations.residuals.items() if not equations.has_rate(n)}
    names = find_mismatch(replace(equations, rates={}, residuals=plain)).loose
    states = {name: equations.algebraics[name] for name in names}
    rates = {name: graph.symbol(("rate", name)) for name in names}
    return replace(
        equations.substituted({states[name]: rates[name] for name in names}),
        states=equations.states | states,
        rates=equations.rates | rates,
        algebraics={name: n for name, n in equations.algebraics.items() if name not in states},
        outputs=equations.outputs,
        limited=equations.limited,
    )
