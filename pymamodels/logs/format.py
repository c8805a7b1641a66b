"""The choices that settle what a log's file leaves ambiguous."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pymamodels.checks import finite, instance, positive
from pymamodels.errors import InputError
from pymamodels.storage.units import seconds_in

DATE_ORDERS = ("dmy", "mdy", "ymd")
TIME_UNITS = "ns, us, ms, s, min, h or d"


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """How a log is written. Whatever is left out is worked out from the file.

    Attributes:
        time_unit: Unit of elapsed times: "ns", "us", "ms", "s", "min", "h" or "d".
        units: The log's unit for some signals, in place of what it states. "" says that the
            numbers have the model's unit.
        date_order: Order of day, month and year in dates: "dmy", "mdy" or "ymd".
        time_zone: Zone of timestamps that have no offset, such as "Europe/Madrid".
        decimal: The decimal mark, "." or ",".
        encoding: Encoding of a text file, such as "cp1252".
        sheet: Name of a workbook's sheet.
        interval: The time between the rows of a log that has no time column: "30 s", or a
            number in `time_unit` or else in the model's unit.
        tag_column: In a log with a row for each reading, the title or "#number" of the tags.
        value_column: In such a log, that of the values.
        good_quality: The words or codes of a quality column that mark a usable reading.
        fill_values: The numbers that stand for a missing reading. An empty list says none do.
        on_change: The signals that are stored only when they change, or "all". Each keeps its
            value until its next reading.
    """

    time_unit: str | None = None
    units: Mapping[str, str] = field(default_factory=dict, hash=False)
    date_order: str | None = None
    time_zone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    interval: float | str | None = None
    tag_column: str | None = None
    value_column: str | None = None
    good_quality: Sequence[str | int] = ()
    fill_values: Sequence[float] | None = None
    on_change: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.time_unit is not None and seconds_in(self.time_unit) is None:
            raise InputError(f"time_unit: {self.time_unit!r} is unknown. Use {TIME_UNITS}.")
        instance("units", self.units, Mapping, 'a mapping such as {"flow": "kg/h"}')
        for name, unit in self.units.items():
            instance(f"units[{name!r}]", unit, str, 'a label such as "kg/h"')
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"date_order: {self.date_order!r} is unknown. Use dmy, mdy or ymd.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal: {self.decimal!r} is not a decimal mark. Use '.' or ','.")
        if self.interval is not None:
            split_interval(self.interval)
        object.__setattr__(self, "good_quality", _several(self.good_quality))
        object.__setattr__(self, "on_change", _several(self.on_change))
        if self.fill_values is not None:
            values = tuple(finite("fill_values", each) for each in _several(self.fill_values))
            object.__setattr__(self, "fill_values", values)


def split_interval(interval: float | str) -> tuple[float, str | None]:
    """The length and the unit of an interval such as "30 s"."""
    length, unit = re.split(r"\s*([^\W\d]*)$", str(interval).strip(), maxsplit=1)[:2]
    if not length or (unit and seconds_in(unit) is None):
        raise InputError(f"interval: got {interval!r}. Pass a number, with {TIME_UNITS}.")
    return positive("interval", length), unit or None


def _several(given: Any) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
