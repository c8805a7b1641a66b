"""Load the certificates of a secure connection, and make a set for the simulated plant."""

import logging
import socket
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from asyncua.crypto import cert_gen, security_policies
from asyncua.crypto.uacrypto import CertProperties
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.x509.oid import ExtendedKeyUsageOID

from pymamodels.errors import InputError
from pymamodels.operation.settings import Security, secret
from pymamodels.storage.files import writing
from pymamodels.storage.text import MEGABYTE, read_bytes

_logger = logging.getLogger(__name__)
_PEM_MARK = b"-----BEGIN"
_NOTICE = timedelta(days=30)  # Time enough to have a new certificate made and trusted.


class Credentials:
    """A client's certificate and key, and the one server certificate that it trusts."""

    def __init__(self, security: Security) -> None:
        self.security = security
        self.certificate = load_certificate(security.certificate)
        self.server_certificate = load_certificate(security.server_certificate)
        self._key = _load_key(security.private_key, secret(security.key_password_variable))
        if self._key.public_key() != self.certificate.public_key():
            raise InputError(
                f"{security.private_key}: this is not the key of {security.certificate}. "
                "Check private_key and certificate under [security]."
            )
        self._reported = ""

    def lapses(self) -> str:
        """A sentence for each certificate that is not valid today, or soon will not be."""
        found = (
            _lapse(self.security.certificate, self.certificate),
            _lapse(self.security.server_certificate, self.server_certificate),
        )
        return " ".join(filter(None, found))

    async def apply(self, client: Any, mode: Any) -> None:
        """Make an `asyncua` client use them."""
        # The server's is trusted by name, so its date is no reason to leave a plant alone.
        if (lapses := self.lapses()) and lapses != self._reported:
            _logger.warning("%s", lapses)
            self._reported = lapses
        client.application_uri = application_uri(self.certificate) or client.application_uri
        await client.set_security(
            getattr(security_policies, f"SecurityPolicy{self.security.policy}"),
            CertProperties(as_der(self.certificate), "der"),
            CertProperties(cert_gen.dump_private_key_as_pem(self._key), "pem"),
            server_certificate=CertProperties(as_der(self.server_certificate), "der"),
            mode=mode,
        )


def load_certificate(path: Path) -> x509.Certificate:
    data = read_bytes(path, MEGABYTE)
    load = x509.load_pem_x509_certificate if _PEM_MARK in data else x509.load_der_x509_certificate
    try:
        return load(data)
    except ValueError:
        raise InputError(f"{path}: this is not a certificate. Give one as PEM or DER.") from None


def as_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def application_uri(certificate: x509.Certificate) -> str | None:
    """The URI in the certificate, which servers compare with the one that a client states."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return None
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)


async def make_pair(folder: Path, role: str) -> tuple[Path, Path]:
    """Return the certificate and key of "server" or "client" in `folder`, made if needed."""
    certificate, key = folder / f"{role}.der", folder / f"{role}.pem"
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    with writing(folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        await cert_gen.setup_self_signed_certificate(
            key, certificate, f"urn:pymamodels:{role}", socket.gethostname(), uses, {}
        )
        key.chmod(0o600)
    return certificate, key


def _lapse(path: Path, certificate: x509.Certificate) -> str:
    now = datetime.now(UTC)
    first, last = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if now < first:
        return (
            f"{path} is not valid before {first:%Y-%m-%d %H:%M} UTC. Check this computer's clock."
        )
    if now > last - _NOTICE:
        return f"{path} {'expired' if now > last else 'expires'} on {last:%Y-%m-%d}. Renew it."
    return ""


def _load_key(path: Path, password: str | None) -> Any:
    data = read_bytes(path, MEGABYTE)
    pem = _PEM_MARK in data
    load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
    try:
        return load(data, password.encode() if password else None)
    except (ValueError, TypeError):
        raise InputError(
            f"{path}: cannot open this private key. Give one as PEM or DER, and set "
            "key_password_variable if, and only if, it has a password."
        ) from None
