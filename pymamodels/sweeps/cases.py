"""The runs that a sweep consists of, in their fixed order."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

from pymamodels.checks import count, finite, instance
from pymamodels.errors import InputError
from pymamodels.studies.study import Settings, Study

Value: TypeAlias = bool | int | float | str
Grid: TypeAlias = dict[str, list[Value]]
MAX_RUNS = 100_000
_COLUMNS = ("scheme", "seed", "status", "reason", "ending", "samples", "duration", "warnings")


@dataclass(frozen=True)
class Case:
    """One run: a scheme, a point of the grid and a seed."""

    scheme: str
    point: dict[str, Value]
    seed: int

    def __str__(self) -> str:
        settings = (f"{name}={value}" for name, value in self.point.items())
        return ", ".join([self.scheme, *settings, f"seed {self.seed}"])

    def columns(self) -> dict[str, Value]:
        return {"scheme": self.scheme, **self.point, "seed": self.seed}


def list_cases(
    study: Study,
    schemes: str | Iterable[str] | None,
    grid: Grid,
    seeds: int | Iterable[int],
    max_runs: int = MAX_RUNS,
) -> list[Case]:
    """Schemes change slowest and seeds fastest; the grid keeps the order that it was given in."""
    asked = [schemes] if schemes is None or isinstance(schemes, str) else _some("schemes", schemes)
    names = dict.fromkeys(name for each in asked for name in study.scheme_names(each))
    numbers: Sequence[int]
    if isinstance(seeds, range) and len(seeds) > max_runs:
        numbers = seeds
    elif isinstance(seeds, Iterable):
        numbers = [count("seeds", seed, least=0) for seed in _some("seeds", seeds)]
    else:
        numbers = range(count("seeds", seeds))
    size = len(names) * len(numbers) * math.prod(map(len, grid.values()))
    if size > count("max_runs", max_runs):
        raise InputError(
            f"grid, seeds: they make {size:,} runs, but max_runs is {max_runs:,}. Pass fewer "
            "values or seeds, or raise max_runs (--max-runs on the command line)."
        )
    points = [dict(zip(grid, each, strict=True)) for each in itertools.product(*grid.values())]
    return [Case(*each) for each in itertools.product(names, points, numbers)]


def check_grid(study: Study, grid: Mapping[str, Iterable[Any]] | None, fixed: Settings) -> Grid:
    """The grid in plain values. A value that the plant refuses shows later, as a failed run."""
    grid = {} if grid is None else grid
    instance("grid", grid, Mapping, "a dict from setting to values, such as {'noise': [0, 0.01]}")
    study.check_settings(grid)
    checked: Grid = {}
    for name, values in grid.items():
        if name in fixed:
            raise InputError(f"grid: {name} is also set to one value. Remove one of the two.")
        if name in _COLUMNS:
            raise InputError(f"grid: {name} is a column of every sweep. Rename the setting.")
        setting = f"grid[{name!r}]"
        checked[name] = [_plain(setting, value) for value in _some(setting, values)]
        default = study.settings.get(name, 0.0)
        if isinstance(default, int | float) and not isinstance(default, bool):
            for value in checked[name]:
                finite(setting, value)
    return checked


def _some(setting: str, given: Any) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{setting}: got {given!r}. Pass a list, such as [{given!r}].")
    values = list(given)
    if not values:
        raise InputError(f"{setting}: it is empty. Pass at least one value.")
    texts = [value if isinstance(value, Real) else repr(value) for value in values]
    if len(set(texts)) < len(texts):
        twice = next(values[at] for at, text in enumerate(texts) if text in texts[:at])
        raise InputError(f"{setting}: {twice} is there twice. Pass each value once.")
    return values


def _plain(setting: str, given: Any) -> Value:
    value = given.item() if getattr(given, "shape", None) == () else given
    if isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else finite(setting, value)
    raise InputError(
        f"{setting}: {given!r} cannot stand in a table. Pass numbers or names, and let the study "
        "turn a name into an object."
    )
