"""A blocking OPC UA client that reads and writes nodes, and connects again after a failure."""

import logging
import math
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from asyncua import Client, ua
from asyncua.sync import ThreadLoop

from pymamodels.checks import listing
from pymamodels.errors import InputError, PymamodelsError
from pymamodels.operation.certificates import Credentials
from pymamodels.operation.settings import Settings, secret

_logger = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_SERVER_TIME = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_CurrentTime))
_SESSION_MILLISECONDS = 60_000  # A server frees the session of a killed client after this.
_REQUEST_LOGGER = "asyncua.client.ua_client.UASocketProtocol"
_WRITABLE = 2  # The CurrentWrite bit of an access level.


class Offline(PymamodelsError, ConnectionError):
    """The server cannot be reached, or does not accept the connection."""

    def __init__(self, reason: str, is_unreachable: bool = False) -> None:
        super().__init__(reason)
        self.is_unreachable = is_unreachable

    @property
    def advice(self) -> str:
        if self.is_unreachable:
            return "Check that the server runs, the endpoint, and server_certificate if it has one."
        return "Check the login, the settings under [security], and that the server trusts ours."


@dataclass(frozen=True)
class Reading:
    """A node's value, NaN unless it is a number of good quality, and its age in seconds."""

    value: float
    age: float
    quality: str


@dataclass(frozen=True)
class Description:
    """A node's data type, such as "Double", and whether this user may write to it."""

    data_type: str
    writable: bool


class Connection:
    """A session with the server in `settings`. Each call raises `Offline` if it fails."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._password = secret(settings.password_variable)
        self._credentials = Credentials(settings.security) if settings.security else None
        self._client: Any = None
        self._namespaces: list[str] = []
        self._resolved: set[str] = set()
        self._is_lost = False
        # The session stays alive in its own thread while the controller solves.
        self._thread = ThreadLoop(timeout=None)
        self._thread.daemon = True

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.post(self._disconnect())
        self._thread.stop()

    def describe(self, node: str) -> Description | None:
        """Say what kind of variable `node` is, or return None if there is no such variable."""

        async def request() -> Description | None:
            variable = self._client.get_node(self._node_id(node))
            [access] = await variable.read_attributes([ua.AttributeIds.UserAccessLevel])
            if not access.StatusCode.is_good():
                return None
            data_type = await variable.read_data_type_as_variant_type()
            return Description(data_type.name, bool(access.Value.Value & _WRITABLE))

        return self._call(request)

    def read(self, nodes: list[str]) -> dict[str, Reading]:
        """Read `nodes` in one request. Ages are by the server's clock, which ours may not match."""

        async def request() -> dict[str, Reading]:
            ids = [_SERVER_TIME, *map(self._node_id, nodes)]
            clock, *values = await self._client.uaclient.read_attributes(ids, ua.AttributeIds.Value)
            now = clock.Value.Value
            return {node: _reading(data, now) for node, data in zip(nodes, values, strict=True)}

        return self._call(request)

    def write(self, values: Mapping[str, tuple[float, str]]) -> dict[str, str]:
        """Write a (value, data type) to each node in one request. Returns the refusals by node."""

        async def request() -> dict[str, str]:
            # Many servers refuse a write that carries timestamps.
            data = [
                ua.DataValue(ua.Variant(value, ua.VariantType[data_type]), SourceTimestamp=None)
                for value, data_type in values.values()
            ]
            ids = [self._node_id(node) for node in values]
            codes = await self._client.uaclient.write_attributes(ids, data, ua.AttributeIds.Value)
            results = zip(values, codes, strict=True)
            return {node: code.name for node, code in results if not code.is_good()}

        return self._call(request)

    def _call(self, request: Callable[[], Awaitable[_Result]]) -> _Result:
        result: _Result = self._thread.post(self._connected(request))
        return result

    async def _connected(self, request: Callable[[], Awaitable[_Result]]) -> _Result:
        try:
            if self._client is None:
                await self._connect()
            result = await request()
        except InputError:
            raise
        except Exception as error:  # Sockets, the protocol and cryptography each raise their own.
            await self._disconnect()
            reason = f"{self.settings.endpoint}: {str(error) or 'no answer in time'}"
            if self._namespaces and not self._is_lost:
                _logger.warning("Connection lost, and nothing is written meanwhile. %s", reason)
            self._is_lost = True
            raise Offline(reason, isinstance(error, OSError)) from None
        if self._is_lost:
            _logger.warning("Connected again.")
            self._is_lost = False
        return result

    async def _connect(self) -> None:
        settings = self.settings
        # The library's own watchdog gives up after one interval without an answer.
        client = Client(settings.endpoint, settings.timeout, watchdog_intervall=settings.timeout)
        client.name = client.description = "pymamodels"
        client.session_timeout = _SESSION_MILLISECONDS
        if self._credentials:
            mode = ua.MessageSecurityMode[self._credentials.security.mode]
            await self._credentials.apply(client, mode)
        if settings.user and self._password:
            client.set_user(settings.user)
            client.set_password(self._password)
            _forbid_plain_password(client)
            logging.getLogger(_REQUEST_LOGGER).addFilter(_shows_no_login)
        await client.connect()
        self._client = client
        self._namespaces = await client.get_namespace_array()

    async def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with suppress(Exception):  # The session may be gone already.
                await client.disconnect()

    def _node_id(self, node: str) -> Any:
        if node.startswith("nsu="):
            uri, _, identifier = node.removeprefix("nsu=").partition(";")
            if uri not in self._namespaces:
                # A server that is starting again may not have loaded it yet.
                kind = LookupError if node in self._resolved else InputError
                raise kind(f"the server has no namespace {uri!r}, only {listing(self._namespaces)}")
            self._resolved.add(node)
            node = f"ns={self._namespaces.index(uri)};{identifier}"
        try:
            return ua.NodeId.from_string(node)
        except ua.UaError as error:
            raise InputError(f"{node!r} is not a node id ({error}).") from None


def _shows_no_login(record: logging.LogRecord) -> bool:
    """At the debug level the library prints each request, also the one with the password."""
    arguments = record.args if isinstance(record.args, tuple) else ()
    return not any(isinstance(each, ua.ActivateSessionRequest) for each in arguments)


def _forbid_plain_password(client: Any) -> None:
    """The library would only warn if a server asked for the password in the clear."""
    choose_policy = client.server_policy

    def checked_policy(token_type: Any) -> Any:
        policy = choose_policy(token_type)
        is_plain = (policy.SecurityPolicyUri or "#None").endswith("#None")
        if is_plain and client.security_policy.Mode != ua.MessageSecurityMode.SignAndEncrypt:
            raise RuntimeError('the password would travel in clear; set mode = "SignAndEncrypt"')
        return policy

    client.server_policy = checked_policy


def _reading(data: Any, now: Any) -> Reading:
    value = None if data.Value is None else data.Value.Value
    stamp = data.SourceTimestamp or data.ServerTimestamp
    age = (now - stamp).total_seconds() if now and stamp else 0.0
    if data.StatusCode is not None and not data.StatusCode.is_good():
        return Reading(math.nan, age, data.StatusCode.name)
    if not isinstance(value, int | float) or not math.isfinite(value):
        return Reading(math.nan, age, "not a number")
    return Reading(float(value), age, "Good")
