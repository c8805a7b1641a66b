"""One OPC UA session: the login, and reads and writes of the size that the server takes."""

import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from asyncua import Client, ua

from pymamodels.operation.certificates import Credentials
from pymamodels.operation.failures import status_of
from pymamodels.operation.readings import value_of
from pymamodels.operation.settings import Settings

_SESSION_SECONDS = 60  # A server frees the session of a killed client after this.
_REQUEST_LOGGER = "asyncua.client.ua_client.UASocketProtocol"
_TOO_MUCH = ("BadTooManyOperations", "BadRequestTooLarge", "BadResponseTooLarge")
_LIMITS = {
    "read": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
}


class Session:
    """Lives on the connection's event loop, from `open` to the first failure.

    Attributes:
        namespaces: The server's, whose order may differ from one session to the next.
    """

    def __init__(self, settings: Settings) -> None:
        # The library's own watchdog gives up after one interval without an answer.
        client = Client(settings.endpoint, settings.timeout, watchdog_intervall=settings.timeout)
        client.name = client.description = "pymamodels"
        # That watchdog's reads also keep the session alive.
        client.session_timeout = round(1000 * max(_SESSION_SECONDS, 3 * settings.timeout))
        self.client, self._user = client, settings.user
        self.namespaces: list[str] = []
        self._most_nodes = dict.fromkeys(_LIMITS, 0)  # OPC UA's way to say that there is no limit.

    async def open(self, credentials: Credentials | None, password: str | None) -> None:
        client = self.client
        if credentials:
            await credentials.apply(client, ua.MessageSecurityMode[credentials.security.mode])
        if self._user and password:
            client.set_user(self._user)
            client.set_password(password)
            _forbid_plain_password(client)
            logging.getLogger(_REQUEST_LOGGER).addFilter(_shows_no_login)
        await client.connect()

    async def survey(self) -> None:
        """Ask for the server's limits, each alone as they are not known yet, and namespaces."""
        for service, node in _LIMITS.items():
            [limit] = await self.read([(ua.NodeId(ua.Int32(node)), "Value")])
            self._most_nodes[service] = value_of(limit) or 0
        self.namespaces = await self.client.get_namespace_array()

    async def close(self) -> None:
        with suppress(Exception):  # The session may be gone already.
            await self.client.disconnect()

    async def read(self, attributes: Sequence[tuple[Any, str]]) -> list[Any]:
        """The data of each pair of a node and an attribute's name, with both timestamps."""

        async def send(items: list[Any]) -> Any:
            both = ua.TimestampsToReturn.Both
            request = ua.ReadParameters(TimestampsToReturn=both, NodesToRead=items)
            return await self.client.uaclient.read(request)

        items = [ua.ReadValueId(node, ua.AttributeIds[name]) for node, name in attributes]
        return await self._in_parts("read", send, items)

    async def write(self, values: Sequence[tuple[Any, Any]]) -> list[Any]:
        """The status of writing each pair of a node and a variant."""

        async def send(items: list[Any]) -> Any:
            return await self.client.uaclient.write(ua.WriteParameters(items))

        # A server may refuse a write that carries a status or a timestamp.
        bare = [(node, ua.DataValue(variant, StatusCode=None)) for node, variant in values]
        items = [ua.WriteValue(node, ua.AttributeIds.Value, Value=data) for node, data in bare]
        return await self._in_parts("write", send, items)

    async def _in_parts(
        self, service: str, send: Callable[[list[Any]], Awaitable[Any]], items: list[Any]
    ) -> list[Any]:
        results: list[Any] = []
        while part := items[len(results) :][: self._most_nodes[service] or None]:
            try:
                answers = await send(part)
            except ua.UaStatusCodeError as error:
                # A server need not publish its limits, and to write a value twice does no harm.
                if status_of(error) not in _TOO_MUCH or len(part) == 1:
                    raise
                self._most_nodes[service] = len(part) // 2
            else:
                results += [answer for _, answer in zip(part, answers, strict=True)]
        return results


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
