"""`Layered`: what a controller does to all of its layers alike."""

import copy
import math
from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np

from pymamodels.checks import (
    Array,
    PerName,
    check_mapping,
    check_names,
    finite,
    not_negative,
    number,
    positive,
    sides,
)
from pymamodels.errors import InputError, SolveError
from pymamodels.internals import members_of
from pymamodels.layers.horizon import Horizon
from pymamodels.layers.layer import Layer
from pymamodels.loop.barrier import Barrier, automatic_level, options_for
from pymamodels.solver import BlockSolver
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.scales import measure_scales

# The cost scale is measured again when a price exceeds all earlier ones by the first factor. The
# exact penalties have a margin of a thousand, and follow once it has shrunk by the second.
_FAR_ABOVE, _WEAKENED = 3.0, 10.0


class Layered:
    """The part of `Controller` that keeps its layers in step.

    Attributes:
        held: The inputs that stay at a value, by name.
        changed_limits: What `set_limits` has changed, as [lower, upper] by name.
        changed_move_limits: What `set_move_limits` has changed, by name.
    """

    remembered: tuple[str, ...] = (
        "held",
        "changed_limits",
        "changed_move_limits",
        "_largest_prices",
        "_cost_growth",
    )

    def __init__(self, model: SampledModel, barrier: Barrier = None) -> None:
        self.model, self.process = model, model.process
        self.barrier = _checked_barrier(barrier)
        self.held: dict[str, float] = {}
        self._in_manual: dict[str, float] = {}
        self.changed_limits: dict[str, list[float]] = {}
        self._applied_limits: dict[str, list[float]] = {}
        self._built_move_limits = dict.fromkeys(self.process.input_names, math.inf)
        self.changed_move_limits: dict[str, float] = {}
        self._applied_move_limits: dict[str, float] = {}
        self._largest_prices, self._cost_growth = np.abs(self.process.initial_disturbances), 1.0

    @property
    def layers(self) -> list[Layer]:
        """The Pyomo blocks among the attributes, and those of the controllers among them."""
        return [layer for part in self._parts() for layer in part._own_layers()]

    @property
    def input_lower(self) -> Array:
        """The inputs' lower bounds as they are now. A held input's is its value."""
        return self._bounds(0, self.process.input_lower)

    @property
    def input_upper(self) -> Array:
        """The inputs' upper bounds as they are now. A held input's is its value."""
        return self._bounds(1, self.process.input_upper)

    @property
    def move_limits(self) -> Array:
        """The largest change of each input in one sample, as it is now."""
        return np.array(list((self._built_move_limits | self.changed_move_limits).values()))

    def hold_inputs(self, values: Mapping[str, float]) -> None:
        """Keep these inputs at these values, from the next step until the next call.

        The other inputs take over their work. An empty mapping frees them all.
        """
        given = self.process.source.mapping("values", values, self.process.input_names)
        held = {name: finite(f"values[{name!r}]", value) for name, value in given.items()}
        for part in self._parts():
            part.held = dict(held)
            # One that has not been solved waits for the step, as a checkpoint may yet fill it.
            for layer in (each for each in part._own_layers() if each.is_warm):
                layer.hold_inputs(held)

    def set_limits(self, limits: Mapping[str, tuple[float | None, float | None]]) -> None:
        """Change limits and input bounds in every layer, from the next step on.

        Args:
            limits: (lower, upper) by the name of an input or of a limit of the process. None keeps
                a side, and an infinite value opens it.
        """
        for part in self._parts():
            with suppress(InputError):  # The components are those of another part's model.
                limits = part.process.source.named("limits", limits)
        names = {name: None for part in self._parts() for name in part._limited()}
        given = check_mapping("limits", limits, names)
        pairs = {n: sides(f"limits[{n!r}]", each, (None, None)) for n, each in given.items()}
        changes = [
            (part, name, part._checked(name, pair))
            for part in self._parts()
            for name, pair in pairs.items()
            if name in part._limited()
        ]
        for part, name, pair in changes:
            part.changed_limits[name] = pair
            part._apply_limit(name, pair)

    def set_move_limits(self, move_limits: PerName) -> None:
        """Change the move limits in the guard and in every plan, from the next step on.

        Args:
            move_limits: The largest change in one sample by input, or one number for all. An input
                that is left out keeps its limit, and an infinite value lifts it.
        """
        names = self.process.input_names
        by_key = move_limits if hasattr(move_limits, "items") else dict.fromkeys(names, move_limits)
        given = {
            name: _checked_move_limit(f"move_limits[{name!r}]", each)
            for name, each in self.process.source.mapping("move_limits", by_key, names).items()
        }
        parts = self._parts_that_move()
        for part in parts:
            part._check_move_limits(given)
        for part in parts:
            part.changed_move_limits |= given
            part._applied_move_limits |= given
            for layer in part._own_layers():
                for name, limit in given.items():
                    layer.set_move_limit(name, limit)

    def _parts_that_move(self) -> list["Layered"]:
        """The parts whose moves are those of one sample of this controller."""
        return self._parts()

    def _check_move_limits(self, move_limits: Mapping[str, float]) -> None:
        """Refuse move limits within which this controller cannot work."""

    def _restore_move_limits(self) -> None:
        """A checkpoint brings a block's own values, but no rows that it was built without."""
        built, applied = self._built_move_limits, self._applied_move_limits
        for name in self.changed_move_limits | applied:
            for layer in self._own_layers():
                is_set_by_hand = layer.move_limit_of(name) not in (built[name], applied.get(name))
                limit = self.changed_move_limits.get(name, built[name])
                layer.set_move_limit(name, layer.move_limit_of(name) if is_set_by_hand else limit)
        self._applied_move_limits = dict(self.changed_move_limits)

    def _start_step(self, step: float, is_prepared: bool) -> None:
        """Refuse what does not belong in a layer, and give each what is in force at this step."""
        for layer in () if is_prepared else self.layers:
            layer.own_variables.check()
        for name, pair in self.changed_limits.items():
            if self._applied_limits.get(name) != pair:
                self._bound_new_decisions(name, pair)
        if self._applied_move_limits != self.changed_move_limits:
            self._restore_move_limits()
        for layer in self._own_layers():
            layer.hold_inputs(self.held | self._in_manual)
            layer.set_time(step)

    def _start_solve(self, solver: BlockSolver) -> None:
        layer = solver.block
        if self.barrier is not None and isinstance(layer, Horizon) and solver.is_ipopt:
            given, cost = self.barrier, self.model.scales.cost
            before = solver.forced_options.get("mu_target", 0.0)
            level = automatic_level(layer, before) if given == "auto" else float(given) / cost
            solver.forced_options, solver.forced_warm_options = options_for(level)
        if len(self._largest_prices) and layer.component("disturbance") is not None:
            self._follow_prices(layer)
        layer.cost_growth.set_value(self._cost_growth * layer.learned_growth)

    def _follow_prices(self, layer: Layer) -> None:
        """A model may hold a placeholder for a price, under which breaking a limit would pay."""
        values = [member.value for member in members_of(layer.disturbance)]
        rows = np.array(values).reshape(-1, len(self._largest_prices))
        if (np.abs(rows) > _FAR_ABOVE * self._largest_prices).any():
            largest = np.take_along_axis(rows, np.abs(rows).argmax(axis=0)[None], axis=0)[0]
            self._largest_prices = np.maximum(self._largest_prices, np.abs(largest))
            priced = copy.copy(self.model)
            priced.nominal = priced.conditions(disturbances=largest)
            with suppress(SolveError):
                growth = measure_scales(priced).cost / self.model.scales.cost
                self._cost_growth = max(self._cost_growth, growth if growth > _WEAKENED else 1.0)

    def _parts(self) -> list["Layered"]:
        inner = (each for each in vars(self).values() if isinstance(each, Layered))
        return [self, *(part for each in inner for part in each._parts())]

    def _own_layers(self) -> list[Layer]:
        return [each for each in vars(self).values() if isinstance(each, Layer)]

    def _limited(self) -> tuple[str, ...]:
        return (*self.process.input_names, *self.process.limits)

    def _bounds(self, side: int, own: Array, freed: Collection[str] = ()) -> Array:
        if not (self.held or self._in_manual or self.changed_limits):
            return own
        changed = {name: pair[side] for name, pair in self.changed_limits.items()}
        changed |= {n: v for n, v in (self.held | self._in_manual).items() if n not in freed}
        given = np.array([changed.get(n) for n in self.process.input_names], float)
        return np.where(np.isnan(given), own, given)

    def _sides(self, name: str) -> list[float]:
        """A limit as it stands. Its parameters may have been set by hand."""
        process = self.process
        if name in process.input_names:
            return self.changed_limits.get(name, self._built_bounds(name))
        pair = list(self.changed_limits.get(name, process.limits[name]))
        for layer in self._own_layers()[:1]:
            for side, limit in enumerate((layer.lower_limit, layer.upper_limit)):
                pair[side] = limit[name].value if name in limit else pair[side]
        return pair

    def _checked(self, name: str, pair: list[float | None]) -> list[float]:
        own = self.process.limits.get(name, (0.0, 0.0))
        for word, old, new in zip(("lower", "upper"), own, pair, strict=True):
            if math.isinf(old) and new is not None and new != old:
                raise InputError(
                    f"limits[{name!r}]: the process has no {word} limit on it, so no layer has a "
                    "row to change. Give it a loose one in Process(limits=)."
                )
        lower, upper = (o if n is None else n for o, n in zip(self._sides(name), pair, strict=True))
        if not lower < upper:
            raise InputError(
                f"limits[{name!r}]: {lower:g} is not below {upper:g}. Pass (lower, upper), or keep "
                "an input at one value with hold_inputs."
            )
        return [lower, upper]

    def _merged_limits(self, saved: dict[str, list[float]]) -> dict[str, list[float]]:
        """As in the blocks: each side that a saved run has changed, and else the present one."""
        merged = dict(self.changed_limits)
        for name, pair in saved.items():
            built = self.process.limits.get(name) or self._built_bounds(name)
            options = zip(pair, built, merged.get(name, built), strict=True)
            merged[name] = [now if was == first else was for was, first, now in options]
        return merged

    def _bound_new_decisions(self, name: str, pair: list[float]) -> None:
        """A checkpoint brings a block's own values, but none for a horizon that has grown."""
        self._applied_limits[name] = pair
        if name not in self.process.input_names:
            return
        built = [side if math.isfinite(side) else None for side in self._built_bounds(name)]
        for layer in self._own_layers():
            layer.hold_inputs({})
            for member in layer.members_of_input(name):
                if [member.lb, member.ub] == built:
                    member.bounds = tuple(pair)

    def _built_bounds(self, name: str) -> list[float]:
        process, place = self.process, self.process.input_names.index(name)
        return [float(process.input_lower[place]), float(process.input_upper[place])]

    def _apply_limit(self, name: str, pair: list[float]) -> None:
        self._applied_limits[name] = pair
        for layer in self._own_layers():
            if name in self.process.input_names:
                layer.set_input_bounds(name, *pair)
            for limit, value in zip((layer.lower_limit, layer.upper_limit), pair, strict=True):
                if name in limit:
                    limit[name] = value


def _checked_move_limit(setting: str, given: float) -> float:
    return math.inf if number(setting, given) == math.inf else not_negative(setting, given)


def _checked_barrier(given: Barrier) -> Barrier:
    if isinstance(given, str):
        check_names("barrier", [given], ["auto"])
    return given if given is None or isinstance(given, str) else positive("barrier", given)
