"""What a server sent for a node, as a number with a quality and an age."""

import logging
import math
import time
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from pymamodels.operation.failures import name_of

_logger = logging.getLogger(__name__)
_NULL_YEAR = 1601  # OPC UA counts from then, and a time of zero means that there is none.
_MOST_LEAD = 5.0  # In seconds. A server refreshes its own clock only about once a second.


@dataclass(frozen=True)
class Reading:
    """A node's value, NaN unless it is a number of good quality, and its age in seconds.

    Attributes:
        text: The value of a node that holds text of good quality.
        stamp: Its timestamp, which tells two writes of the same value apart.
    """

    value: float
    age: float
    quality: str
    text: str | None = None
    stamp: datetime | None = None


class Readings:
    """Judges values. Each clock can only understate an age, so the greatest of three counts.

    They are the device's timestamp and the server's, both against the server's clock, which ours
    may not match; and how long we have seen the same timestamp, which no wrong clock can hide.
    """

    def __init__(self) -> None:
        self._first_seen: dict[str, tuple[Any, float]] = {}
        self._ahead: set[str] = set()

    def judge(self, node: str, data: Any, server_time: Any) -> Reading:
        value, age = value_of(data), self._age(node, data, server_time)
        if not is_good(data):
            return Reading(math.nan, age, name_of(data.StatusCode.value))
        if not isinstance(value, int | float) or not math.isfinite(value):
            return Reading(math.nan, age, "not a number", value if isinstance(value, str) else None)
        return Reading(float(value), age, "Good", stamp=next(iter(_stamps(data)), None))

    def _age(self, node: str, data: Any, server_time: Any) -> float:
        if not (stamps := _stamps(data)):
            return 0.0
        state, now = (stamps[0], value_of(data)), time.monotonic()
        if self._first_seen.get(node, (None,))[0] != state:
            self._first_seen[node] = state, now
        ages = [(server_time - each).total_seconds() for each in stamps if _is_time(server_time)]
        if ages and ages[0] < -_MOST_LEAD and node not in self._ahead:
            _logger.warning("The clock of %s is %.0f s ahead of the server's.", node, -ages[0])
            self._ahead.add(node)
        return float(max([now - self._first_seen[node][1], *ages]))


def is_good(data: Any) -> bool:
    return data.StatusCode is None or bool(data.StatusCode.is_good())


def value_of(data: Any) -> Any:
    """The value, or None unless its quality is good."""
    return data.Value.Value if data.Value is not None and is_good(data) else None


def _stamps(data: Any) -> list[Any]:
    return list(filter(_is_time, [data.SourceTimestamp, data.ServerTimestamp]))


def _is_time(stamp: Any) -> bool:
    return isinstance(stamp, datetime) and stamp.year > _NULL_YEAR
