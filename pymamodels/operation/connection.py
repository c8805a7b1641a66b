"""A blocking OPC UA client that reads and writes nodes, and connects again after a failure."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass
from threading import Event
from typing import Any, Self, TypeVar

from asyncua import ua
from asyncua.sync import ThreadLoop

from pymamodels.checks import listing
from pymamodels.errors import InputError
from pymamodels.operation.certificates import Credentials
from pymamodels.operation.failures import Offline, classify, is_busy, name_of
from pymamodels.operation.readings import Reading, Readings, is_good, value_of
from pymamodels.operation.session import Session
from pymamodels.operation.settings import Settings, secret
from pymamodels.stopping import GLANCE

RUNNING = "Running"
_logger = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_SERVER_TIME = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_CurrentTime))
_SERVER_STATE = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_State))
_STATES = {each.value: each.name for each in ua.ServerState}
_WRITABLE = 2  # The CurrentWrite bit of an access level.
_GRACE = 0.3  # The seconds that the server still gets for an answer once the run is to stop.


@dataclass(frozen=True)
class Description:
    """A node's data type, such as "Double", and whether this user may write to it."""

    data_type: str
    writable: bool
    is_array: bool


class Connection:
    """A session with the server in `settings`. Each call raises `Offline` if it fails.

    Attributes:
        sessions: How often it has connected. Nodes may have changed in between.
        state: The server's at the last read, such as "Running" or "Test".
    """

    def __init__(self, settings: Settings, stop: Event) -> None:
        self.settings, self._stop = settings, stop
        self.sessions, self.state = 0, "Unknown"
        self._password = secret(settings.password_variable)
        self._credentials = Credentials(settings.security) if settings.security else None
        self._session: Session | None = None
        self._readings = Readings()
        self._namespace_of: dict[str, str] = {}
        self._is_lost = False
        # The session stays alive in its own thread while the controller solves.
        self._thread = ThreadLoop(timeout=None)
        self._thread.daemon = True

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with suppress(Offline):
            self._await(self._disconnect(), is_hurried=kind is KeyboardInterrupt)
        self._await(_cancel_other_tasks(), is_hurried=False, grace=math.inf)
        self._thread.stop()

    def lapses(self) -> str:
        """What is wrong with the dates of the certificates."""
        return self._credentials.lapses() if self._credentials else ""

    def describe(self, node: str) -> Description | None:
        """Say what kind of variable `node` is, or return None if there is no such variable."""

        async def request(session: Session) -> Description | None:
            identity = self._node_id(session, node)
            names = ("UserAccessLevel", "ValueRank", "Value")
            access, rank, value = await session.read([(identity, name) for name in names])
            if not is_good(access):
                if is_busy(access.StatusCode.value):
                    access.StatusCode.check()
                return None
            data_type = await session.client.get_node(identity).read_data_type_as_variant_type()
            # Negative ranks other than a scalar's leave it to the value.
            is_array = (is_good(rank) and value_of(rank) >= 0) or isinstance(value_of(value), list)
            return Description(data_type.name, bool(value_of(access) & _WRITABLE), is_array)

        return self._call(request)

    def read(self, nodes: list[str]) -> dict[str, Reading]:
        """Read `nodes` in their order and then `state`, in as few requests as the server allows."""

        async def request(session: Session) -> dict[str, Reading]:
            ids = [*(self._node_id(session, node) for node in nodes), _SERVER_TIME, _SERVER_STATE]
            *values, clock, state = await session.read([(each, "Value") for each in ids])
            self.state = _STATES.get(value_of(state), "Unknown")
            pairs = zip(nodes, values, strict=True)
            return {node: self._readings.judge(node, data, value_of(clock)) for node, data in pairs}

        return self._call(request)

    def write(self, values: Mapping[str, tuple[float, str]]) -> dict[str, str]:
        """Write a (value, data type) to each node. Returns each status other than plain "Good"."""

        async def request(session: Session) -> dict[str, str]:
            variants = [
                (self._node_id(session, node), ua.Variant(value, ua.VariantType[data_type]))
                for node, (value, data_type) in values.items()
            ]
            names = [name_of(code.value) for code in await session.write(variants)]
            return {node: name for node, name in zip(values, names, strict=True) if name != "Good"}

        if self._session is None:  # What allowed the write was read in a session that has ended.
            raise Offline(f"{self.settings.endpoint}: the connection was lost", True)
        return self._call(request)

    def _call(self, request: Callable[[Session], Awaitable[_Result]]) -> _Result:
        return self._await(self._connected(request), is_hurried=False)

    def _await(
        self, work: Coroutine[Any, Any, _Result], is_hurried: bool, grace: float = _GRACE
    ) -> _Result:
        future, deadline = asyncio.run_coroutine_threadsafe(work, self._thread.loop), math.inf
        try:
            while not wait([future], GLANCE).done:
                if is_hurried or self._stop.is_set():
                    deadline = min(deadline, time.monotonic() + grace)
                if time.monotonic() > deadline:
                    raise Offline(f"{self.settings.endpoint}: the run was stopped first", True)
            return future.result()
        finally:
            future.cancel()

    async def _connected(self, request: Callable[[Session], Awaitable[_Result]]) -> _Result:
        is_login = False
        try:
            if (session := self._session) is None:
                self._session = session = Session(self.settings)
                is_login = True
                await session.open(self._credentials, self._password)
                is_login = False
                await session.survey()
                self.sessions += 1
            result = await request(session)
        except InputError:
            raise
        except Exception as error:
            await self._disconnect()
            failure = classify(error, self.settings.endpoint, is_login)
            if self.sessions and not self._is_lost:
                _logger.warning("Connection lost, and nothing is written meanwhile. %s", failure)
                self._is_lost = True
            raise failure from None
        if self._is_lost:
            _logger.warning("Connected again.")
            self._is_lost = False
        return result

    async def _disconnect(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    def _node_id(self, session: Session, node: str) -> Any:
        """A namespace is followed by its URI, since its number may change when a server starts."""
        space, _, identifier = node.partition(";")
        uris, text = session.namespaces, node
        if space.startswith("nsu="):
            if (uri := space.removeprefix("nsu=")) not in uris:
                # A server that is starting again may not have loaded it yet.
                kind = LookupError if node in self._namespace_of else InputError
                raise kind(f"the server has no namespace {uri!r}, only {listing(uris)}")
            self._namespace_of[node] = uri
        elif space.startswith("ns=") and (index := int(space.removeprefix("ns="))) < len(uris):
            self._namespace_of.setdefault(node, uris[index])
        if (known := self._namespace_of.get(node)) in uris:
            text = f"ns={uris.index(str(known))};{identifier}"
        try:
            return ua.NodeId.from_string(text)
        except ua.UaError as error:
            raise InputError(f"{node!r} is not a node id ({error}).") from None


async def _cancel_other_tasks() -> None:
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    if others:
        await asyncio.wait(others, timeout=GLANCE)
