"""The TOML file that says where a plant is, how to log in, and which tag holds which signal."""

import json
import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pymamodels.checks import check_mapping, check_names, number, positive
from pymamodels.errors import InputError
from pymamodels.storage.files import FilePath
from pymamodels.storage.text import MEGABYTE, decode, read_bytes, unicode_encoding

VERSION = 1
POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
MODES = ("SignAndEncrypt", "Sign")
_SECTIONS = (
    "version",
    "server",
    "security",
    "timing",
    "tags",
    "handshake",
    "limits",
    "modes",
    "automatic",
)
_SERVER_KEYS = ("endpoint", "timeout", "user", "password_variable")
_NODE = re.compile(r"(ns=\d+;|nsu=[^;]+;)?(i=\d+|[sgb]=.+)")


@dataclass(frozen=True, kw_only=True)
class Security:
    """The certificates of a secure connection. Only `server_certificate` is trusted."""

    certificate: Path
    private_key: Path
    server_certificate: Path
    policy: str = POLICIES[0]
    mode: str = MODES[0]
    key_password_variable: str | None = None


@dataclass(frozen=True, kw_only=True)
class Timing:
    """How the controller keeps time.

    Attributes:
        period: The seconds in a sample. By default, the model's sample time.
        deadline: The seconds that a step's solves may take. By default, half a sample.
        max_age: The age in seconds from which a reading is stale, as one number or by name.
            By default, two samples, and at least 5 seconds.
    """

    period: float | None = None
    deadline: float | None = None
    max_age: float | dict[str, float] | None = None


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Bounds and a move limit for writes to one input, on top of the controller's own.

    Attributes:
        start_move: The move limit after taking the input over, until it has reached the advice.
            By default the move limit, or without one a twentieth of the input's range.
    """

    lower: float = -math.inf
    upper: float = math.inf
    move: float = math.inf
    start_move: float | None = None

    @property
    def is_bounded(self) -> bool:
        return (self.lower, self.upper) != (-math.inf, math.inf)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A plant's connection. It holds the names of environment variables, never a password.

    Attributes:
        tags: The node of each input, output and measured disturbance.
        handshake: The nodes "heartbeat", "permit" and "sample", each of them optional.
        modes: For some inputs, the node that says whether the controller may set it.
        automatic: The value of such a node that says so. By default it is any but 0 and false.
    """

    endpoint: str
    tags: Mapping[str, str]
    handshake: Mapping[str, str] = field(default_factory=dict)
    modes: Mapping[str, str] = field(default_factory=dict)
    automatic: Mapping[str, float | str] = field(default_factory=dict)
    timeout: float = 4.0
    user: str | None = None
    password_variable: str | None = None
    security: Security | None = None
    timing: Timing = Timing()
    limits: Mapping[str, Limits] = field(default_factory=dict)


def read_settings(path: FilePath) -> Settings:
    """Read and check a connection file. Paths in it are relative to its folder."""
    path = Path(path)
    data = read_bytes(path, MEGABYTE)
    try:
        document = tomllib.loads(decode(data).replace("\xa0", " "))
        # A wrong guess at the code page could name another node, so only comments may need one.
        if unicode_encoding(data) is None and not str(document).isascii():
            raise InputError("it has special characters and is not UTF-8. Save it as UTF-8.")
        return _settings(document, path.parent)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. Put text in straight quotes, and a Windows "
            "path in single ones."
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def secret(variable: str | None) -> str | None:
    """Return the password in the environment variable of that name."""
    if variable is None:
        return None
    if not os.environ.get(variable):
        # The name stays out of the message, in case the password was typed in its place.
        raise InputError(
            "the environment variable that should hold the password is not set. "
            "Check its name, and export it before you start."
        )
    return os.environ[variable]


def settings_text(sections: Mapping[str, Mapping[str, str | float]]) -> str:
    """Write sections of text and numbers as a connection file."""
    lines = [f"version = {VERSION}"]
    for section, entries in sections.items():
        lines += ["", f"[{section}]"]
        for key, value in entries.items():
            label = key if re.fullmatch(r"\w+(\.\w+)*", key, re.ASCII) else _literal(key)
            lines.append(f"{label} = {_literal(value)}")
    return "\n".join(lines) + "\n"


def _literal(value: str | float) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def _settings(document: dict[str, Any], folder: Path) -> Settings:
    version = document.get("version", VERSION)
    if str(version) != str(VERSION):
        raise InputError(
            f"version: got {version!r}, and this pymamodels reads version = {VERSION}. "
            "A newer file needs a newer pymamodels."
        )
    check_names("sections", document, _SECTIONS)
    server = _section("server", document.get("server"), _SERVER_KEYS, required=["endpoint"])
    timeout = positive("server.timeout", server.pop("timeout", Settings.timeout))
    server = _texts("server", server)
    _check_endpoint(server["endpoint"])
    if ("user" in server) != ("password_variable" in server):
        raise InputError("server: user and password_variable go together. Give both or neither.")
    if "user" in server and "security" not in document:
        raise InputError("server.user: a password needs a secure connection. Add [security].")
    handshake = _section("handshake", document.get("handshake"), ["heartbeat", "permit", "sample"])
    limits = _flatten(_table("limits", document.get("limits", {})))
    modes = _nodes("modes", _flatten(_table("modes", document.get("modes", {}))))
    automatic = check_mapping(
        "automatic", _flatten(_table("automatic", document.get("automatic", {}))), modes
    )
    return Settings(
        **server,
        modes=modes,
        automatic={
            n: v if isinstance(v, str) else number(f"automatic.{n}", v * 1)
            for n, v in automatic.items()
        },
        timeout=timeout,
        tags=_nodes("tags", _flatten(_table("tags", document.get("tags", {})))),
        handshake=_nodes("handshake", handshake),
        security=_security(document["security"], folder) if "security" in document else None,
        timing=_timing(document.get("timing")),
        limits=_limits(limits),
    )


def _table(section: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InputError(f"{section}: this must be a table. Start it with a line [{section}].")
    return given


def _section(
    section: str, given: Any, known: Iterable[str], required: Iterable[str] = ()
) -> dict[str, Any]:
    table = _table(section, {} if given is None else given)
    if "password" in table or "key_password" in table:
        raise InputError(
            f"{section}: a password must not stand in this file. Put it in an environment "
            "variable, and name that with password_variable or key_password_variable."
        )
    check_mapping(section, table, known)
    for key in required:
        if key not in table:
            raise InputError(f"{section}.{key} is missing. Add it under [{section}].")
    return table


def _texts(section: str, table: dict[str, Any]) -> dict[str, Any]:
    for key, value in table.items():
        if not isinstance(value, str) or not value.strip():
            raise InputError(f"{section}.{key}: this must be text in quotes, and not empty.")
    return {key: value.strip() for key, value in table.items()}


def _flatten(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Undo TOML's nesting of a name with dots, such as fs.reactor.heat_duty."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = prefix + key
        flat |= _flatten(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def _nodes(section: str, table: dict[str, Any]) -> dict[str, str]:
    nodes = _texts(section, table)
    for name, node in nodes.items():
        if not _NODE.fullmatch(node):
            raise InputError(
                f"{section}.{name}: {node!r} is not a node id. Write it like 'ns=2;s=Reactor.Flow'."
            )
    return nodes


def _check_endpoint(endpoint: str) -> None:
    if "@" in endpoint:
        raise InputError(
            "server.endpoint: the address must not carry a login. Use user and password_variable."
        )
    try:
        parts = urlsplit(endpoint)
        valid = parts.scheme == "opc.tcp" and parts.hostname and parts.port
    except ValueError:
        valid = False
    if not valid:
        raise InputError(f"server.endpoint: got {endpoint!r}. Write it like 'opc.tcp://host:4840'.")


def _security(given: Any, folder: Path) -> Security:
    files = ("certificate", "private_key", "server_certificate")
    table = _texts("security", _section("security", given, _keys(Security), required=files))
    security = Security(**table | {key: folder / table[key] for key in files})
    check_names("security.policy", [security.policy], POLICIES)
    check_names("security.mode", [security.mode], MODES)
    return security


def _timing(given: Any) -> Timing:
    table = _section("timing", given, _keys(Timing))
    checked: dict[str, Any] = {}
    for key, value in table.items():
        if key == "max_age" and isinstance(value, dict):
            ages = _flatten(value).items()
            checked[key] = {name: _seconds(f"timing.max_age.{name}", age) for name, age in ages}
        else:
            checked[key] = (positive if key == "period" else _seconds)(f"timing.{key}", value)
    return Timing(**checked)


def _seconds(setting: str, given: Any) -> float:
    return math.inf if given == math.inf else positive(setting, given)


def _limits(flat: dict[str, Any]) -> dict[str, Limits]:
    tables: dict[str, dict[str, float]] = {}
    for dotted, value in flat.items():
        name, _, key = dotted.rpartition(".")
        check_names(f"limits.{name or 'INPUT'}", [key], _keys(Limits))
        if isinstance(value, bool):
            raise InputError(f"limits.{dotted}: {value} is not a number. Pass a number.")
        tables.setdefault(name, {})[key] = number(f"limits.{dotted}", value)
    limits = {name: Limits(**table) for name, table in tables.items()}
    for name, each in limits.items():
        moves = [each.move, each.move if each.start_move is None else each.start_move]
        if not (each.lower < each.upper and all(move > 0 for move in moves)):
            raise InputError(f"limits.{name}: lower must be below upper, and each move above 0.")
    return limits


def _keys(section: type) -> list[str]:
    return [each.name for each in fields(section)]
