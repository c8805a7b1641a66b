"""`Agreement`: what is given to one layer of `TwoLayerRTO` holds in the other too."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyomo.environ as pyo

from pymamodels.checks import by_name
from pymamodels.controllers.rto.modifier_adaptation import ModifierAdaptation
from pymamodels.controllers.tracking.controller import TrackingMPC
from pymamodels.errors import InputError
from pymamodels.layers.horizon import Horizon
from pymamodels.layers.layer import Layer
from pymamodels.layers.rules import rules_of
from pymamodels.layers.values import values_of
from pymamodels.loop.controller import Controller
from pymamodels.solver.snapshot import identical

_COPIES = "of_the_other_blocks"
_PARAMETERS = {"lower_limit": max, "upper_limit": min, "back_off": max}

Values = list[float | None]
Setting = tuple[str, Values, Callable[[Values], None]]
"""A key, its value in each place that has it, and what spreads the values that have changed."""


class Agreement:
    """Keeps the limits of the optimizer's block and of the tracker's two blocks alike.

    At first the tighter of two values counts. After that, a value that changes in one place changes
    in all. Each block has copies of the others' constraints on the inputs in `of_the_other_blocks`.
    """

    remembered = ("_seen",)
    _seen: dict[str, Values]

    def __init__(
        self, scheme: Controller, optimizer: ModifierAdaptation, tracker: TrackingMPC
    ) -> None:
        self._scheme, self._optimizer, self._tracker = scheme, optimizer, tracker
        self._start()

    def update(self) -> None:
        """Before a step: pass on what has changed since the last one."""
        if self._optimizer.problem is not self._layers[0]:
            self._start()  # A checkpoint has brought another learner, and with it another block.
        settings = list(self._settings())
        for key, values, spread in settings:
            seen = self._seen.get(key, [None] * len(values))
            if changed := [now for now, was in zip(values, seen, strict=True) if now != was]:
                spread(changed)
        if self._seen != {key: values for key, values, _ in settings}:
            self._seen = {key: values for key, values, _ in self._settings()}
        self._copy_constraints()

    def _start(self) -> None:
        tracker = self._tracker
        self._layers: list[Layer] = [self._optimizer.problem, tracker.target, tracker.problem]
        self._seen = {}
        self._checked: list[Any] = []
        self._share_ranks()
        self._share_hard_limits()
        for layer in self._layers:
            if layer.component(_COPIES) is None:
                layer.add_component(_COPIES, pyo.Constraint(pyo.Any))

    def _share_ranks(self) -> None:
        upper, lower = (layer.limit_term._ranks for layer in self._layers[:2])
        shared = self._optimizer.process.limits.keys() & self._tracker.process.limits.keys()
        if len(upper) > 1 and len(lower) > 1:
            orders = [
                [shared & {*rank} for rank in each if shared & {*rank}] for each in (upper, lower)
            ]
            if orders[0] != orders[1]:
                raise InputError(
                    "limit_ranks: the optimizer's and the tracker's put the limits in different "
                    "orders. Give them to only one of the two."
                )
            return
        given = max(upper, lower, key=len)[:-1]
        ranks = {name: at for at, rank in enumerate(given, 1) for name in rank if name in shared}
        for layer in (each for each in self._layers if len(each.limit_term._ranks) < 2):
            back_offs = by_name(layer.process.limits, values_of(layer.back_off))
            term = layer.limit_term
            term._read({"limit_ranks": ranks, "hard_limits": term.hard, "back_off": back_offs})
        if len(upper) < 2:
            self._optimizer._terms["limit_ranks"] = ranks  # For `explain`.

    def _share_hard_limits(self) -> None:
        hard = {name for layer in self._layers for name in layer.limit_term.hard}
        for layer in self._layers:
            layer.limit_term.hard = [name for name in layer.process.limits if name in hard]
            for check in layer.limit_term.checks:
                for name in hard.intersection(check.block.slack):
                    check.block.slack[name].fix(0.0)

    def _settings(self) -> Iterator[Setting]:
        layers, optimizer = self._layers, self._optimizer
        for kind, tightest in _PARAMETERS.items():
            for name in layers[0].component(kind):
                members = [c[name] for c in (each.component(kind) for each in layers) if name in c]
                values = [float(member.value) for member in members]
                yield f"{kind} {name}", [*values], partial(_set_all, members, tightest)
        names = optimizer.process.input_names
        # The layers may list the inputs in different orders.
        bounds = [
            dict(
                zip(each.process.input_names, rules_of(each).bounds(names).T.tolist(), strict=True)
            )
            for each in layers
        ]
        for name, limit in by_name(names, optimizer.move_limits).items():
            pairs = [each[name] for each in bounds]
            fixed = [lower if lower == upper else None for lower, upper in pairs]
            held = [each.held.get(name) for each in (self._scheme, optimizer, self._tracker)]
            yield f"held {name}", held + fixed, partial(self._hold, name)
            for side, kind in enumerate(("lower", "upper")):
                sides = [None if pair[0] == pair[1] else pair[side] for pair in pairs]
                yield f"{kind} {name}", sides, partial(self._bound, name, side, sides)
            yield f"move {name}", [limit], partial(self._limit_moves, name)

    def _hold(self, name: str, changed: Values) -> None:
        if len(values := {each for each in changed if each is not None}) > 1:
            raise InputError(
                f"{name}: the layers hold it at different values. Hold it in only one."
            )
        others = {other: value for other, value in self._scheme.held.items() if other != name}
        self._scheme.hold_inputs(others | ({name: values.pop()} if values else {}))

    def _bound(self, name: str, side: int, present: Values, changed: Values) -> None:
        values = [each for each in changed if each is not None]
        if values and len(set(present) - {None}) > 1:
            value = (max, min)[side](values)
            self._scheme.set_limits({name: (None, value) if side else (value, None)})

    def _limit_moves(self, name: str, changed: Values) -> None:
        """No sample's move may be longer than the optimizer's whole move."""
        (limit,), tracker = changed, self._tracker
        own = by_name(tracker.process.input_names, tracker.move_limits)[name]
        if limit is not None and limit < own:
            tracker.set_move_limits({name: limit})

    def _copy_constraints(self) -> None:
        rules = list(map(rules_of, self._layers))
        if identical([each.checked for each in rules], self._checked):
            return
        on_inputs, on_the_model = (
            [[row for row in getattr(each, kind) if _name(row) != _COPIES] for each in rules]
            for kind in ("on_inputs", "on_the_model")
        )
        names = [{_name(row) for row in each.own_variables.added()} for each in self._layers]
        self._refuse_lone_constraints(on_the_model, names)
        for layer, own_names in zip(self._layers, names, strict=True):
            copies = layer.component(_COPIES)
            copies.clear()
            # A constraint of the same name is the user's own copy, or one that is copied already.
            taken = set(own_names)
            for source, rows in zip(rules, on_inputs, strict=True):
                for row in (row for row in rows if _name(row) not in taken):
                    for step, ports in _moves_of(layer):
                        if (copy := source.rewritten(row, *ports)) is not None:
                            copies[row.getname(), step] = copy
                taken |= set(map(_name, rows))
        self._checked = [rules_of(layer).checked for layer in self._layers]

    def _refuse_lone_constraints(self, rows: list[list[Any]], names: list[set[str]]) -> None:
        """One on the model's variables has no meaning in another model. On the tracker's horizon
        alone it binds every move, and may be about the way rather than about the rest.
        """
        for own, other, needed in ((0, 2, "tracker.problem"), (1, 0, "optimizer.problem")):
            for name in {_name(row) for row in rows[own]} - names[other]:
                raise InputError(
                    f"{name}: it reads more than the inputs, so TwoLayerRTO cannot copy it to the "
                    f"other layer. Add it to {needed} as well, under the same name, or make it a "
                    "limit of both processes."
                )


def _name(row: Any) -> str:
    return str(row.parent_component().local_name)


def _set_all(members: list[Any], tightest: Callable[..., Any], changed: Values) -> None:
    for member in members:
        member.set_value(tightest(changed))


def _moves_of(layer: Layer) -> Iterator[tuple[int, tuple[Any, Any, Any]]]:
    """For each decision: its inputs, those of the sample before if any, and its disturbances."""
    if not isinstance(layer, Horizon):
        ports = layer.stages[0].ports
        yield 0, (ports.inputs, None, ports.disturbances)
        return
    for step, (before, inputs) in layer.moves().items():
        yield step, (inputs, before, layer.stage_at[step].ports.disturbances)


def check_agreement(optimizer: ModifierAdaptation, tracker: TrackingMPC) -> None:
    """Refuse each setting of one layer that the other could not honour."""
    layers = {"optimizer": optimizer.problem, "tracker": tracker.problem}
    for (role, layer), (other_role, other) in zip(
        layers.items(), reversed(layers.items()), strict=True
    ):
        in_both = {*other.process.output_names, *rules_of(layer).decided.limited}
        for name, sides in layer.process.limits.items():
            theirs = other.process.limits.get(name, (-math.inf, math.inf))
            # A lower limit of zero says that an amount is not negative, which no plant can break.
            needed = [math.isfinite(sides[0]) and sides[0] != 0, math.isfinite(sides[1])]
            if name in in_both and any(
                n and math.isinf(t) for n, t in zip(needed, theirs, strict=True)
            ):
                raise InputError(
                    f"limits: the {role}'s process has a limit on {name} that the {other_role}'s "
                    f"lacks, so the {other_role} would not keep it. Give it to both processes."
                )
    if (
        any(map(math.isfinite, tracker._scheduled.at(0).flat))
        or not tracker._scheduled._is_constant
    ):
        raise InputError(
            "setpoints: the optimizer's targets would replace the tracker's. Give them to the "
            "optimizer. For setpoints until the first iteration, call tracker.track(...)."
        )
    if len(tracker.problem.terminal_limit):
        raise InputError(
            "terminal_limits: the optimizer would not know of the tracker's. Make them limits of "
            "both processes."
        )
    if optimizer._known_ahead:
        raise InputError(
            "forecast: the optimizer's iterations come at uneven times, so it cannot follow one. "
            "Give it to TwoLayerRTO."
        )
    if _settings_of(optimizer) not in (_settings_of(tracker), (None,) * 4):
        raise InputError(
            "checks: the readings are checked by the tracker's. Give them to it alone."
        )


def _settings_of(controller: Controller) -> tuple[Any, ...] | None:
    checks = controller.supervisor.readings
    return None if checks is None else (checks.ranges, checks.rates, checks.patience, checks.outage)
