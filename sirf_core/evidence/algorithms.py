"""The digest algorithms of evidence, by hashlib's name, and how ASN.1 and XML name them."""

from __future__ import annotations

from datetime import UTC, datetime

from sirf_core.errors import Refused

_NIST = bytes.fromhex("6086480165030402")  # 2.16.840.1.101.3.4.2

OIDS = {
    "sha1": bytes.fromhex("2b0e03021a"),
    "sha224": _NIST + b"\x04",
    "sha256": _NIST + b"\x01",
    "sha384": _NIST + b"\x02",
    "sha512": _NIST + b"\x03",
    "sha3_224": _NIST + b"\x07",
    "sha3_256": _NIST + b"\x08",
    "sha3_384": _NIST + b"\x09",
    "sha3_512": _NIST + b"\x0a",
}
BY_OID = {oid: name for name, oid in OIDS.items()}
BY_URI = {
    "http://www.w3.org/2000/09/xmldsig#sha1": "sha1",
    "http://www.w3.org/2001/04/xmldsig-more#sha224": "sha224",
    "http://www.w3.org/2001/04/xmlenc#sha256": "sha256",
    "http://www.w3.org/2001/04/xmldsig-more#sha384": "sha384",
    "http://www.w3.org/2001/04/xmlenc#sha512": "sha512",
    "http://www.w3.org/2007/05/xmldsig-more#sha3-224": "sha3_224",
    "http://www.w3.org/2007/05/xmldsig-more#sha3-256": "sha3_256",
    "http://www.w3.org/2007/05/xmldsig-more#sha3-384": "sha3_384",
    "http://www.w3.org/2007/05/xmldsig-more#sha3-512": "sha3_512",
}

BROKEN = {"md5": datetime(2004, 8, 17, tzinfo=UTC), "sha1": datetime(2017, 2, 23, tzinfo=UTC)}
"""When a collision was first published. These are read in old evidence, and never written."""

_SPELLINGS = {name.replace("_", ""): name for name in OIDS}


def known(text: str) -> str | None:
    """Return hashlib's name for an algorithm as people spell it."""
    return _SPELLINGS.get("".join(filter(str.isalnum, text)).lower())


def broken_by(moment: datetime) -> set[str]:
    return {name for name, since in BROKEN.items() if since <= moment}


def for_new_evidence(text: str) -> str:
    """Like ``known``, but raise ``Refused`` unless new evidence may rest on the algorithm."""
    name = known(text)
    if name is None or name in BROKEN:
        choices = ", ".join(name.replace("_", "-") for name in OIDS if name not in BROKEN)
        raise Refused(f"'{text}' is not a digest algorithm for evidence; choose from {choices}")
    return name
