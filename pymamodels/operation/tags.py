"""A process's signals as nodes on a server: check them, read them and write them."""

import math
from dataclasses import dataclass

import numpy as np

from pymamodels.checks import Array, check_names, listing
from pymamodels.errors import InputError
from pymamodels.modeling.process import Process
from pymamodels.operation.connection import Connection, Description, Reading
from pymamodels.operation.settings import Settings

HEARTBEAT_CYCLE = 32768  # It fits the 16-bit integers of any controller.
_REAL = ("Double", "Float")
_COUNTING = ("Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64")
_NUMBERS = (*_REAL, *_COUNTING, "Byte", "SByte", "Boolean", "Variant")
_LEAST_MAX_AGE = 5.0  # Servers refresh their clock and their tags about once a second.


@dataclass(frozen=True)
class Snapshot:
    """All tags at one moment.

    Attributes:
        values: Each signal by name, with NaN for a missing one.
        problems: Why each missing signal is missing.
        counter: The plant's count of samples, or NaN.
    """

    values: dict[str, float]
    inputs: Array
    problems: dict[str, str]
    is_permitted: bool
    counter: float


def check_tags(settings: Settings, process: Process) -> None:
    """Refuse a connection file that does not fit the process."""
    measured = (*process.output_names, *process.disturbance_names)
    check_names("tags", settings.tags, (*process.input_names, *measured))
    check_names("limits", settings.limits, process.input_names)
    if isinstance(settings.timing.max_age, dict):
        check_names("timing.max_age", settings.timing.max_age, measured)
    if absent := [name for name in (*process.input_names, *measured) if name not in settings.tags]:
        raise InputError(f"tags: there is none for {listing(absent)}. Add each under [tags].")
    nodes = [*settings.tags.values(), *settings.handshake.values()]
    written = {name: settings.tags[name] for name in process.input_names}
    for name, node in (written | dict(settings.handshake)).items():
        if nodes.count(node) > 1:
            raise InputError(f"tags: {name} shares {node!r} with another tag. Give each its own.")


class Tags:
    """Reads and writes by name. Each call raises `Offline` if the server does not answer."""

    def __init__(self, connection: Connection, process: Process, period: float) -> None:
        self._connection, self._settings = connection, connection.settings
        self._input_names = process.input_names
        self._types: dict[str, str] = {}
        given, usual = self._settings.timing.max_age, max(2 * period, _LEAST_MAX_AGE)
        self._max_ages = {
            name: given.get(name, usual) if isinstance(given, dict) else given or usual
            for name in (*process.output_names, *process.disturbance_names)
        }

    def inspect(self, write: bool) -> None:
        """Check each node's type and access on the server, before anything is written."""
        for name, node in self._settings.tags.items():
            is_written = write and name in self._input_names
            self._inspect(f"tags.{name}", node, _REAL if is_written else _NUMBERS, is_written)
        for name, node in self._settings.handshake.items():
            is_written = write and name == "heartbeat"
            types = (*_REAL, *_COUNTING, "Boolean") if is_written else _NUMBERS
            self._inspect(f"handshake.{name}", node, types, is_written)

    def single_precision(self) -> list[bool]:
        """Whether each input's node rounds what is written to it."""
        return [self._types[self._settings.tags[name]] == "Float" for name in self._input_names]

    def read(self) -> Snapshot:
        tags, handshake = self._settings.tags, self._settings.handshake
        readings = self._connection.read([*tags.values(), *handshake.values()])
        found = {name: self._problem(name, readings[node]) for name, node in tags.items()}
        values = {name: math.nan if found[name] else readings[tags[name]].value for name in tags}
        signals = {name: readings[node].value for name, node in handshake.items()}
        return Snapshot(
            values,
            np.array([values[name] for name in self._input_names]),
            {name: problem for name, problem in found.items() if problem},
            is_permitted=abs(signals.get("permit", 1.0)) > 0,  # False for NaN, too.
            counter=signals.get("sample", math.nan),
        )

    def read_counter(self) -> float:
        node = self._settings.handshake["sample"]
        return self._connection.read([node])[node].value

    def write(self, inputs: Array) -> dict[str, str]:
        """Write all inputs in one request. Returns the server's refusals by name."""
        nodes = {self._settings.tags[name]: name for name in self._input_names}
        pairs = zip(nodes, inputs.tolist(), strict=True)
        refusals = self._connection.write({node: (x, self._types[node]) for node, x in pairs})
        return {nodes[node]: code for node, code in refusals.items()}

    def beat(self, count: int) -> dict[str, str]:
        """Write the heartbeat, if there is one. Returns the server's refusal."""
        if (node := self._settings.handshake.get("heartbeat")) is None:
            return {}
        data_type, value = self._types[node], count % HEARTBEAT_CYCLE
        converted = {"Boolean": bool(value % 2), **dict.fromkeys(_REAL, float(value))}
        refusals = self._connection.write({node: (converted.get(data_type, value), data_type)})
        return {"heartbeat": refusals[node]} if refusals else {}

    def _problem(self, name: str, reading: Reading) -> str | None:
        if math.isnan(reading.value):
            return reading.quality
        # A setpoint is old as long as nobody changes it, so inputs have no greatest age.
        is_stale = reading.age > self._max_ages.get(name, math.inf)
        return f"stale, {reading.age:.0f} s old" if is_stale else None

    def _inspect(self, setting: str, node: str, types: tuple[str, ...], is_written: bool) -> None:
        found: Description | None = self._connection.describe(node)
        if found is None:
            raise InputError(f"{setting}: the server has no variable {node!r}. Check the node id.")
        if found.data_type not in types:
            raise InputError(
                f"{setting}: {node!r} holds a {found.data_type}. Use a node of {listing(types)}."
            )
        if is_written and not found.writable:
            raise InputError(
                f"{setting}: this user may not write to {node!r}. Use the setpoint's node, or "
                "grant access on the server."
            )
        self._types[node] = found.data_type
