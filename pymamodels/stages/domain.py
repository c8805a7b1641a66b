"""The bounds that a process cannot cross, which tell its true roots from false ones.

Nobody has to state them. A concentration stays positive because its rate is not negative at zero,
and such a bound is found by trying the equations on it (Nagumo's condition).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymamodels.checks import Array
from pymamodels.modeling.process import Process
from pymamodels.stages.numeric import Conditions, NumericStage

# A state that half of all probes push across a bound keeps it by chance once in 4,000 times.
_PROBES = 12
_MOST_PROBES = 3 * _PROBES  # The equations may have no solution at some.
_ROUNDING = 1e-9  # As a share of a state's size.
_BISECTIONS = 30
# Thirty halvings bring a simple pole a billion times nearer, and leave a 0/0 as it is.
_BLOWN_UP = 1e4


class _Face(NamedTuple):
    """A bound on the state at `place`. `side` is -1 for a lower bound and 1 for an upper one."""

    place: int
    side: int
    value: float


class Domain:
    """Where the states of a process can be. It is surveyed when a solution first looks doubtful.

    Args:
        process: The model.
        sample_time: In the model's unit of time.
        instant: Gives its numeric stage at an instant, which only a survey needs.

    Attributes:
        sizes: The states' magnitudes.
        known_bounds: `bounds` once they are surveyed, and until then the tightest they may be.
        given: The bounds in the user's model, unless `limits=` has widened them.
        limit_names: By state, the name of its limits.
    """

    def __init__(
        self, process: Process, sample_time: float, instant: Callable[[], NumericStage]
    ) -> None:
        self.process, self.sample_time, self._instant = process, sample_time, instant
        self.sizes = np.array([process.magnitudes[name] for name in process.state_names], float)
        self.known_bounds = _box(_likely_faces(process), len(self.sizes))
        self.limit_names = _limit_names(process)
        self.given = _box(_given_faces(process, self.limit_names), len(self.sizes))

    @cached_property
    def bounds(self) -> Array:
        """The lower bounds that the states cannot cross in one row, the upper ones in another."""
        generator = np.random.default_rng(0)
        faces, count = _likely_faces(self.process), -1
        # A bound may hold only while another does, so each loss calls for a new round.
        while len(faces) != count:
            count, verdicts = len(faces), {}
            for face in list(faces):
                verdicts[face] = self._holds(face, _box(faces, len(self.sizes)), generator)
                if verdicts[face] is False:
                    faces.remove(face)
        self.known_bounds = _box([face for face in faces if verdicts[face]], len(self.sizes))
        return self.known_bounds

    @cached_property
    def physical(self) -> Array:
        """The `given` bounds that are no mere limits: a floor of zero, and those never crossed."""
        is_physical = self.given == self.bounds
        is_physical[0] |= self.given[0] == 0
        return np.where(is_physical, self.given, [[-np.inf], [np.inf]])

    def contains(self, states: Array, conditions: Conditions) -> bool:
        """Whether the process can be at each row of `states`, as far as its bounds tell."""
        margin = _ROUNDING * self.sizes
        if not _is_outside(states, self.known_bounds, margin).any():
            return True
        rows = np.atleast_2d(states)
        first = rows[_is_outside(rows, self.bounds, margin).any(axis=1).argmax()]
        return not self.trespassers(first, conditions).any()

    def trespassers(self, states: Array, conditions: Conditions) -> Array:
        """Which states lie where the process cannot get to under `conditions`."""
        outside = _is_outside(states, self.bounds, _ROUNDING * self.sizes)
        if outside.any():
            # Offsets, or disturbances far from their first values, may push a state across.
            edge = np.clip(states, *self.bounds)
            change = self._change(edge, conditions)
            if change is not None and (change * (states - edge) * outside > 0).any():
                return np.zeros_like(outside)
        return outside

    def _holds(self, face: _Face, within: Array, generator: np.random.Generator) -> bool | None:
        """Whether no probe leaves through `face`. None if too few could be solved."""
        solved = 0
        for _ in range(_MOST_PROBES):
            states, conditions = self._probe(within, generator)
            # One step of a discrete-time model can carry a state across from anywhere.
            if self.process.kind != "discrete" or solved % 2:
                states[face.place] = face.value
            if (change := self._change(states, conditions)) is None:
                continue
            beyond = face.side * (states[face.place] - face.value + change[face.place])
            if beyond > _ROUNDING * self.sizes[face.place]:
                return False
            if (solved := solved + 1) == _PROBES:
                return True
        return None

    def _probe(self, within: Array, generator: np.random.Generator) -> tuple[Array, Conditions]:
        """Random states inside `within`, near the start or far from it, and extreme inputs."""
        process = self.process
        spread = generator.choice([0.1, 0.5, 2.0]) * np.maximum(
            np.abs(process.initial_states), self.sizes * generator.integers(2)
        )
        states = process.initial_states + spread * generator.standard_normal(len(spread))
        for edge, side in zip(within, (-1, 1), strict=True):
            states = np.where(side * (states - edge) > 0, 2 * edge - states, states)
        away = 2 * process.input_ranges * generator.choice([-1, 1], len(process.input_names))
        inputs = np.clip(process.initial_inputs + away, process.input_lower, process.input_upper)
        return np.clip(states, *within), replace(Conditions.nominal(process), inputs=inputs)

    def _change(self, states: Array, conditions: Conditions) -> Array | None:
        """How far the states would move in one sample at their present rates."""
        stage = self._instant()
        knowns = stage.pack(states, conditions, 1.0)
        solution = stage.system.newton(stage.first_guess, knowns)
        if solution is None:
            return None
        rates = solution[: len(states)]
        if self.process.kind == "discrete":
            return np.asarray(rates - states + conditions.state_offsets)
        return np.asarray(rates * self.sample_time + conditions.state_offsets)


def _likely_faces(process: Process) -> list[_Face]:
    """The bounds worth trying: a state's sign, 1 for what may be a fraction, and its own."""
    faces = []
    for place, name in enumerate(process.state_names):
        start, (lower, upper) = process.initial_states[place], process.variable_bounds[name]
        faces += [_Face(place, -1, value) for value in {0.0, lower} if -np.inf < value <= start]
        above = {upper, 0.0 if start < 0 else 1.0}
        faces += [_Face(place, 1, value) for value in above if start <= value < np.inf]
    return sorted(faces)


def _limit_names(process: Process) -> dict[str, str]:
    equations = process.equations
    state_of = {node: name for name, node in equations.states.items()}
    for name, node in equations.outputs.items():
        if node in state_of:
            state_of[equations.corrected_outputs[name]] = state_of[node]
    return {state_of[node]: name for name, node in equations.limited.items() if node in state_of}


def _given_faces(process: Process, limit_names: dict[str, str]) -> list[_Face]:
    faces = []
    for name, limit_name in limit_names.items():
        sides = zip((-1, 1), process.variable_bounds[name], process.limits[limit_name], strict=True)
        place = process.state_names.index(name)
        faces += [
            _Face(place, side, own) for side, own, limit in sides if side * limit <= side * own
        ]
    return faces


def _box(faces: list[_Face], count: int) -> Array:
    """The tightest of `faces`: lower bounds in one row, upper ones in another."""
    bounds = np.array([np.full(count, -np.inf), np.full(count, np.inf)])
    for place, side, value in faces:
        row = int(side > 0)
        bounds[row, place] = side * min(side * bounds[row, place], side * value)
    return bounds


def _is_outside(values: Array, bounds: Array, margin: Array | float) -> Array:
    return np.asarray((values < bounds[0] - margin) | (values > bounds[1] + margin))


def crosses_a_pole(process: Process, start: dict[int, float], end: dict[int, float]) -> bool:
    """Whether a quotient in the equations is infinite somewhere between two points.

    The points give each symbol's value. No trajectory passes a pole, but a solver can step over it.
    """
    graph = process.equations.graph
    used = {node for root in process.equations.residuals.values() for node in graph.order(root)}
    quotients = [node for node in sorted(used) if graph.nodes[node].operation == "quotient"]

    def at(node: int, share: float) -> float:
        along = {key: start[key] + share * (end[key] - start[key]) for key in graph.symbols(node)}
        return graph.evaluate(node, along)

    for quotient in quotients:
        divisor = graph.nodes[quotient].arguments[1]
        if not (first := at(divisor, 0.0)) * at(divisor, 1.0) < 0:
            continue
        near, far = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            near, far = (middle, far) if at(divisor, middle) * first > 0 else (near, middle)
        if abs(at(quotient, near)) > _BLOWN_UP * max(abs(at(quotient, 0)), abs(at(quotient, 1))):
            return True
    return False
