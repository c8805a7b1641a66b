"""Values that change with time: prices, measured disturbances and a plant's parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymamodels.checks import Array, check_function, check_mapping, finite
from pymamodels.errors import InputError

Schedule: TypeAlias = float | Sequence[float] | Mapping[float, float] | Callable[[float], float]
"""A constant, a value per sample, {time: value from then on}, or a function of time."""


class Schedules:
    """Schedules for some of `names`. A list or a table holds its last value for ever."""

    def __init__(
        self,
        setting: str,
        given: Mapping[str, Schedule] | None,
        names: Sequence[str],
        sample_time: float,
    ) -> None:
        self._readers = {
            names.index(name): _reader(f"{setting}[{name!r}]", schedule, sample_time)
            for name, schedule in check_mapping(setting, given, names).items()
        }

    def __bool__(self) -> bool:
        return bool(self._readers)

    def at(self, step: float, others: Array) -> Array:
        """The values during sample `step`; `others` fills in where no schedule speaks."""
        values = others.copy()
        for place, read in self._readers.items():
            if (value := read(step)) is not None:
                values[place] = value
        return values


def _reader(setting: str, schedule: Any, sample_time: float) -> Callable[[float], float | None]:
    if callable(schedule):
        check_function(setting, schedule, "time")
        return lambda step: finite(setting, schedule(step * sample_time))
    if isinstance(schedule, Mapping):
        table = sorted((finite(setting, t), finite(setting, v)) for t, v in schedule.items())
        # The margin keeps rounding from delaying a change by a whole sample.
        starts = np.array([time / sample_time - 1e-9 for time, _ in table])
        values = [None, *(value for _, value in table)]
        return lambda step: values[int(np.searchsorted(starts, step, side="right"))]
    if isinstance(schedule, pd.Series) and not _counts_samples(schedule.index):
        raise InputError(
            f"{setting}: the Series has an index of its own. Pass .to_list() for a value per "
            "sample, or {time: value from then on} with numbers in the model's unit of time."
        )
    series = [finite(setting, each) for each in (schedule if np.ndim(schedule) else [schedule])]
    if not series:
        raise InputError(f"{setting}: it is empty. Pass at least one value.")
    return lambda step: series[min(int(step), len(series) - 1)]


def _counts_samples(index: "pd.Index[Any]") -> bool:
    return pd.api.types.is_integer_dtype(index) and bool((np.diff(index) == 1).all())
