"""Setpoints and bands, which a horizon sees coming."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, check_mapping, finite, per_name
from pymamodels.errors import InputError
from pymamodels.layers.staged import StagedBlock
from pymamodels.layers.terms.settings import Terms
from pymamodels.layers.values import settable, values_of, with_open_sides
from pymamodels.schedules import Schedule, Schedules

# In units of the process's scales: a setpoint goes before the economics, and after the limits.
_TRACKING_WEIGHT = 10.0


@dataclass(frozen=True)
class Band:
    """A setpoint that any value from `lower` to `upper` meets.

    Each side is a number or a schedule, or None for an open one.
    """

    lower: Schedule | None = None
    upper: Schedule | None = None


class Setpoints:
    """A schedule or a band for some of `names`."""

    def __init__(
        self, given: Mapping[str, Any] | None, names: Sequence[str], sample_time: float
    ) -> None:
        self.names, given = names, check_mapping("setpoints", given, names)
        for name, each in given.items():
            _question_pair(name, each)
        pairs: dict[str, Any] = {
            n: (v.lower, v.upper) if isinstance(v, Band) else (v, v) for n, v in given.items()
        }
        self._sides = [
            Schedules(
                "setpoints",
                {n: p[side] for n, p in pairs.items() if p[side] is not None or given[n] is None},
                names,
                sample_time,
            )
            for side in (0, 1)
        ]
        self._is_constant = all(isinstance(side, Real | None) for p in pairs.values() for side in p)
        self._first = self._read(0)

    def at(self, step: float) -> Array:
        """The lower and the upper sides at a sample, in two rows. An open one is infinite."""
        return self._first if self._is_constant else self._read(step)

    def _read(self, step: float) -> Array:
        lower = self._sides[0].at(step, np.full(len(self.names), -np.inf))
        upper = self._sides[1].at(step, np.full(len(self.names), np.inf))
        for place in np.flatnonzero(lower > upper).tolist():
            raise InputError(
                f"setpoints[{self.names[place]!r}]: its sides, {lower[place]:g} and "
                f"{upper[place]:g}, cross at sample {step:g}. Pass Band(lower, upper)."
            )
        return np.array([lower, upper])


class Tracking:
    """The quadratic cost of a layer's distance from its setpoints.

    A constant is the parameter `setpoint[name]`. A schedule or a band bounds the variable
    `aim[node, name]`, from which the distance is measured. `setpoint_bias[name]` is added to both.

    Attributes:
        varies: Whether a setpoint changes within the horizon.
    """

    def __init__(self, layer: StagedBlock) -> None:
        self.layer, self.varies = layer, False
        self._scheduled = Setpoints({}, [], layer.sampled.sample_time)

    def add(self, terms: Terms, nodes: Iterable[Any]) -> dict[Any, Any]:
        """Add the setpoints' components, and return the cost at each of these nodes."""
        layer, sizes, self._nodes = self.layer, self.layer.signal_sizes(), list(nodes)
        given = check_mapping("setpoints", terms.get("setpoints"), sizes)
        constant = {
            n: finite(f"setpoints[{n!r}]", v) for n, v in given.items() if isinstance(v, Real)
        }
        others = {name: each for name, each in given.items() if name not in constant}
        self._scheduled = Setpoints(others, list(others), layer.sampled.sample_time)
        unit = layer.sampled.scales.cost / np.array([sizes[name] for name in given]) ** 2
        penalty = terms.get("tracking_penalty")
        weights = per_name("tracking_penalty", penalty, list(given), _TRACKING_WEIGHT * unit)
        layer.setpoint = settable(constant, value=list(constant.values()))
        layer.setpoint_bias = settable(given)
        layer.tracking_weight = settable(given, value=weights)
        self._aims: dict[Any, dict[str, Any]] = {node: {} for node in self._nodes}
        if others:
            self._add_aims(sizes)
        self.set_time(0)
        return {node: self._cost(node) for node in self._nodes if given}

    def set_time(self, step: float, turned: Callable[[Any], int] = lambda _: 0) -> None:
        """Look ahead from this sample. An input's setpoint counts during a stage, and the others
        at its end. In a ring a node comes `turned` samples later than its place says.
        """
        if not (names := self._scheduled.names):
            return
        at = cache(self._scheduled.at)
        now, self.varies = at(step), False
        for node, aims in self._aims.items():
            during, after = (
                at(step + turned(node) + ahead) for ahead in self.layer.samples_to(node)
            )
            self.varies |= bool((after != now).any())
            for place, name in enumerate(names):
                sides = during if name in self.layer.process.input_names else after
                aims[name].bounds = tuple(sides[:, place].tolist())

    def sides_at(self, node: Any) -> Array:
        """The lower and the upper sides that a node aims at, in the order of the weights."""
        layer = self.layer
        pairs = {name: (each.value,) * 2 for name, each in layer.setpoint.items()}
        pairs |= {name: aim.bounds for name, aim in self._aims[node].items()}
        sides = np.array([pairs[name] for name in layer.tracking_weight], float).reshape(-1, 2).T
        return with_open_sides(sides) + values_of(layer.setpoint_bias)

    def errors(self, step: float, values: Mapping[str, float]) -> Array:
        """How far each setpoint or band lies above these values, in the order of the weights."""
        sides = dict(zip(self._scheduled.names, self._scheduled.at(step).T, strict=True))
        sides |= {name: np.full(2, each.value) for name, each in self.layer.setpoint.items()}
        names = self.layer.tracking_weight
        return np.array([np.clip(values[name], *sides[name]) - values[name] for name in names])

    def _add_aims(self, sizes: Mapping[str, float]) -> None:
        layer, names = self.layer, self._scheduled.names
        layer.aim = pyo.Var(self._nodes, names)
        members = iter(layer.aim.values())
        for aims in self._aims.values():
            for name in names:
                aims[name] = aim = next(members)
                aim.set_value(layer.process.first_values[name], skip_validation=True)
                layer.scaling_factor[aim] = 1 / sizes[name]

    def _cost(self, node: Any) -> Any:
        layer, signals = self.layer, self.layer.signals_at(node)
        return sum(
            layer.tracking_weight[name] * (signals[name] - aim - layer.setpoint_bias[name]) ** 2
            for name, aim in [*layer.setpoint.items(), *self._aims[node].items()]
        )


def _question_pair(name: str, given: Any) -> None:
    """Limits are written as (lower, upper), so a pair was probably meant as a band."""
    if not isinstance(given, tuple) or len(given) != 2:
        return
    fix = f"For a band pass Band{given!r}, and for a value per sample a list."
    if any(side is None for side in given):
        raise InputError(f"setpoints[{name!r}]: {given!r} is no schedule. {fix}")
    warnings.warn(
        f"setpoints[{name!r}]: {given!r} is read as a value for the first sample and one for all "
        f"later ones. {fix}",
        stacklevel=4,
    )
