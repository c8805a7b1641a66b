"""What a model was in checkpoints of format versions 1 and 2, told from the one that is in use.

A delay was a line of further states: a Padé approximation in continuous time, a state for each
sample in discrete time, and nothing in a steady-state model. An inequality on a meter that only
repeats an input was a bound of that input.
"""

import copy
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

from pymamodels.checkpoints.identity import identify, step_response, stepped_inputs
from pymamodels.checks import Array, by_name
from pymamodels.loop.controller import Controller
from pymamodels.modeling.limits import UNBOUNDED
from pymamodels.modeling.process import Process
from pymamodels.plant.simulator import Simulator
from pymamodels.stages.sampled import SampledModel

_ORDER = 6


def former_identity(saved: dict[str, Any], part: Controller | Simulator) -> dict[str, Any]:
    """The identity that version 2 gave the model of `part`, to be compared with the `saved` one."""
    model, identity = part.model, identify(part.model)
    plain, delays = model.process.without_delays(), former_delays(model.process)
    unknown: set[str] = set()
    if isinstance(part, Controller) and part.reads_settled_points and not delays:
        delays = _delays_shown(saved, plain, model.sample_time)
        unknown = delays.keys() - set(plain.input_names) if plain.kind == "continuous" else unknown
    limits, aliases = dict(identity["limits"]), limited_aliases(plain)
    if not (delays or aliases):
        return identity | {"states": list(plain.state_names)}
    for alias in aliases.keys() - saved["limits"].keys():
        lower, upper = zip(limits.pop(alias), limits[aliases[alias]], strict=True)
        limits[aliases[alias]] = [max(lower), min(upper)]
    # PeriodicMA valued an output when it was read, and every other controller at once.
    values_readings = hasattr(part, "corrections")
    process = _with_former_lines(with_input_bounds(plain, limits), delays, values_readings)
    names = [*map(line_of, process.state_names), *process.output_names, "cost"]
    if response := step_response(process, model):
        # The economics read a late input at once, also where a meter shows what it has done.
        skipped = unknown | ({"cost"} if delays and metered_formulas(plain) else set())
        for at, (name, value) in enumerate(zip(names, saved["response"], strict=False)):
            if name in skipped:
                response[at] = value
    return identity | {"states": list(process.state_names), "limits": limits, "response": response}


def former_delays(process: Process) -> dict[str, float]:
    """The delays that had a line, in the order of their states."""
    names = sorted(process.delays, key=lambda name: name in process.output_names)
    return {name: process.delays[name] for name in names if process.kind != "steady"}


def line_of(state: str) -> str:
    """The signal whose line has this state, or an empty text."""
    return state.rpartition(".delayed[")[0]


def metered_formulas(process: Process) -> dict[str, int]:
    """The outputs that are formulas of the inputs and were not corrected, with those formulas."""
    equations = process.without_delays().equations
    nodes = {name: equations.graph.nodes[node] for name, node in equations.outputs.items()}
    marked = ((name, n) for name, n in nodes.items() if n.operation == "sum" and n.detail)
    return {name: node.arguments[0] for name, node in marked}


def limited_aliases(process: Process) -> dict[str, str]:
    """For each limited output that only repeats an input, that input."""
    inputs = {node: name for name, node in process.equations.inputs.items()}
    formulas = metered_formulas(process).items()
    return {name: inputs[n] for name, n in formulas if n in inputs and name in process.limits}


def line_matrices(kind: str, delay: float) -> tuple[Array, Array, Array]:
    """A, B and C of a line, whose states all rest at the signal."""
    if kind == "discrete":
        unit = np.eye(int(delay))
        return np.eye(int(delay), k=-1), unit[0], unit[-1]
    transition, effect, reading = _pade()
    return transition / delay, effect / delay, reading


class FormerStates:
    """Carries vectors of the former states over to those of `model`.

    A model that has no lines any more takes only its own states, which came first.

    Attributes:
        own: The number of states that belong to no line.
        count: The number of former states.
        lines: Where each signal's line lay among them.
        values: The matrix that gives the states from the former ones.
        offsets: The one that gives state offsets with the same effect at rest.
        displacements: How far former offsets have moved each former state from what its line gives.
        readings: As `values`, but with each line full of what it gives at its end.
    """

    def __init__(self, model: SampledModel) -> None:
        process, self.model = model.process, model
        self.own = own = len(process.equations.rates)
        lines = {n: line_matrices(process.kind, x) for n, x in former_delays(process).items()}
        self.count = own + sum(len(effect) for _, effect, _ in lines.values())
        self.values = np.zeros((len(process.state_names), self.count))
        self.values[:own, :own] = np.eye(own)
        self.offsets, self.readings = self.values.copy(), self.values.copy()
        self.displacements = np.zeros((self.count, self.count))
        self.lines: dict[str, slice] = {}
        end, samples = own, process.delays_in_samples(model.sample_time)
        for name, (transition, effect, reading) in lines.items():
            self.lines[name] = columns = slice(end, end := end + len(effect))
            rows = [process.state_names.index(n) for n in process.equations.lines[name].registers]
            is_output, places = name in process.output_names, np.arange(len(rows))
            if process.kind == "discrete":
                past = np.eye(len(effect))[(places - is_output).clip(0, len(effect) - 1)]
                to_rest = np.linalg.inv(np.eye(len(effect)) - transition)
            else:
                ages: Array = places.astype(float) + (samples[name] % 1 if is_output else 0.5)
                past = _past_values(transition * model.sample_time, ages)
                to_rest = np.linalg.inv(-transition * model.sample_time)
            self.values[rows, columns], self.offsets[rows[0], columns] = past, reading @ to_rest
            self.displacements[columns, columns] = to_rest - reading @ to_rest
            self.readings[rows, columns] = reading

    def states(self, former: Array, inputs: Array, disturbances: Array) -> Array:
        """The states for a vector of former ones. A line that is new holds the given drivers."""
        if self.model.process.kind == "steady":
            conditions = self.model.conditions(inputs=inputs, disturbances=disturbances)
            return self.model.with_constant_past(self.model.process.initial_states, conditions)
        return self.values @ former[: self.count]


def _past_values(transition: Array, ages: Array) -> Array:
    """The matrix that tells from a Padé line what its signal was some samples ago.

    Of all histories that lead to the line's states, it takes the one that varies least.
    """
    over_a_sample, samples = expm(transition), 3 * len(ages)
    left = [np.linalg.matrix_power(over_a_sample, age).sum(axis=1) for age in range(samples)]
    # The states are the latest value, plus what remains of each step before it.
    remains = np.array(left[1:]).T
    mean = np.full(len(transition), 1 / len(transition))
    steps = np.linalg.pinv(remains - mean @ remains, 1e-2) @ (np.eye(len(mean)) - mean)
    history = np.cumsum(np.vstack([mean - mean @ remains @ steps, steps]), axis=0)
    return np.array([np.interp(ages, np.arange(samples) + 0.5, each) for each in history.T]).T


def with_input_bounds(process: Process, limits: Mapping[str, list[float]]) -> Process:
    """A copy of a process without delays, with the input bounds among these `limits`."""
    changed = copy.copy(process)
    lower, upper = np.array([limits[name] for name in process.input_names]).T
    changed.input_lower, changed.input_upper = lower, upper
    changed.input_ranges = np.where(np.isfinite(upper - lower), upper - lower, process.input_ranges)
    changed._unsampled = changed
    return changed


def _with_former_lines(
    process: Process, delays: Mapping[str, float], values_readings: bool
) -> Process:
    """`process`, edited to have these lines. It serves for a `step_response` and nothing else."""
    equations, graph = process.equations, process.equations.graph
    drivers, rests = equations.inputs | equations.disturbances, dict[str, float]()

    def weighted(weights: Array, nodes: list[int]) -> int:
        pairs = zip(weights.tolist(), nodes, strict=True)
        return graph.add("sum", *(graph.add("product", graph.constant(w), n) for w, n in pairs))

    states, rates, residuals = dict(equations.states), dict(equations.rates), {}
    for name, delay in delays.items():
        signal = (drivers | equations.outputs)[name]
        transition, effect, reading = line_matrices(process.kind, delay)
        names = [f"{name}.delayed[{place + 1}]" for place in range(len(effect))]
        nodes = [graph.symbol(("value", each)) for each in names]
        for each, node, row in zip(names, nodes, np.c_[transition, effect], strict=True):
            states[each], rates[each] = node, graph.symbol(("rate", each))
            residuals[each] = graph.difference(rates[each], weighted(row, [*nodes, signal]))
            rests[each] = process.first_values[name]
        if name in drivers:
            felt = equations.substituted({signal: weighted(reading, nodes)})
            equations = replace(equations, residuals=felt.residuals, outputs=felt.outputs)
        else:
            at_once = {} if values_readings else {equations.corrected_outputs[name]: signal}
            outputs = equations.outputs | {name: weighted(reading, nodes)}
            cost = graph.substitute(equations.cost, at_once)
            equations = replace(equations, outputs=outputs, cost=cost)
    residuals = equations.residuals | residuals
    process.equations = replace(equations, states=states, rates=rates, residuals=residuals)
    process.state_names = tuple(states)
    process.initial_states = np.append(process.initial_states, list(rests.values()))
    process.guesses, process.first_values = process.guesses | rests, process.first_values | rests
    process.variable_bounds = process.variable_bounds | dict.fromkeys(rests, UNBOUNDED)
    process.magnitudes = process.magnitudes | {n: max(abs(x), 1.0) for n, x in rests.items()}
    return process


def _delays_shown(saved: dict[str, Any], process: Process, sample_time: float) -> dict[str, float]:
    """The delays of a saved identity, for a controller that has no use for them.

    In continuous time, only the response of an input's line tells its length.
    """
    signals = process.input_names + process.disturbance_names + process.output_names
    lines = Counter(map(line_of, saved["states"]))
    delays: dict[str, float] = {name: size for name, size in lines.items() if name in signals}
    if process.kind == "discrete":
        return delays
    stepped = by_name(process.input_names, stepped_inputs(process))
    for name in delays:
        delays[name] = sample_time
        if name in stepped and saved["response"]:
            pairs = zip(saved["states"], saved["response"], strict=False)
            states = np.array([x for n, x in pairs if line_of(n) == name])
            left = (states - stepped[name]) / (process.first_values[name] - stepped[name])
            delays[name] = sample_time * _length_of_line(left)
    return delays


def _length_of_line(left: Array) -> float:
    """In samples, from the share of a step that each state has yet to make after two of them."""

    def misfit(logarithm: float) -> float:
        # A sample of the three-point Radau rule is this rational function of the matrix.
        z = _pade()[0] / math.exp(logarithm)
        unit, square = np.eye(_ORDER), z @ z
        below = unit - 3 * z / 5 + 3 * square / 20 - square @ z / 60
        sample = np.linalg.solve(below, unit + 2 * z / 5 + square / 20)
        return float(np.sum(((sample @ sample).sum(axis=1) - left) ** 2))

    tried = np.arange(-12, 8, 0.02)
    best = min(tried.tolist(), key=misfit)
    return math.exp(minimize_scalar(misfit, (best - 0.02, best + 0.02), tol=1e-12).x)


@cache
def _pade() -> tuple[Array, Array, Array]:
    """The (n - 1, n) approximation of a unit delay, as second-order lags side by side."""

    def coefficients(degree: int, sign: int) -> Array:
        powers = range(degree, -1, -1)
        return np.array(
            [sign**k * math.comb(degree, k) / math.perm(2 * _ORDER - 1, k) for k in powers]
        )

    above, below = coefficients(_ORDER - 1, -1), coefficients(_ORDER, 1)
    transition, effect, reading = np.zeros((_ORDER, _ORDER)), np.zeros(_ORDER), np.zeros(_ORDER)
    for pair, pole in enumerate(root for root in np.roots(below) if root.imag > 0):
        residue, size = np.polyval(above, pole) / np.polyval(np.polyder(below), pole), abs(pole)
        block, damping = slice(2 * pair, 2 * pair + 2), 2 * pole.real
        transition[block, block] = [[-size, size], [-2 * size - damping, size + damping]]
        effect[2 * pair + 1], of_rate = size, 2 * residue.real / size
        reading[block] = -2 * (residue * pole.conjugate()).real / size**2 - of_rate, of_rate
    return transition, effect, reading
