"""The choices that settle what a log's file leaves ambiguous."""

from dataclasses import dataclass

from pymamodels.errors import InputError
from pymamodels.storage.units import seconds_in

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """How a log is written. Whatever is left out is worked out from the file.

    Attributes:
        time_unit: Unit of elapsed times: "ms", "s", "min", "h" or "d".
        date_order: Order of day, month and year in dates: "dmy", "mdy" or "ymd".
        time_zone: Zone of timestamps that have no offset, such as "Europe/Madrid".
        decimal: The decimal mark, "." or ",".
        encoding: Encoding of a text file, such as "cp1252".
        sheet: Name of a workbook's sheet.
    """

    time_unit: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.time_unit is not None and seconds_in(self.time_unit) is None:
            raise InputError(f"time_unit: {self.time_unit!r} is unknown. Use ms, s, min, h or d.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"date_order: {self.date_order!r} is unknown. Use dmy, mdy or ymd.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal: {self.decimal!r} is not a decimal mark. Use '.' or ','.")
