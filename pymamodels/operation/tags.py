"""A process's signals as nodes on a server: check them, read them and write them."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pymamodels.checks import Array, check_names, listing
from pymamodels.errors import InputError
from pymamodels.modeling.process import Process
from pymamodels.operation.connection import RUNNING, Connection, Description
from pymamodels.operation.failures import Offline
from pymamodels.operation.readings import Reading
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
        state: The server's. Only in "Running" does a write reach the plant as usual.
        manual: The inputs whose mode is not automatic, or cannot be read.
        heartbeat: Its reading, if there is one.
    """

    values: dict[str, float]
    inputs: Array
    problems: dict[str, str]
    is_permitted: bool
    counter: float
    state: str
    manual: tuple[str, ...] = ()
    heartbeat: Reading | None = None


@dataclass(frozen=True)
class Receipt:
    """A server's answer to a move.

    Attributes:
        held: What each input that it accepted holds afterwards. NaN if it cannot say.
        refusals: The status of each input that it refused.
        remarks: Sentences on those that it accepted with a reservation.
    """

    held: dict[str, float]
    refusals: dict[str, str]
    remarks: list[str]


def check_tags(settings: Settings, process: Process) -> None:
    """Refuse a connection file that does not fit the process."""
    measured = (*process.output_names, *process.disturbance_names)
    check_names("tags", settings.tags, (*process.input_names, *measured))
    check_names("limits", settings.limits, process.input_names)
    check_names("modes", settings.modes, process.input_names)
    if isinstance(settings.timing.max_age, dict):
        check_names("timing.max_age", settings.timing.max_age, measured)
    if absent := [name for name in (*process.input_names, *measured) if name not in settings.tags]:
        raise InputError(f"tags: there is none for {listing(absent)}. Add each under [tags].")
    nodes = [*settings.tags.values(), *settings.handshake.values(), *settings.modes.values()]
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
        self._written: dict[str, tuple[str, tuple[str, ...]]] = {}
        self._checked_in: dict[str, int] = {}
        given, usual = self._settings.timing.max_age, max(2 * period, _LEAST_MAX_AGE)
        self._max_ages = {
            name: given.get(name, usual) if isinstance(given, dict) else given or usual
            for name in (*process.output_names, *process.disturbance_names)
        }

    def inspect(self, write: bool) -> None:
        """Check each node's type and access on the server, before anything is written."""
        settings = self._settings
        nodes = {f"tags.{name}": node for name, node in settings.tags.items()}
        nodes |= {f"handshake.{name}": node for name, node in settings.handshake.items()}
        nodes |= {f"modes.{name}": node for name, node in settings.modes.items()}
        kinds: dict[str, tuple[str, ...]] = {f"tags.{name}": _REAL for name in self._input_names}
        kinds["handshake.heartbeat"] = (*_REAL, *_COUNTING, "Boolean")
        if write:
            self._written = {name: (nodes[name], kinds[name]) for name in nodes if name in kinds}
        try:
            for setting, node in nodes.items():
                self._inspect(setting, node)
        except InputError:
            self._connection.read([])
            # A server that is still starting may not have all its nodes yet.
            if (state := self._connection.state) not in (RUNNING, "Test", "Unknown"):
                reason = f"{settings.endpoint}: its state is {state}"
                raise Offline(reason, is_busy=True) from None
            raise

    def single_precision(self) -> list[bool]:
        """Whether each input's node rounds what is written to it."""
        return [self._types[self._settings.tags[name]] == "Float" for name in self._input_names]

    def read(self) -> Snapshot:
        tags, handshake = self._settings.tags, self._settings.handshake
        modes = self._settings.modes
        readings = self._connection.read(
            [*tags.values(), *handshake.values(), *set(modes.values())]
        )
        self._inspect_again()
        found = {name: self._problem(name, readings[node]) for name, node in tags.items()}
        values = {name: math.nan if found[name] else readings[tags[name]].value for name in tags}
        signals = {name: readings[node].value for name, node in handshake.items()}
        return Snapshot(
            values,
            np.array([values[name] for name in self._input_names]),
            {name: problem for name, problem in found.items() if problem},
            is_permitted=abs(signals.get("permit", 1.0)) > 0,  # False for NaN, too.
            counter=signals.get("sample", math.nan),
            state=self._connection.state,
            manual=tuple(
                n for n, node in modes.items() if not self._is_automatic(n, readings[node])
            ),
            heartbeat=readings.get(handshake.get("heartbeat", "")),
        )

    def read_counter(self) -> float:
        node = self._settings.handshake["sample"]
        return self._connection.read([node])[node].value

    def write(self, inputs: Array, manual: Collection[str] = ()) -> Receipt:
        """Write the inputs that are not in manual, in one request if the server takes that many."""
        nodes = self._settings.tags
        values = dict(zip(self._input_names, inputs.tolist(), strict=True))
        values = {name: value for name, value in values.items() if name not in manual}
        answers = self._write({nodes[name]: x for name, x in values.items()})
        codes = {name: answers[nodes[name]] for name in values if nodes[name] in answers}
        refusals = {name: code for name, code in codes.items() if not code.startswith("Good")}
        held = {name: x for name, x in values.items() if name not in refusals}
        remarks = {
            n: f"The server answered {code} for {n}." for n, code in codes.items() if n in held
        }
        if clamped := [name for name, code in codes.items() if code == "GoodClamped"]:
            readings = self._connection.read([nodes[name] for name in clamped])
            for name in clamped:
                held[name] = readings[nodes[name]].value
                remarks[name] = (
                    f"The server clamped {name} from {values[name]:g} to {held[name]:g}."
                )
        return Receipt(held, refusals, list(remarks.values()))

    def beat(self, count: int) -> dict[str, str]:
        """Write the heartbeat, if there is one. Returns the server's refusal."""
        if (node := self._settings.handshake.get("heartbeat")) is None:
            return {}
        code = self._write({node: self.beat_value(count)}).get(node, "Good")
        return {} if code.startswith("Good") else {"heartbeat": code}

    def beat_value(self, count: int) -> float:
        """What the heartbeat's node holds for `count`."""
        value, node = count % HEARTBEAT_CYCLE, self._settings.handshake.get("heartbeat", "")
        converted = {"Boolean": bool(value % 2), **dict.fromkeys(_REAL, float(value))}
        return converted.get(self._types.get(node, ""), value)

    def _write(self, values: dict[str, float]) -> dict[str, str]:
        return self._connection.write({node: (x, self._types[node]) for node, x in values.items()})

    def _is_automatic(self, name: str, mode: Reading) -> bool:
        wanted = self._settings.automatic.get(name)
        return abs(mode.value) > 0 if wanted is None else wanted in (mode.value, mode.text)

    def _problem(self, name: str, reading: Reading) -> str | None:
        if math.isnan(reading.value):
            return reading.quality
        # A setpoint is old as long as nobody changes it, so inputs have no greatest age.
        is_stale = reading.age > self._max_ages.get(name, math.inf)
        return f"stale, {reading.age:.0f} s old" if is_stale else None

    def _inspect(self, setting: str, node: str) -> None:
        if (found := self._connection.describe(node)) is None:
            raise InputError(f"{setting}: the server has no variable {node!r}. Check the node id.")
        self._adopt(setting, node, found)
        if setting in self._written and not found.writable:
            raise InputError(
                f"{setting}: this user may not write to {node!r}. Use the setpoint's node, or "
                "grant access on the server."
            )

    def _inspect_again(self) -> None:
        """A server may come back with another configuration, or before it has all its nodes.

        Nodes that are only read need no check: what is not a number is missing.
        """
        for setting, (node, _) in self._written.items():
            is_checked = self._checked_in[node] == self._connection.sessions
            if not is_checked and (found := self._connection.describe(node)):
                self._adopt(setting, node, found)

    def _adopt(self, setting: str, node: str, found: Description) -> None:
        types = self._written[setting][1] if setting in self._written else _NUMBERS
        if isinstance(self._settings.automatic.get(setting.removeprefix("modes.")), str):
            types = (*types, "String") if setting.startswith("modes.") else types
        if found.is_array:
            raise InputError(f"{setting}: {node!r} holds an array. Use a node with one value.")
        if found.data_type not in types:
            raise InputError(
                f"{setting}: {node!r} holds a {found.data_type}. Use a node of {listing(types)}."
            )
        self._types[node], self._checked_in[node] = found.data_type, self._connection.sessions
