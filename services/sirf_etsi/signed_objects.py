"""The goal pds: signatures are validated as they come, and what showed them valid is kept too."""

from __future__ import annotations

from collections.abc import Sequence
from typing import BinaryIO, NamedTuple, cast

from sirf_core.errors import Refused
from sirf_etsi.holdings import Deposit, Origin
from sirf_etsi.logs import log
from sirf_etsi.profiles import CADES, PADES
from sirf_etsi.protocol.messages import PO
from sirf_etsi.protocol.payloads import Blob
from sirf_etsi.protocol.results import Code, Failure
from sirf_etsi.signatures.validator import UNSIGNED, SignatureValidator, Validation, recognise

_FORMATS = {CADES: "cades", PADES: "pades"}
_DETACHED = "SIGNED_DATA_NOT_FOUND"
_NOT_FOUND = "no CAdES signature in DER and no signed PDF was found in it"
_NO_REVOCATION_DATA = "TRY_LATER"


class Checked(NamedTuple):
    deposits: list[Deposit]
    doubts: list[str]
    """What was accepted although it may be revoked, or was not validated at all."""


def with_validation_data(validator: SignatureValidator, objects: Sequence[PO]) -> Checked:
    """Return the objects, followed by the validation data and the report for each signature.

    A signature that does not pass is refused, unless all that it lacks is revocation data, and so
    is a call in which none passes. Every other object is named among the doubts, unless it is what
    a detached signature signs.
    """
    checked = Checked([Deposit(po) for po in objects], [])
    unsigned: list[tuple[PO, str]] = []
    unread: list[tuple[str, str]] = []
    covered: set[int] = set()
    for number, po in enumerate(objects, 1):
        kind, label = recognise(po.data.read(0, 32)), po.id or f"object {number}"
        if po.format_id and _FORMATS[po.format_id] != kind:
            raise Failure(Code.PO_FORMAT_ERROR, f"{label} is not in the format {po.format_id}")
        if kind is None:
            unsigned.append((po, label))
            continue
        found, signed = _validation(validator, po, objects)
        said = "; ".join(map(str, found.reasons[:3]))
        if kind == "pades" and not po.format_id and not found.signatures:
            # A PDF that is neither known to be signed nor said to be.
            if found.reasons == (UNSIGNED,):
                unsigned.append((po, label))
            else:
                unread.append((label, said))
            continue
        covered.add(id(signed))
        if any(reason.code != _NO_REVOCATION_DATA for reason in found.reasons):
            message = f"the validation of {label} is {found.indication.uri}: {said}"
            raise Failure(Code.PO_FORMAT_ERROR, message)
        if found.reasons:
            checked.doubts.append(f"{label} is preserved, but may have been revoked ({said})")
        for media_type, data in (
            ("application/pkcs7-mime", found.validation_data),
            ("application/json", found.report),
        ):
            made = PO(data=Blob.of(data), mime_type=media_type)
            checked.deposits.append(Deposit(made, Origin.SERVICE, about=number))
    unread += [(label, _NOT_FOUND) for po, label in unsigned if id(po) not in covered]
    if objects and len(checked.deposits) == len(objects):
        why = "; ".join(f"{label}: {said}" for label, said in unread[:3])
        message = f"none of the objects is a CAdES or PAdES signature that can be validated ({why})"
        raise Failure(Code.PO_FORMAT_ERROR, message)
    checked.doubts.extend(f"{label} is preserved, but not validated ({s})" for label, s in unread)
    return checked


def _validation(
    validator: SignatureValidator, po: PO, objects: Sequence[PO]
) -> tuple[Validation, PO]:
    """Return the verdict, and the object with the data that is signed.

    A detached signature signs the object that it is related to, or else the only other one.
    """
    try:
        found = validator.validate(_stream(po))
        if any(reason.code == _DETACHED for reason in found.reasons):
            others = [other for other in objects if other is not po]
            related = [
                other for other in others if other.id in po.related or po.id in other.related
            ]
            if len(signed := related or others) == 1:
                return validator.validate(_stream(po), _stream(signed[0])), signed[0]
    except Refused as error:  # one of the operator's files, which is no fault of the client's
        log.error("signatures cannot be validated: %s", error)
        message = "the service cannot read its revocation lists; tell the operator"
        raise Failure(Code.INTERNAL_ERROR, message) from error
    return found, po


def _stream(po: PO) -> BinaryIO:
    return cast(BinaryIO, po.data.open())
