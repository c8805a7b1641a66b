"""Dead time on inputs, disturbances and outputs, as further states."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from pymamodels.checks import Array, by_name, count, not_negative
from pymamodels.modeling.equations import Equations
from pymamodels.modeling.graph import Graph

_ORDER = 6  # Behind a lag of a third of the dead time, a step then errs by 3% at most.


def read_delays(given: Mapping[str, float], kind: str) -> dict[str, float]:
    """The delays that matter. At steady state none does."""
    check = (lambda at, n: count(at, n, least=0)) if kind == "discrete" else not_negative
    delays = {name: check(f"delays[{name!r}]", each) for name, each in given.items()}
    return {name: each for name, each in delays.items() if each and kind != "steady"}


def with_delays(
    equations: Equations, delays: Mapping[str, float]
) -> tuple[Equations, dict[str, tuple[str, float]]]:
    """The delayed process, and each new state as a signal's name and its multiple at rest.

    The equations feel an input or a disturbance late; what it costs is paid at once. An output is
    read late, but the economics and the limits see it at once. A discrete-time model gets a state
    for each sample, a continuous one a Padé approximation.
    """
    graph, at_rest = equations.graph, dict[str, tuple[str, float]]()
    drivers = equations.inputs | equations.disturbances
    lines = replace(equations, states={}, rates={}, residuals={})
    # The inputs go first, since an output may depend on one.
    for name in sorted(delays, key=lambda each: each not in drivers):
        signal = drivers[name] if name in drivers else equations.outputs[name]
        transition, effect, reading = _line(equations.kind, delays[name])
        names = [f"{name}.delayed[{place}]" for place in range(1, len(effect) + 1)]
        states = [graph.symbol(("value", each)) for each in names]
        for state, node, row, gain in zip(names, states, transition, effect, strict=True):
            lines.states[state], lines.rates[state] = node, graph.symbol(("rate", state))
            following = _weighted(graph, np.append(row, gain), [*states, signal])
            lines.residuals[state] = graph.difference(lines.rates[state], following)
        is_discrete = equations.kind == "discrete"
        to_rest = np.linalg.inv(is_discrete * np.eye(len(names)) - transition)
        at_rest |= {state: (name, each) for state, each in by_name(names, to_rest @ effect).items()}
        late = _weighted(graph, reading, states)
        if name in drivers:
            felt = equations.substituted({signal: late})
            equations = replace(equations, residuals=felt.residuals, outputs=felt.outputs)
        else:
            gains = by_name(names, reading @ to_rest)
            equations = replace(
                equations,
                outputs=equations.outputs | {name: late},
                undelayed=equations.undelayed | {name: signal},
                line_gains=equations.line_gains | {name: gains},
            )
    joined = {part: getattr(equations, part) | getattr(lines, part) for part in _PARTS}
    return replace(equations, **joined), at_rest


_PARTS = ("states", "rates", "residuals")


def _weighted(graph: Graph, weights: Array, nodes: list[int]) -> int:
    pairs = zip(weights.tolist(), nodes, strict=True)
    return graph.add("sum", *(graph.add("product", graph.constant(w), n) for w, n in pairs if w))


def _line(kind: str, delay: float) -> tuple[Array, Array, Array]:
    """A, B and C of a delay line."""
    if kind == "discrete":
        unit = np.eye(int(delay))
        return np.eye(int(delay), k=-1), unit[0], unit[-1]
    transition, effect, reading = _pade()
    return transition / delay, effect / delay, reading


@cache
def _pade() -> tuple[Array, Array, Array]:
    """The (n - 1, n) approximation of a unit delay, with states that all rest at the signal."""
    lower, upper = _ORDER - 1, _ORDER

    def coefficients(degree: int, sign: int) -> Array:
        terms = [
            sign**k * math.comb(degree, k) / math.perm(lower + upper, k) for k in range(degree + 1)
        ]
        return np.array(terms[::-1])

    above, below = coefficients(lower, -1), coefficients(upper, 1)
    transition, effect, reading = np.zeros((upper, upper)), np.zeros(upper), np.zeros(upper)
    for pair, pole in enumerate(root for root in np.roots(below) if root.imag > 0):
        # Each pair of poles is a lag of second order. Its second state leads its first.
        residue, size = np.polyval(above, pole) / np.polyval(np.polyder(below), pole), abs(pole)
        block = slice(2 * pair, 2 * pair + 2)
        transition[block, block] = [
            [-size, size],
            [-2 * size - 2 * pole.real, size + 2 * pole.real],
        ]
        effect[2 * pair + 1] = size
        of_rate, of_value = (
            2 * residue.real / size,
            -2 * (residue * pole.conjugate()).real / size**2,
        )
        reading[block] = of_value - of_rate, of_rate
    return transition, effect, reading
