"""What a validation of signatures found, in the terms of ETSI EN 319 102-1."""

from __future__ import annotations

import errno
from collections.abc import Iterable
from datetime import datetime
from enum import StrEnum
from hashlib import sha256
from typing import Literal

import msgspec

from sirf_core.errors import SirfError

Format = Literal["cades", "pades"]

_LONGEST_DETAIL = 500


class Indication(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    INDETERMINATE = "indeterminate"
    """What is known shows neither that the signature is good nor that it is bad."""

    @property
    def uri(self) -> str:
        """As ETSI TS 119 102-2 spells it."""
        total = "" if self is Indication.INDETERMINATE else "total-"
        return f"urn:etsi:019102:mainindication:{total}{self}"


class Reason(msgspec.Struct, frozen=True):
    """Why something did not pass."""

    indication: Indication
    code: str
    """The standard's sub-indication, such as ``HASH_FAILURE``."""
    detail: str

    def __str__(self) -> str:
        return f"{self.code}: {self.detail}"


def failed(code: str, detail: object) -> Reason:
    return Reason(Indication.FAILED, code, line(detail))


def indeterminate(code: str, detail: object) -> Reason:
    return Reason(Indication.INDETERMINATE, code, line(detail))


def line(detail: object) -> str:
    """A library's message may quote the input, and must still be fit for JSON and XML."""
    text = " ".join(str(detail)[:_LONGEST_DETAIL].split())
    return "".join(character if character.isprintable() else "?" for character in text)


def indication_of(reasons: Iterable[Reason]) -> Indication:
    found = {reason.indication for reason in reasons}
    return Indication.FAILED if Indication.FAILED in found else next(iter(found), Indication.PASSED)


class Unjudged(Exception):
    """The input cannot be examined, for this reason."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


def reason_for(error: Exception) -> Reason:
    """The parsers of ASN.1 and PDF raise errors of almost any type for malformed input."""
    if isinstance(error, Unjudged):
        return error.reason
    # Trouble on this machine says nothing of the input. EINVAL is a seek that is out of range.
    if isinstance(error, SirfError) or (isinstance(error, OSError) and error.errno != errno.EINVAL):
        raise error
    return failed("FORMAT_FAILURE", f"the input is malformed: {error}")


class Signature(msgspec.Struct, frozen=True, kw_only=True):
    indication: Indication
    reasons: tuple[Reason, ...] = ()
    signer: str | None = None
    """The subject of the certificate. It is only a claim, unless the signature passed."""
    certificate_sha256: str | None = None
    claimed_time: datetime | None = None
    """When the signer says that it was made."""
    proven_time: datetime | None = None
    """When it existed at the latest, by a time-stamp that is trusted."""
    field: str | None = None
    """The name of its field in a PDF."""
    is_time_stamp: bool = False
    """Whether it is a PDF's document time-stamp."""
    notes: tuple[str, ...] = ()

    @classmethod
    def unjudged(cls, reason: Reason) -> Signature:
        return cls(indication=reason.indication, reasons=(reason,))


class Validation(msgspec.Struct, frozen=True, kw_only=True):
    """Passed means that there is a signature, and that every one passed."""

    indication: Indication
    reasons: tuple[Reason, ...]
    """Those of the input as a whole, and those of every signature."""
    format: Format | None
    time: datetime
    signatures: tuple[Signature, ...]
    """Empty for input that holds none, such as a PDF that was never signed."""
    validation_data: bytes
    """A DER CMS with no signer: the certificate paths, CRLs and OCSP responses (RFC 5940) used."""

    @property
    def report(self) -> bytes:
        """The rest of this value as JSON, which names the validation data by its digest."""
        fields = msgspec.structs.asdict(self)
        fields["validation_data_sha256"] = sha256(fields.pop("validation_data")).hexdigest()
        return msgspec.json.format(msgspec.json.encode(fields)) + b"\n"
