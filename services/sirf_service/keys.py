"""Reading the SSH keys and certificates that an account may hold."""

from __future__ import annotations

import os

from sirf_core.errors import Refused, from_os_error, missing_extra

try:
    from cryptography import x509
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.serialization import Encoding, load_ssh_public_key
except ImportError as error:
    raise missing_extra("an account of a service", "service") from error

_LARGEST = 1 << 20


def ssh_keys_in(path: str | os.PathLike[str]) -> list[str]:
    """Return the lines of a file of OpenSSH public keys.

    A line with options, such as ``from=``, is refused, since nothing would enforce them.
    """
    data = _read(path)
    if b"PRIVATE KEY-----" in data:
        raise Refused(f"{path} is a private key; give the public one, whose name ends in .pub")
    lines = [line for line in map(bytes.strip, data.splitlines()) if line and line[:1] != b"#"]
    refusal = Refused(f"{path} is not an OpenSSH public key, such as 'ssh-ed25519 AAAA...'")
    if not lines:
        raise refusal
    try:
        for line in lines:
            load_ssh_public_key(line)
    except (ValueError, UnsupportedAlgorithm) as error:
        raise refusal from error
    return [line.decode(errors="replace") for line in lines]


def certificates_in(path: str | os.PathLike[str]) -> list[str]:
    """Return each certificate of a PEM or DER file, as PEM. A key beside them is left out."""
    data = _read(path)
    try:
        if b"-----BEGIN" in data:
            found = x509.load_pem_x509_certificates(data)
        else:
            found = [x509.load_der_x509_certificate(data)]
    except (ValueError, x509.InvalidVersion) as error:
        raise Refused(f"{path} is not an X.509 certificate in PEM or DER") from error
    return [certificate.public_bytes(Encoding.PEM).decode() for certificate in found]


def _read(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise from_os_error(error, str(path)) from error
    if len(data) > _LARGEST:
        raise Refused(f"{path} is too large to be a key or a certificate")
    return data
