"""Time-stamp tokens of RFC 3161."""

from __future__ import annotations

from datetime import datetime
from importlib.util import find_spec
from typing import TYPE_CHECKING

from msgspec import Struct

from sirf_core.errors import Damaged, Unsupported, missing_extra

if TYPE_CHECKING:
    from sirf_core.evidence.signatures import Signed


class Token(Struct, frozen=True):
    """An authority's signed word that a digest existed at a time."""

    der: bytes
    algorithm: str
    """hashlib's name for the algorithm of ``digest``."""
    digest: bytes
    time: datetime
    signer: str
    expires: datetime
    """The end of the signer's certificate, before which the token must be renewed."""

    @classmethod
    def of(cls, der: bytes, signed: Signed) -> Token:
        return cls(der, signed.algorithm, signed.digest, signed.time, signed.signer, signed.expires)


def require_extra() -> None:
    """Raise ``Unsupported`` unless the libraries for tokens and certificates are installed."""
    if not all(map(find_spec, ("asn1crypto", "cryptography", "pyhanko_certvalidator"))):
        raise missing_extra("working with time-stamps", "evidence")


def read_token(der: bytes) -> Token:
    """Raise ``Damaged`` unless the signature holds under the certificate inside the token.

    That says nothing of whether the certificate deserves trust.
    """
    require_extra()
    from sirf_core.evidence.signatures import verify

    try:
        return Token.of(der, verify(der))
    except Unsupported as error:
        raise Damaged(str(error)) from None
