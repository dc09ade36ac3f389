"""Checking ``signature.sig``: S/MIME over a line that gives the digest of ``mets.xml``.

The signer's key must be that of a certificate in the user's account. So no chain is built, and
the certificates that come inside the signature count for nothing.
"""

from __future__ import annotations

import email
import hashlib
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from asn1crypto import cms
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from sirf_dps.ingest.findings import Fault

LARGEST = 1 << 20
_HASHES = {
    kind.name: kind()
    for kind in (hashes.SHA1, hashes.SHA224, hashes.SHA256, hashes.SHA384, hashes.SHA512)
}
_LINE = re.compile(rb"^(?:\./)?mets\.xml:([\w-]+):([0-9A-Fa-f]+)[ \t\r]*$", re.MULTILINE)
# How asn1crypto and email meet bytes that are not what they should be.
_MALFORMED = (ValueError, TypeError, KeyError, IndexError, AttributeError, RecursionError)


def verify(signature: bytes, mets: bytes, certificates: Sequence[str], when: datetime) -> str:
    """Say who signed exactly this METS document, or raise ``Fault``."""
    if not certificates:
        raise Fault("your account has no certificate for SIPs; ask the operator to add it")
    known = [x509.load_pem_x509_certificate(text.encode()) for text in certificates]
    try:
        text, signed_data = _parts(signature)
        signers = [
            certificate
            for signer in signed_data["signer_infos"]
            for certificate in _signers(signer, text, known)
        ]
    except (*_MALFORMED, OverflowError) as error:
        raise Fault(f"signature.sig is not an S/MIME signature: {error}") from error
    if not signers:
        raise Fault("signature.sig was not made with the key of any certificate in your account")
    valid = [c for c in signers if c.not_valid_before_utc <= when <= c.not_valid_after_utc]
    if not valid:
        start, end = signers[0].not_valid_before_utc, signers[0].not_valid_after_utc
        raise Fault(f"the signer's certificate is valid only from {start:%F} to {end:%F}")
    _check_digest(text, mets)
    name, fingerprint = valid[0].subject.rfc4514_string(), valid[0].fingerprint(hashes.SHA256())
    return f"mets.xml was signed by {name}, whose certificate has the SHA-256 {fingerprint.hex()}"


def _parts(signature: bytes) -> tuple[bytes, Any]:
    """Return the text that was signed, and the SignedData."""
    message = email.message_from_bytes(signature)
    if message.get_content_type() != "multipart/signed":
        if "pkcs7-mime" not in message.get_content_type():
            raise ValueError("its Content-Type is not multipart/signed")
        signed_data = cms.ContentInfo.load(message.get_payload(decode=True))["content"]
        return bytes(signed_data["encap_content_info"]["content"]), signed_data
    # The email package cannot give back the exact bytes of a part.
    boundary = re.escape((message.get_boundary() or "").encode())
    pieces = re.split(rb"\r?\n--%b(?:--)?[ \t]*(?:\r?\n|\Z)" % boundary, signature)
    if len(pieces) != 4:
        raise ValueError("it does not have two parts")
    encoded = email.message_from_bytes(pieces[2]).get_payload(decode=True)
    return pieces[1], cms.ContentInfo.load(encoded)["content"]


def _signers(signer: Any, text: bytes, known: Sequence[x509.Certificate]) -> list[x509.Certificate]:
    algorithm = signer["digest_algorithm"]["algorithm"].native
    if algorithm not in _HASHES:
        raise Fault(f"signature.sig uses {algorithm}; use one of: {', '.join(_HASHES)}")
    # S/MIME signs text with CR LF, whichever way it is saved, unless it was told it is binary.
    forms = {text, re.sub(rb"\r?\n", b"\r\n", text)}
    if attributes := signer["signed_attrs"]:
        digests = [
            a["values"][0].native for a in attributes if a["type"].native == "message_digest"
        ]
        if not any(digests == [hashlib.new(algorithm, form).digest()] for form in forms):
            raise Fault("the text in signature.sig has been changed since it was signed")
        forms = {attributes.untag().dump()}
    return [c for c in known if any(_holds(c, signer, form, _HASHES[algorithm]) for form in forms)]


def _holds(
    certificate: x509.Certificate, signer: Any, data: bytes, digest: hashes.HashAlgorithm
) -> bool:
    value = signer["signature"].native
    try:
        key = certificate.public_key()
        if isinstance(key, ec.EllipticCurvePublicKey):
            key.verify(value, data, ec.ECDSA(digest))
        elif not isinstance(key, rsa.RSAPublicKey):
            return False
        elif signer["signature_algorithm"].signature_algo == "rsassa_pss":
            key.verify(value, data, padding.PSS(padding.MGF1(digest), padding.PSS.AUTO), digest)
        else:
            key.verify(value, data, padding.PKCS1v15(), digest)
    except (InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def _check_digest(text: bytes, mets: bytes) -> None:
    lines = _LINE.findall(text)
    if not lines:
        raise Fault("the signed text has no line like mets.xml:sha1:DIGEST")
    actual: dict[str, str] = {}
    for written, signed in lines:
        algorithm = written.decode().lower().replace("-", "")
        if algorithm not in ("md5", *_HASHES):
            raise Fault(f"the signed digest of mets.xml has the unknown algorithm {algorithm}")
        if algorithm not in actual:
            actual[algorithm] = hashlib.new(algorithm, mets).hexdigest()
        if actual[algorithm] != signed.decode().lower():
            raise Fault(
                f"mets.xml is not the one that was signed: its {algorithm} is "
                f"{actual[algorithm]}, and the signed one is {signed.decode()}"
            )
