"""The socket on which a service listens, and its TLS."""

from __future__ import annotations

import errno
import socket
import ssl
from ipaddress import ip_address
from typing import Any, NoReturn

from sirf_core.errors import Refused, from_os_error
from sirf_service.settings import Settings


def resolve(settings: Settings) -> tuple[socket.AddressFamily, Any]:
    """Return the family and the address to bind. Plain HTTP beyond loopback must be asked for."""
    try:
        found = socket.getaddrinfo(*settings.listen, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise Refused(f"cannot listen on {settings.listen}: the host is not known") from error
    family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    if not (ip_address(address[0]).is_loopback or settings.tls_cert or settings.allow_plain_http):
        raise Refused(
            f"other machines can reach {settings.listen}, and plain HTTP would show them every "
            "password; give --tls-cert and --tls-key, or else --allow-plain-http"
        )
    return family, address


def bind(settings: Settings) -> socket.socket:
    family, address = resolve(settings)
    try:
        listener = socket.create_server(address, family=family, backlog=1024)
    except OSError as error:
        cause = {
            errno.EADDRINUSE: "the port is in use; stop what uses it, or choose another",
            errno.EADDRNOTAVAIL: "that is not an address of this machine",
            errno.EACCES: "a port below 1024 needs privileges; choose a higher one",
        }.get(error.errno or 0, error.strerror)
        raise Refused(f"cannot listen on {settings.listen}: {cause}") from error
    listener.setblocking(False)
    return listener


def tls_context(settings: Settings) -> ssl.SSLContext | None:
    certificate, key = settings.tls_cert, settings.tls_key or settings.tls_cert
    if not (certificate and key):
        if key:
            raise Refused("--tls-key needs --tls-cert")
        return None

    def no_passphrase() -> NoReturn:  # or else OpenSSL would wait for one on the terminal
        raise Refused(f"the key in {key} has a passphrase; openssl pkey writes one without it")

    for path in (certificate, key):
        try:
            path.open("rb").close()  # OpenSSL does not say which file it cannot read
        except OSError as error:
            raise from_os_error(error, str(path)) from error
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    try:
        context.load_cert_chain(certificate, key, no_passphrase)
    except ssl.SSLError as error:
        cause = error.reason.lower().replace("_", " ") if error.reason else "both must be PEM"
        raise Refused(
            f"TLS cannot use the certificate in {certificate} with the key in {key}: {cause}"
        ) from error
    return context
