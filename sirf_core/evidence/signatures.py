"""The CMS signature of a time-stamp token. Importing this needs the ``evidence`` extra."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from asn1crypto import cms, tsp, x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.serialization import load_der_public_key
from msgspec import Struct

from sirf_core.errors import Damaged, Unsupported
from sirf_core.evidence import algorithms, der

LARGEST_TOKEN = 256 << 10
"""A token with its whole chain of certificates is under a tenth of this."""


class Signed(Struct, frozen=True, kw_only=True):
    """What a token says, under a signature that holds."""

    algorithm: str
    digest: bytes
    time: datetime
    nonce: int | None
    signed_with: str
    """The digest algorithm of the signature."""
    signer: str
    certificate: bytes
    carried: list[bytes]
    """All the certificates in the token."""
    valid_from: datetime
    expires: datetime
    may_stamp: bool
    """The certificate's only extended usage is time-stamping, and that is critical."""

    @property
    def unfit(self) -> str | None:
        """Why the certificate could not make this token, whoever issued it."""
        if not self.may_stamp:
            return "its certificate is not for time-stamping alone, marked as critical"
        if not self.valid_from <= self.time <= self.expires:
            return "its certificate was not valid at the time that it states"
        return None


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn whatever the lazy parsers raise at bad input into ``Damaged``."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        raise Damaged(f"{what} is not well formed") from None


def verify(token: bytes, at_hand: Sequence[bytes] = ()) -> Signed:
    """Raises ``Damaged``, or ``Unsupported`` where the signature cannot be checked.

    ``at_hand`` are certificates among which to look for a signer that the token does not carry.
    """
    if len(token) > LARGEST_TOKEN:
        raise Unsupported(f"the token is larger than {LARGEST_TOKEN >> 10} KiB")
    with parsing("the time-stamp token"):
        wrapper = cms.ContentInfo.load(token, strict=True)
        signed = wrapper["content"]
        if (
            wrapper["content_type"].native != "signed_data"
            or signed["encap_content_info"]["content_type"].native != "tst_info"
        ):
            raise Damaged("the token is not a signed time-stamp")
        if len(signed["signer_infos"]) != 1:
            raise Damaged("the token does not have exactly one signer")
        signer = signed["signer_infos"][0]
        content = bytes(signed["encap_content_info"]["content"])
        carried = [each.dump() for each in signed["certificates"] if each.name == "certificate"]
        certificate = _certificate_of(signer, carried, at_hand)
        is_md5 = signer["digest_algorithm"]["algorithm"].native == "md5"
        signed_with = "md5" if is_md5 else _digest_name(signer["digest_algorithm"])
        _check_content(signer, content, signed_with)
        _check_signature(signer, certificate, signed_with)

        info = tsp.TSTInfo.load(content, strict=True)
        if info["version"].native != "v1":
            raise Damaged("the token's version is not 1")
        return Signed(
            algorithm=_digest_name(info["message_imprint"]["hash_algorithm"]),
            digest=info["message_imprint"]["hashed_message"].native,
            time=_moment(info["gen_time"].native),
            nonce=info["nonce"].native,
            signed_with=signed_with,
            signer=certificate.subject.human_friendly,
            certificate=certificate.dump(),
            carried=carried,
            valid_from=_moment(certificate.not_valid_before),
            expires=_moment(certificate.not_valid_after),
            may_stamp=_may_stamp(certificate),
        )


def _moment(value: object) -> datetime:
    if not isinstance(value, datetime) or value.tzinfo is None:
        raise Damaged("the token has a time that is not in UTC")
    return value.astimezone(UTC)


def _digest_name(identifier: Any) -> str:
    oid = identifier["algorithm"]
    if oid.contents not in algorithms.BY_OID:
        raise Unsupported(f"the token uses the digest {oid.native}, which sirf does not know")
    return algorithms.BY_OID[oid.contents]


def _attribute(signer: Any, name: str) -> Any:
    """Return a signed attribute's one value, or None."""
    values = [
        value
        for attribute in signer["signed_attrs"]
        if attribute["type"].native == name
        for value in attribute["values"]
    ]
    if len(values) > 1:
        raise Damaged(f"the token has the attribute {name} twice")
    return values[0] if values else None


def _certificate_of(signer: Any, carried: list[bytes], at_hand: Sequence[bytes]) -> Any:
    """Return the certificate that the signed attributes name, since ``sid`` is not signed."""
    if (named := _attribute(signer, "signing_certificate_v2")) is not None:
        algorithm = _digest_name(named["certs"][0]["hash_algorithm"])
    elif (named := _attribute(signer, "signing_certificate")) is not None:
        algorithm = "sha1"
    else:
        raise Damaged("the token's signature does not name its certificate")
    for encoded in (*carried, *at_hand):
        if hashlib.new(algorithm, encoded).digest() == named["certs"][0]["cert_hash"].native:
            return x509.Certificate.load(encoded)
    raise Damaged("the token does not carry the certificate that its signature names")


def _check_content(signer: Any, content: bytes, algorithm: str) -> None:
    kind, digest = _attribute(signer, "content_type"), _attribute(signer, "message_digest")
    if kind is None or kind.native != "tst_info" or digest is None:
        raise Damaged("the token's signature is not over a time-stamp")
    if digest.native != hashlib.new(algorithm, content).digest():
        raise Damaged("the token's content is not what was signed")


def _check_signature(signer: Any, certificate: Any, algorithm: str) -> None:
    # The attributes are signed as a SET, and sent under another tag.
    message = der.encode(der.SET, signer["signed_attrs"].contents)
    signature, method = signer["signature"].native, signer["signature_algorithm"]
    try:
        key = load_der_public_key(certificate.public_key.dump())
        if isinstance(key, rsa.RSAPublicKey) and method["algorithm"].native == "rsassa_pss":
            options = method["parameters"]
            mask = padding.MGF1(_hash(_digest_name(options["mask_gen_algorithm"]["parameters"])))
            scheme = padding.PSS(mask, options["salt_length"].native)
            key.verify(signature, message, scheme, _hash(_digest_name(options["hash_algorithm"])))
        elif isinstance(key, rsa.RSAPublicKey):
            key.verify(signature, message, padding.PKCS1v15(), _hash(algorithm))
        elif isinstance(key, ec.EllipticCurvePublicKey):
            key.verify(signature, message, ec.ECDSA(_hash(algorithm)))
        elif isinstance(key, ed25519.Ed25519PublicKey):
            key.verify(signature, message)
        else:
            raise UnsupportedAlgorithm(type(key).__name__)
    except InvalidSignature:
        raise Damaged("the token's signature does not hold") from None
    except UnsupportedAlgorithm:
        raise Unsupported("the token is signed in a way that sirf cannot check") from None


def _hash(name: str) -> hashes.HashAlgorithm:
    algorithm: hashes.HashAlgorithm = getattr(hashes, name.upper())()
    return algorithm


def _may_stamp(certificate: Any) -> bool:
    usage = certificate.extended_key_usage_value
    return (
        usage is not None
        and usage.native == ["time_stamping"]
        and "extended_key_usage" in certificate.critical_extensions
    )
