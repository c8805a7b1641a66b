"""Why a server gave no answer, and whether it is worth asking again."""

from asyncua import ua

from pymamodels.errors import PymamodelsError

# The status codes of OPC UA Part 4 and Part 6 by which a server asks for patience.
_BUSY = {
    "BadInvalidState",
    "BadMaxConnectionsReached",
    "BadNoCommunication",
    "BadOutOfMemory",
    "BadOutOfService",
    "BadRequestTimeout",
    "BadResourceUnavailable",
    "BadServerHalted",
    "BadServerNotConnected",
    "BadServerTooBusy",
    "BadShutdown",
    "BadTcpNotEnoughResources",
    "BadTcpServerTooBusy",
    "BadTimeout",
    "BadTooManySessions",
    "BadWaitingForInitialData",
}
_INTERRUPTED = {
    "BadCommunicationError",
    "BadConnectionClosed",
    "BadSecureChannelClosed",
    "BadSecureChannelIdInvalid",
    "BadSessionClosed",
    "BadSessionIdInvalid",
}
_REFUSED_LOGIN = {
    "BadIdentityTokenInvalid",
    "BadIdentityTokenRejected",
    "BadUserAccessDenied",
    "BadUserSignatureInvalid",
}
_CHECK_LOGIN = "Check the login, the settings under [security], and that the server trusts ours."


class Offline(PymamodelsError, ConnectionError):
    """The server cannot be reached, is busy, or does not accept the connection."""

    def __init__(self, reason: str, is_unreachable: bool = False, is_busy: bool = False) -> None:
        super().__init__(reason)
        self.is_unreachable, self.is_busy = is_unreachable, is_busy

    @property
    def advice(self) -> str:
        if self.is_unreachable:
            return "Check that the server runs, the endpoint, and server_certificate if it has one."
        return _CHECK_LOGIN


class LoginRefused(PymamodelsError, ConnectionError):
    """This ends a run, because further tries would lock the account."""


def classify(error: Exception, endpoint: str, is_login: bool) -> Offline | LoginRefused:
    """Sockets, the protocol and cryptography each raise errors of their own."""
    reason, code = f"{endpoint}: {str(error) or 'no answer in time'}", status_of(error)
    if is_login and code in _REFUSED_LOGIN:
        return LoginRefused(f"cannot connect to {reason}. {_CHECK_LOGIN}")
    return Offline(reason, isinstance(error, OSError) or code in _INTERRUPTED, code in _BUSY)


def status_of(error: Exception) -> str | None:
    return name_of(error.code) if isinstance(error, ua.UaStatusCodeError) else None


def name_of(code: int) -> str:
    """The lower half of a status code holds flags, such as that a value is at its limit."""
    return str(ua.StatusCode(ua.UInt32(code & 0xFFFF0000)).name)


def is_busy(code: int) -> bool:
    return name_of(code) in _BUSY
