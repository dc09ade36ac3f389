"""ValidateEvidence (clause 5.3.8), for anyone's evidence records and without the network."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, nullcontext
from datetime import datetime
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import msgspec

import sirf_core
from sirf_core.errors import NoScratch
from sirf_etsi.call import Call
from sirf_etsi.digest_lists import read_list
from sirf_etsi.holdings import UNREADABLE, Holding
from sirf_etsi.logs import log
from sirf_etsi.profiles import (
    ASIC_E,
    ASIC_ERS,
    DIGEST_LIST,
    DIGESTS,
    RECORD_SPELLINGS,
    XML_RECORD_SPELLINGS,
)
from sirf_etsi.protocol.descriptions import Text
from sirf_etsi.protocol.messages import (
    PO,
    Evidence,
    Result,
    ValidateEvidence,
    ValidateReply,
    require_few,
)
from sirf_etsi.protocol.payloads import Blob
from sirf_etsi.protocol.results import Code, Failure, Major, shown, wrong

if TYPE_CHECKING:
    from sirf_core import EvidenceVerdict

_IN_MEMORY = 8 << 20
_ASIC_MARK = b"mimetypeapplication/vnd.etsi.asic"


def validate(call: Call, request: ValidateEvidence) -> ValidateReply:
    """Only evidence that is sound, covers every object and is trusted is a success."""
    holding = _own_holding(call, request.evidence)
    with call.tracing_refusal(holding, "validation") if holding else nullcontext():
        verdict = _verdict(call, request, holding)
    if verdict is None:
        message = "send the objects that the evidence is for, or name a stored POID in it"
        if holding:
            message = (
                "the evidence may be for an object of this POID that is deleted or cannot be "
                "read; send the object itself"
            )
            call.record(holding, "validation", "there was no object to check against", "warning")
        return ValidateReply(result=Result(Major.UNDECIDED, Code.PARAMETER_ERROR, Text(message)))
    if holding:
        outcome = "success" if verdict.verdict == "valid" else "failure"
        call.record(holding, "validation", f"the evidence is {verdict.verdict}", outcome)
    report = msgspec.json.format(msgspec.json.encode(verdict)) + b"\n"
    return ValidateReply(
        result={
            "valid": Result(),
            "undecided": Result(Major.UNDECIDED, None, Text(verdict.why)),
            "invalid": Result.of(Code.PARAMETER_ERROR, f"the evidence is invalid: {verdict.why}"),
        }[verdict.verdict],
        report=PO(data=Blob.of(report), mime_type="application/json"),
        existed=datetime.fromisoformat(verdict.proven_at) if verdict.proven_at else None,
    )


def _verdict(
    call: Call, request: ValidateEvidence, holding: Holding | None
) -> EvidenceVerdict | None:
    """Return None if there is nothing to check the evidence against."""
    evidence = request.evidence
    if evidence.format_id not in (None, *RECORD_SPELLINGS, *XML_RECORD_SPELLINGS):
        message = f"evidence in the format {shown(evidence.format_id or '')} cannot be validated"
        raise Failure(Code.NOT_SUPPORTED, message)
    if evidence.data.size > _IN_MEMORY:
        raise wrong(f"the evidence is larger than {_IN_MEMORY >> 20} MiB")
    require_few(request.objects)
    if not request.objects:
        return _judged_as_stored(call, evidence, holding) if holding else None
    verdict = _judged(call, evidence, request.objects)
    if verdict.verdict == "invalid" and any(map(_is_asic, request.objects)):
        message = (
            "this service does not open containers, so send the object that is inside; for the "
            f"ASiC container itself the evidence does not hold: {verdict.why}"
        )
        raise Failure(Code.NOT_SUPPORTED, message)
    return verdict


def _is_asic(po: PO) -> bool:
    return po.format_id in (ASIC_E, ASIC_ERS) or _ASIC_MARK in po.data.read(0, 128)


def _own_holding(call: Call, evidence: Evidence) -> Holding | None:
    """Evidence from another service has that service's POID, so an unknown one is no error."""
    try:
        return call.find(evidence.poid, deleted=True) if evidence.poid else None
    except Failure:
        return None


def _judged_as_stored(call: Call, evidence: Evidence, holding: Holding) -> EvidenceVerdict | None:
    """Each record is for one object, so it is enough that it covers one of the version's.

    It is not called invalid while an object that it may be for cannot be read.
    """
    if not holding.numbers:
        return None
    listing = holding.listing(call.box, holding.number_of(filter(None, [evidence.version])))
    verdict, has_all = None, True
    for member in listing.members:
        try:
            data = call.spool.keep(call.box.read(member.version_id))
        except UNREADABLE as error:
            if holding.entries[member.version_id].has_bytes:
                log.error("%s", error)
            has_all = False
            continue
        # Under any other profile a digest list is plain data, and its record is for its bytes.
        stored = PO(data=data, format_id=DIGEST_LIST if holding.profile == DIGESTS else None)
        if (verdict := _judged(call, evidence, [stored])).verdict != "invalid":
            return verdict
    return verdict if has_all else None


def _judged(call: Call, evidence: Evidence, objects: Sequence[PO]) -> EvidenceVerdict:
    data: list[bytes | str | dict[str, bytes]] = []
    with ExitStack() as stack:
        folder, room = "", _IN_MEMORY
        for po in objects:
            if po.format_id == DIGEST_LIST:
                algorithm, values = read_list(po.data)
                room -= len(values) * len(values[0])
                if room < 0:
                    raise wrong("there are too many digests for one call")
                data += ({algorithm: value} for value in values)
            elif po.data.size <= room // 2:
                room -= po.data.size
                data.append(po.data.read())
            else:
                folder = folder or stack.enter_context(TemporaryDirectory(prefix="sirf-etsi-"))
                data.append(_written(f"{folder}/data object {len(data) + 1}", po.data.pieces()))
        verdict = sirf_core.check_evidence(evidence.data.read(), data, trust=call.options.trust)
    if folder:
        verdict.why = verdict.why.replace(f"{folder}/", "")
        verdict.notes = [note.replace(f"{folder}/", "") for note in verdict.notes]
    return verdict


def _written(path: str, pieces: Iterable[bytes]) -> str:
    try:
        with open(path, "wb") as file:
            file.writelines(pieces)
    except OSError as error:
        raise NoScratch.of(error) from error
    return path
