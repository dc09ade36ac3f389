"""The key with which DIPs are signed."""

from __future__ import annotations

import hashlib
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7

from sirf_core.errors import Refused, from_os_error
from sirf_dps import durable
from sirf_dps.holdings import METS

_LIFE = timedelta(days=100 * 365)


class Signer:
    def __init__(
        self, chain: list[x509.Certificate], key: rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey
    ) -> None:
        self._chain, self._key = chain, key
        self.certificates = b"".join(each.public_bytes(Encoding.PEM) for each in chain)
        """What is published. It never holds the private key, even if their file does."""

    @classmethod
    def load(cls, certificate_file: Path, key_file: Path) -> Signer:
        """Read PEM files, which may be the same one. A pair that is of no use is refused."""
        try:
            chain = x509.load_pem_x509_certificates(_read(certificate_file))
        except ValueError as error:
            raise Refused(f"{certificate_file} holds no PEM certificate for DIPs") from error
        try:
            key = serialization.load_pem_private_key(_read(key_file), None)
        except TypeError as error:
            raise Refused(
                f"the key in {key_file} has a passphrase; openssl pkey writes one without it"
            ) from error
        except (ValueError, UnsupportedAlgorithm) as error:
            raise Refused(f"{key_file} holds no PEM private key for DIPs") from error
        if not isinstance(key, rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey):
            raise Refused(f"the key in {key_file} must be an RSA or an ECDSA key")
        if key.public_key() != chain[0].public_key():
            raise Refused(f"the key in {key_file} is not that of {certificate_file}")
        if (end := chain[0].not_valid_after_utc) < datetime.now(UTC):
            raise Refused(f"the certificate in {certificate_file} expired on {end:%Y-%m-%d}")
        return cls(chain, key)

    @classmethod
    def own(cls, path: Path) -> Signer:
        """Read the service's self-signed key, which is made only if there is no such file."""
        if not path.exists():
            durable.write(path, _self_signed())
        return cls.load(path, path)

    def sign(self, mets: bytes) -> bytes:
        """Return ``signature.sig`` in a SIP's form: S/MIME over a line with the digest."""
        line = f"{METS}:sha256:{hashlib.sha256(mets).hexdigest()}\n".encode()
        builder = pkcs7.PKCS7SignatureBuilder().set_data(line)
        builder = builder.add_signer(self._chain[0], self._key, hashes.SHA256())
        for intermediate in self._chain[1:]:
            builder = builder.add_certificate(intermediate)
        return builder.sign(Encoding.SMIME, [pkcs7.PKCS7Options.DetachedSignature])


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise from_os_error(error, str(path)) from error


def _self_signed() -> bytes:
    key = rsa.generate_private_key(public_exponent=65537, key_size=3072)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "sirf dissemination")])
    yesterday = datetime.now(UTC) - timedelta(days=1)  # for a client whose clock is slow
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=yesterday,
        not_valid_after=yesterday + _LIFE,
    ).sign(key, hashes.SHA256())
    return certificate.public_bytes(Encoding.PEM) + key.private_bytes(
        Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
