"""The active limits and bounds of a solved layer, with their multipliers as prices."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from pymamodels.layers.terms.limits import as_state
from pymamodels.solver import BlockSolver

_TOUCHING = 0.01  # Of a quantity's scale. Under a barrier nothing quite touches its limit.
_WORTHLESS = 1e-5  # In cost scales, for easing a limit by its own scale.


class _Side(NamedTuple):
    """One side of a limit at one point. `member` is the constraint or variable that holds it."""

    name: str
    side: str
    limit: float
    member: Any
    distance: float
    scale: float
    unit: float = 1.0


def no_prices() -> pd.DataFrame:
    return _table({})


def prices_of(solver: BlockSolver, samples: int = 1) -> pd.DataFrame:
    """A row for each active limit. The layer's objective is a sum over so many `samples`."""
    layer, slopes = solver.block, solver.sensitivities()
    totals: dict[tuple[str, str, float], float] = defaultdict(float)
    for each in (*_limits(layer), *_terminal_limits(layer), *_bounds(layer)):
        price = abs(slopes.get(id(each.member), 0.0)) / each.unit
        if each.distance < _TOUCHING * each.scale and price * each.scale > _WORTHLESS:
            totals[each[:3]] += price * layer.sampled.scales.cost / samples
    # A plan may meet a limit on both sides. The dearer one comes last, and stays.
    ranked = sorted(totals.items(), key=lambda each: each[1])
    return _table({name: [side, limit, price] for (name, side, limit), price in ranked})


def _table(rows: dict[str, list[Any]]) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(rows, "index", columns=["side", "limit", "price"])
    return table.astype({"limit": float, "price": float}).rename_axis("name").iloc[::-1]


def _limits(layer: Any) -> Iterator[_Side]:
    term = layer.limit_term
    sides = {
        "lower": (layer.lower_limit, "above_lower"),
        "upper": (layer.upper_limit, "below_upper"),
    }
    for check in (each for each in term.checks if layer.counts(each.stage)):
        for side, (limits, kind) in sides.items():
            for name in (name for name in check.values if name in limits):
                rows = check.block.component("within_limits" if name in term.hard else kind) or {}
                member = rows[name] if name in rows else as_state(check, name)[0]
                if getattr(member, "active", True):
                    distance = _distance(member, side)
                    yield _Side(name, side, limits[name].value, member, distance, term.sizes[name])


def _terminal_limits(layer: Any) -> Iterator[_Side]:
    sizes = layer.signal_sizes()
    for node in layer.ends:
        for (name, side), row in (
            layer.stage_at[node].block.component("ends_within") or {}
        ).items():
            limit, size = layer.terminal_limit[name, side].value, sizes[name]
            yield _Side(f"{name} at the end", side, limit, row, row.uslack() * size, size, size)


def _bounds(layer: Any) -> Iterator[_Side]:
    sizes = layer.signal_sizes()
    for name in (name for name in layer.process.input_names if name not in layer.held_bounds):
        for member in layer.members_of_input(name):
            for side, bound in zip(("lower", "upper"), member.bounds, strict=True):
                if bound is not None:
                    yield _Side(name, side, bound, member, _distance(member, side), sizes[name])


def _distance(member: Any, side: str) -> float:
    if hasattr(member, "lslack"):
        slacks = member.lslack(), member.uslack()
        return float(
            slacks[side == "upper"] if member.has_lb() and member.has_ub() else min(slacks)
        )
    return float(member.ub - member.value if side == "upper" else member.value - member.lb)
