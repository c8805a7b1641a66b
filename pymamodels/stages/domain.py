"""The bounds that a process cannot cross, which tell its true roots from false ones.

Nobody has to state them. A concentration stays positive because its rate is not negative at zero,
and such a bound is found by trying the equations on it (Nagumo's condition).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymamodels.checks import Array, Mask, by_name
from pymamodels.modeling.process import Process
from pymamodels.stages.numeric import Conditions, NumericStage

# A state that half of all probes push across a bound keeps it by chance once in 4,000 times.
_PROBES = 12
_MOST_FAILURES = 2 * _PROBES  # The equations may have no solution at some.
_HOPELESS = 8  # So many probes in a row without one, and a face is given up.
# With more of them on faces, a state's neighbours would too often be zero, and push it nowhere.
_STATES_PER_FACE = 10
_ROUNDING = 1e-9  # As a share of a state's size.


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
        self._solvable: set[_Face] = set()

    @cached_property
    def bounds(self) -> Array:
        """The lower bounds that the states cannot cross in one row, the upper ones in another."""
        generator = np.random.default_rng(0)
        faces, count = [f for f in _likely_faces(self.process) if not self._is_a_limit(f)], -1
        # A bound may hold only while another does, so each loss calls for a new round.
        while len(faces) != count:
            count, verdicts = len(faces), self._verdicts(faces, generator)
            faces = [face for face in faces if verdicts.get(face) is not False]
        self.known_bounds = _box([face for face in faces if verdicts.get(face)], len(self.sizes))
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
        if not len(margin) or not _is_outside(states, self.known_bounds, margin).any():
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

    def driven_out(self, start: Array, end: Array, conditions: Conditions) -> Mask:
        """Which states the process itself takes across their bounds in a sample from `start`.

        A bound holds only while the others do. A state that a disturbance or an offset has pushed
        across takes those that it drives along, even after that push has ended.
        """
        edge = np.clip(end, *self.bounds)
        is_leaving = (end != edge) & ((start - edge) * (end - edge) <= 0)
        # A rate decides on the bound, and a step of a discrete-time model wherever it starts.
        origin = start if self.process.kind == "discrete" else np.where(is_leaving, edge, start)
        if (change := self._change(origin, conditions)) is None:
            return np.zeros(len(end), bool)
        return np.asarray((origin + change - edge) * (end - edge) > 0)

    def _is_a_limit(self, face: _Face) -> bool:
        """Whether the inputs push a state across a bound of the user's if they all pull together.

        Random probes seldom find that corner, which is where the economics drives the plant.
        """
        if face.value in (0.0, 1.0):
            return False
        process, states = self.process, self.process.initial_states.copy()
        states[face.place] = face.value

        def push(inputs: Array) -> float:
            change = self._change(*self._driven_by(inputs, states))
            return -np.inf if change is None else float(face.side * change[face.place])

        inputs = process.initial_inputs
        for step in np.diag(2 * process.input_ranges):
            ends = np.clip([inputs - step, inputs + step], process.input_lower, process.input_upper)
            inputs = max(ends, key=push)
        return bool(push(inputs) > _ROUNDING * self.sizes[face.place])

    def _verdicts(
        self, faces: list[_Face], generator: np.random.Generator
    ) -> dict[_Face, bool | None]:
        """Try the tightest faces, and then those that lie behind one which did not hold."""
        verdicts: dict[_Face, bool | None] = {}
        while True:
            held = {face[:2] for face, verdict in verdicts.items() if verdict}
            untried = [face for face in faces if face not in verdicts and face[:2] not in held]
            if not untried:
                return verdicts
            standing = [face for face in faces if verdicts.get(face) is not False]
            verdicts |= self._try(_tightest(untried), standing, generator)

    def _try(
        self, faces: list[_Face], standing: list[_Face], generator: np.random.Generator
    ) -> dict[_Face, bool | None]:
        """Whether no probe leaves through each face. None if too few could be solved."""
        verdicts: dict[_Face, bool | None] = dict.fromkeys(faces)
        solved, failed = dict.fromkeys(faces, 0), dict.fromkeys(faces, 0)
        undecided, attempt = faces, 0
        while undecided:
            within = _box([f for f in standing if verdicts.get(f) is not False], len(self.sizes))
            # One step of a discrete-time model can carry a state across from anywhere.
            is_on_face = self.process.kind != "discrete" or bool(attempt % 2)
            leaves: dict[_Face, bool] = {}
            for group in _groups(undecided, self._solvable, len(self.sizes), generator):
                leaves |= self._leaving(group, within, generator, is_on_face)
            self._solvable |= leaves.keys()
            lost_sides = {face.side for face in leaves if leaves[face]}
            for face in undecided:
                # Along a chain one loss brings the next, so the count starts again.
                solved[face] = 0 if face.side in lost_sides else solved[face] + (face in leaves)
                failed[face] = 0 if face.side in lost_sides and face in leaves else failed[face]
                failed[face] += face not in leaves
                if leaves.get(face) or solved[face] == _PROBES:
                    verdicts[face] = not leaves[face]
            undecided = [
                f for f in undecided if verdicts[f] is None and self._is_open(f, failed[f])
            ]
            attempt += 1
        return verdicts

    def _is_open(self, face: _Face, failures: int) -> bool:
        return failures < (_MOST_FAILURES if face in self._solvable else _HOPELESS)

    def _leaving(
        self, group: list[_Face], within: Array, generator: np.random.Generator, is_on_face: bool
    ) -> dict[_Face, bool]:
        """Whether a probe leaves through each of these faces. Empty if it has no solution."""
        states, conditions = self._probe(within, generator)
        for face in group if is_on_face else ():
            states[face.place] = face.value
        if (change := self._change(states, conditions)) is None:
            return {}
        margins = _ROUNDING * self.sizes
        return {
            _Face(place, side, value): side * (states[place] - value + change[place])
            > margins[place]
            for place, side, value in group
        }

    def _probe(self, within: Array, generator: np.random.Generator) -> tuple[Array, Conditions]:
        """Random states inside `within`, near the start or far from it, and extreme inputs."""
        process = self.process
        spread = generator.choice([0.1, 0.5, 2.0]) * np.maximum(
            np.abs(process.initial_states), self.sizes * generator.integers(2)
        )
        states = process.initial_states + spread * generator.standard_normal(len(spread))
        for edge, side in zip(within, (-1, 1), strict=True):
            states = np.where(side * (states - edge) > 0, 2 * edge - states, states)
        # Clipping would put many on a face, where one that divides by zero spoils the probe.
        is_out = np.flatnonzero(_is_outside(states, within, 0.0))
        states[is_out] = generator.uniform(*within[:, is_out])
        away = 2 * process.input_ranges * generator.choice([-1, 1], len(process.input_names))
        inputs = np.clip(process.initial_inputs + away, process.input_lower, process.input_upper)
        return self._driven_by(inputs, states)

    def _driven_by(self, inputs: Array, states: Array) -> tuple[Array, Conditions]:
        """`states` with these inputs in their delays' lines, and the conditions."""
        process, states = self.process, states.copy()
        felt = by_name(process.input_names, inputs) if process.equations.lines else {}
        signals = list(process.equations.registers.values())
        for place, name in enumerate(signals, len(states) - len(signals)):
            states[place] = felt.get(name, process.initial_states[place])
        return states, replace(Conditions.nominal(process), inputs=inputs)

    def _change(self, states: Array, conditions: Conditions) -> Array | None:
        """How far the states would move in one sample at their present rates."""
        stage = self._instant()
        knowns = stage.pack(states, conditions, 1.0)
        if not stage.system.is_defined(stage.first_guess, knowns):
            return None
        if (solution := stage.system.newton(stage.first_guess, knowns)) is None:
            return None
        own, change = len(self.process.equations.rates), conditions.state_offsets.copy()
        rates, is_discrete = solution[:own], self.process.kind == "discrete"
        change[:own] += rates - states[:own] if is_discrete else rates * self.sample_time
        return np.asarray(change, dtype=float)


def _likely_faces(process: Process) -> list[_Face]:
    """The bounds worth trying: a state's sign, 1 for what may be a fraction, and its own."""
    faces = []
    for place, name in enumerate(process.equations.rates):
        start, (lower, upper) = process.initial_states[place], process.variable_bounds[name]
        faces += [_Face(place, -1, value) for value in {0.0, lower} if -np.inf < value <= start]
        above = {upper, 0.0 if start < 0 else 1.0}
        faces += [_Face(place, 1, value) for value in above if start <= value < np.inf]
    return sorted(faces)


def _tightest(faces: list[_Face]) -> list[_Face]:
    by_tightness = sorted(faces, key=lambda face: -face.side * face.value)
    return sorted({face[:2]: face for face in by_tightness}.values())


def _groups(
    faces: list[_Face], solvable: set[_Face], states: int, generator: np.random.Generator
) -> list[list[_Face]]:
    """Faces that share a probe. One on which the equations may have no value would spoil it."""
    size = max(states // _STATES_PER_FACE, 1)
    groups = [[face] for face in faces if face not in solvable]
    shuffled = [faces[each] for each in generator.permutation(len(faces))]
    for side in (-1, 1):  # No state can be on both of its faces.
        own = [face for face in shuffled if face.side == side and face in solvable]
        groups += [own[first : first + size] for first in range(0, len(own), size)]
    return groups


def _limit_names(process: Process) -> dict[str, str]:
    equations = process.equations
    state_of = {node: name for name, node in equations.states.items()}
    for name, node in equations.present_outputs.items():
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
