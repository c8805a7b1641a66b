"""The OPC UA side of the simulated plant: its nodes, and who may connect."""

import hmac
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.permission_rules import User, UserRole

from pymamodels.errors import InputError
from pymamodels.operation.certificates import as_der, load_certificate, make_pair
from pymamodels.operation.settings import MODES, POLICIES, secret

NAMESPACE = "urn:pymamodels:plant"
_logger = logging.getLogger(__name__)
_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_HIGHEST_PORT = 65535


@dataclass(frozen=True)
class Access:
    """Where the server listens, and whom it lets in."""

    host: str
    port: int
    secure: bool
    user: str | None
    password_variable: str | None

    def __post_init__(self) -> None:
        if not self.host.strip() or self.port > _HIGHEST_PORT:
            raise InputError(f"host, port: pass an address, and a port up to {_HIGHEST_PORT}.")
        if (self.user is None) != (self.password_variable is None):
            raise InputError("user: it goes with password_variable. Give both or neither.")
        if self.user is not None and not self.secure:
            raise InputError("user: a password needs a secure connection. Add --secure.")
        secret(self.password_variable)

    def endpoint(self, port: int) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"opc.tcp://{host}:{port}"


class _Doorkeeper:
    """Lets in the one client certificate and the one login, if any, and never an administrator."""

    def __init__(self, access: Access) -> None:
        self.certificate: bytes | None = None
        self._user, self._password = access.user, secret(access.password_variable)

    def get_user(
        self,
        iserver: Any,
        username: str | None = None,
        password: str | None = None,
        certificate: bytes | None = None,
    ) -> Any:
        if self.certificate is not None and certificate != self.certificate:
            return None
        if self._password is not None:
            is_right = hmac.compare_digest((password or "").encode(), self._password.encode())
            if username != self._user or not is_right:
                return None
        return User(role=UserRole.User)


class PlantNodes:
    """The folders `signals` and `handshake` under the server's objects."""

    def __init__(self, access: Access, folder: Path) -> None:
        self.access, self.folder = access, folder
        self._doorkeeper = _Doorkeeper(access)
        self._server = Server(user_manager=self._doorkeeper)
        self._setpoints: dict[str, Any] = {}
        self._readings: dict[str, Any] = {}
        self._handshake: dict[str, Any] = {}

    async def build(
        self,
        setpoints: Mapping[str, float],
        handshake: Mapping[str, Any],
        readings: Mapping[str, float],
        sample: int,
    ) -> None:
        server = self._server
        await server.init()
        server.set_endpoint(self.access.endpoint(self.access.port))
        server.set_server_name("pymamodels simulated plant")
        await server.set_application_uri("urn:pymamodels:server")
        await self._set_security()
        space = await server.register_namespace(NAMESPACE)
        signals, signs = [
            await server.nodes.objects.add_folder(
                ua.NodeId(name, space), ua.QualifiedName(name, space)
            )
            for name in ("signals", "handshake")
        ]
        self._setpoints = await _add_variables(signals, setpoints, writable=True)
        self._readings = await _add_variables(signals, readings, writable=False)
        self._handshake = await _add_variables(signs, handshake, writable=True)
        self._handshake |= await _add_variables(signs, {"sample": sample}, writable=False)
        await self.publish(readings, sample)

    @asynccontextmanager
    async def listening(self, on_write: Callable[[], None]) -> AsyncIterator[None]:
        """Accept clients, and call `on_write` after each of their writes."""
        server = self._server
        server.subscribe_server_callback(
            CallbackType.PostWrite, lambda event, _: on_write() if event.is_external else None
        )
        try:
            await server.start()
        except OSError as error:
            raise InputError(
                f"cannot listen on {self.access.endpoint(self.access.port)} ({error.strerror}). "
                "Check the host, or choose another port."
            ) from error
        try:
            yield
        finally:
            await server.stop()

    async def publish(self, readings: Mapping[str, float], sample: int) -> None:
        """The counter goes last, so a client that sees it change finds the new readings."""
        changes = [(self._readings[name], float(value)) for name, value in readings.items()]
        for node, value in [*changes, (self._handshake["sample"], sample)]:
            data = ua.DataValue(_variant(value), SourceTimestamp=datetime.now(UTC))
            await self._server.write_attribute_value(node.nodeid, data)

    def written_values(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The setpoints and the handshake, as clients have left them."""

        def value(node: Any) -> Any:
            variant = self._server.read_attribute_value(node.nodeid).Value
            return None if variant is None else variant.Value

        return {name: value(node) for name, node in self._setpoints.items()}, {
            "heartbeat": int(value(self._handshake["heartbeat"]) or 0),
            "permit": bool(value(self._handshake["permit"])),
        }

    def connection_sections(self) -> dict[str, dict[str, Any]]:
        """What a connection file for this server says, except for its timing."""
        access = self.access
        sections = {"server": {"endpoint": access.endpoint(self._server.bserver.port)}}
        if access.user and access.password_variable:
            sections["server"] |= {
                "user": access.user,
                "password_variable": access.password_variable,
            }
        if access.secure:
            sections["security"] = {
                "certificate": "certificates/client.der",
                "private_key": "certificates/client.pem",
                "server_certificate": "certificates/server.der",
                "policy": POLICIES[0],
                "mode": MODES[0],
            }
        groups = {"tags": self._setpoints | self._readings, "handshake": self._handshake}
        return sections | {
            section: {name: f"nsu={NAMESPACE};s={n.nodeid.Identifier}" for name, n in nodes.items()}
            for section, nodes in groups.items()
        }

    async def _set_security(self) -> None:
        server, access = self._server, self.access
        token = ua.UserNameIdentityToken if access.user else ua.AnonymousIdentityToken
        server.set_identity_tokens([token])
        if not access.secure:
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            if access.host not in _LOOPBACK:
                _logger.warning("Anyone who reaches %s can write to it. Add --secure.", access.host)
            return
        certificate, key = await make_pair(self.folder / "certificates", "server")
        client, _ = await make_pair(self.folder / "certificates", "client")
        self._doorkeeper.certificate = as_der(load_certificate(client))
        await server.load_certificate(certificate)
        await server.load_private_key(key)
        names = [f"{policy}_{mode}" for policy in POLICIES for mode in MODES]
        server.set_security_policy([ua.SecurityPolicyType[name] for name in names])


async def _add_variables(parent: Any, values: Mapping[str, Any], writable: bool) -> dict[str, Any]:
    prefix, space = parent.nodeid.Identifier, parent.nodeid.NamespaceIndex
    nodes = {}
    for name, value in values.items():
        identity = ua.NodeId(f"{prefix}/{name}", space), ua.QualifiedName(name, space)
        nodes[name] = await parent.add_variable(*identity, _variant(value))
        await nodes[name].set_writable(writable)
    return nodes


def _variant(value: float) -> Any:
    data_type = {bool: "Boolean", int: "Int32"}.get(type(value), "Double")
    return ua.Variant(value, ua.VariantType[data_type])
