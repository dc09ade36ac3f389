"""The requests and replies of clause 5.3, with the components of clauses 5.4 and 5.6."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Annotated

from sirf_etsi.protocol.descriptions import Profile, Text
from sirf_etsi.protocol.payloads import Blob
from sirf_etsi.protocol.results import Code, Major, shown, wrong
from sirf_etsi.protocol.wire import MOST_OBJECTS, Name

# XML 1.0 allows more in a name, but its editions and their validators disagree on what.
_ID = re.compile(r"[A-Za-z_À-ÖØ-öø-ÿ][A-Za-z0-9_.À-ÖØ-öø-ÿ-]*")


class Status(StrEnum):
    ACTIVE = "active"
    INACTIVE = "inactive"
    ALL = "all"


class Mode(StrEnum):
    ONLY_DATA = "OnlySubDOs"
    DATA_AND_EVIDENCE = "SubDOsAndEvidence"


class Subject(StrEnum):
    DATA = "PO"
    EVIDENCE = "Evidence"
    EMBEDDED = "POwithEmbeddedEvidence"
    DETACHED = "POwithDetachedEvidence"


@dataclass(frozen=True, kw_only=True)
class PO:
    data: Annotated[Blob, Name("binaryData", "binaryData")]
    format_id: Annotated[str | None, Name("@FormatId", "formatId")] = None
    mime_type: Annotated[str | None, Name("@MimeType", "mimeType")] = None
    pronom_id: Annotated[str | None, Name("@PronomId", "pronomId")] = None
    id: Annotated[str | None, Name("@ID", "id")] = None
    related: Annotated[tuple[str, ...], Name("@RelatedObjects", "relObj")] = ()

    def __post_init__(self) -> None:
        for name in self.related if self.id is None else (self.id, *self.related):
            if not _ID.fullmatch(name):
                raise wrong(
                    f"{shown(name)} cannot be an ID; begin with a Latin letter, and go on with "
                    "letters, digits, full stops, hyphens or underscores"
                )


@dataclass(frozen=True, kw_only=True)
class Evidence(PO):
    poid: Annotated[str | None, Name("@POID", "poId")] = None
    version: Annotated[str | None, Name("@VersionID", "verId")] = None


@dataclass(frozen=True, kw_only=True)
class OptionalInputs:
    policies: Annotated[tuple[str, ...], Name("dsb:ServicePolicy", "policy")] = ()
    language: Annotated[str | None, Name("dsb:Language", "lang")] = None
    others: Annotated[tuple[object, ...], Name("dsb:Other", "other")] = ()


@dataclass(frozen=True, kw_only=True)
class Request:
    request_id: Annotated[str | None, Name("@RequestID", "reqId")] = None
    options: Annotated[OptionalInputs | None, Name("OptionalInputs", "optIn")] = None


@dataclass(frozen=True, kw_only=True)
class RetrieveInfo(Request):
    profile: Annotated[str | None, Name("Profile", "pro")] = None
    status: Annotated[Status, Name("Status", "stat")] = Status.ACTIVE


@dataclass(frozen=True, kw_only=True)
class PreservePO(Request):
    profile: Annotated[str, Name("Profile", "pro")]
    objects: Annotated[tuple[PO, ...], Name("PO", "po")] = ()


@dataclass(frozen=True, kw_only=True)
class RetrievePO(Request):
    poid: Annotated[str, Name("POID", "poId")]
    versions: Annotated[tuple[str, ...], Name("VersionID", "versionId")] = ()
    subject: Annotated[Subject | None, Name("SubjectOfRetrieval", "sor")] = None
    po_format: Annotated[str | None, Name("POFormat", "poFormat")] = None
    evidence_format: Annotated[str | None, Name("EvidenceFormat", "evFormat")] = None


@dataclass(frozen=True, kw_only=True)
class DeletePO(Request):
    poid: Annotated[str, Name("POID", "poId")]
    mode: Annotated[Mode, Name("Mode", "mod", Code.UNKNOWN_MODE)] = Mode.DATA_AND_EVIDENCE
    requestor: Annotated[str | None, Name("ClaimedRequestorName", "crn")] = None
    reason: Annotated[str | None, Name("Reason", "reason")] = None


@dataclass(frozen=True, kw_only=True)
class UpdatePOC(Request):
    poid: Annotated[str, Name("POID", "poId")]
    objects: Annotated[tuple[PO, ...], Name("DeltaPOC", "deltaPoc")]


@dataclass(frozen=True, kw_only=True)
class RetrieveTrace(Request):
    poid: Annotated[str, Name("POID", "poId")]


@dataclass(frozen=True, kw_only=True)
class ValidateEvidence(Request):
    evidence: Annotated[Evidence, Name("Evidence", "ev")]
    objects: Annotated[tuple[PO, ...], Name("PO", "po")] = ()


@dataclass(frozen=True, kw_only=True)
class Search(Request):
    filter: Annotated[str, Name("Filter", "fi")] = ""


@dataclass(frozen=True, kw_only=True)
class DigestMethod:
    algorithm: Annotated[str, Name("@Algorithm", "alg")]
    text: Annotated[object | None, Name("ds:value", "text")] = None
    contents: Annotated[tuple[object, ...], Name("ds:Base64Content", "b64Content")] = ()


@dataclass(frozen=True, kw_only=True)
class DigestList:
    method: Annotated[DigestMethod, Name("ds:DigestMethod", "digAlg")]
    values: Annotated[tuple[str, ...], Name("ds:DigestValue", "digVal")]
    evidence: Annotated[object | None, Name("Evidence", "ev")] = None


@dataclass(frozen=True)
class Result:
    major: Annotated[Major, Name("dsb:ResultMajor", "maj")] = Major.SUCCESS
    minor: Annotated[Code | None, Name("dsb:ResultMinor", "min")] = None
    message: Annotated[Text | None, Name("dsb:ResultMessage", "msg")] = None

    @classmethod
    def of(cls, code: Code, message: str) -> Result:
        return cls(code.major, code, Text(message))

    @classmethod
    def lacking(cls, reasons: Sequence[str], most: int = 10) -> Result:
        """Return a success, which is only partly one if there are reasons."""
        more = [f"and {len(reasons) - most} more"] * (len(reasons) > most)
        return cls.of(Code.PARTLY, "; ".join([*reasons[:most], *more])) if reasons else cls()


@dataclass(frozen=True, kw_only=True)
class Event:
    time: Annotated[datetime, Name("Time", "time")]
    subject: Annotated[str, Name("Subject", "sub")]
    operation: Annotated[str, Name("Operation", "op")]
    object: Annotated[str | None, Name("Object", "obj")] = None
    detail: Annotated[str | None, Name("Detail", "det")] = None


@dataclass(frozen=True)
class Trace:
    events: Annotated[tuple[Event, ...], Name("Event", "event")] = ()


@dataclass(frozen=True, kw_only=True)
class Reply:
    request_id: Annotated[str | None, Name("@RequestID", "reqId")] = None
    result: Annotated[Result, Name("dsb:Result", "result")] = Result()


@dataclass(frozen=True, kw_only=True)
class InfoReply(Reply):
    profiles: Annotated[tuple[Profile, ...], Name("Profile", "pro")] = ()


@dataclass(frozen=True, kw_only=True)
class PreserveReply(Reply):
    poid: Annotated[str | None, Name("POID", "poId")] = None


@dataclass(frozen=True, kw_only=True)
class RetrieveReply(Reply):
    objects: Annotated[tuple[PO, ...], Name("PO", "po")] = ()


@dataclass(frozen=True, kw_only=True)
class UpdateReply(Reply):
    version: Annotated[str | None, Name("VersionID", "versionId")] = None


@dataclass(frozen=True, kw_only=True)
class TraceReply(Reply):
    trace: Annotated[Trace, Name("Trace", "trace")] = Trace()
    """The schema wants one even beside an error."""


@dataclass(frozen=True, kw_only=True)
class ValidateReply(Reply):
    report: Annotated[PO | None, Name("ValidationReport", "valRep")] = None
    existed: Annotated[datetime | None, Name("ProofOfExistence", "poe")] = None


@dataclass(frozen=True, kw_only=True)
class SearchReply(Reply):
    poids: Annotated[tuple[str, ...], Name("POID", "poId")] = ()


@dataclass(frozen=True)
class Operation:
    request: type[Request]
    reply: type[Reply]
    codes: tuple[Code, ...] = ()
    """Those that its clause lists, besides the four that every operation has."""

    @property
    def name(self) -> str:
        return self.request.__name__

    def failed(self, code: Code, message: str) -> Reply:
        """Return a reply with a code, or with the nearest one that this operation may give."""
        common = (Code.NO_PERMISSION, Code.INTERNAL_ERROR, Code.PARAMETER_ERROR, Code.NOT_SUPPORTED)
        if code not in (*common, *self.codes):
            is_ours = code.major is Major.RESPONDER_ERROR
            code = Code.INTERNAL_ERROR if is_ours else Code.PARAMETER_ERROR
        return self.reply(result=Result.of(code, message))


def require_few(objects: tuple[PO, ...]) -> None:
    if len(objects) > MOST_OBJECTS:
        raise wrong(f"one call takes at most {MOST_OBJECTS:,} objects")


_STORING = (Code.TRANSFER_ERROR, Code.NO_SPACE)
_FORMATS = (Code.UNKNOWN_PO_FORMAT, Code.PO_FORMAT_ERROR)
_FINDING = (Code.UNKNOWN_POID, Code.UNKNOWN_VERSION, Code.UNKNOWN_EVIDENCE_FORMAT)
_DELTAS = (Code.UNKNOWN_DELTA_TYPE, Code.DELTA_PROBLEM)
OPERATIONS = {
    operation.name: operation
    for operation in (
        Operation(RetrieveInfo, InfoReply),
        Operation(PreservePO, PreserveReply, (*_STORING, *_FORMATS, Code.UNAVAILABLE)),
        Operation(RetrievePO, RetrieveReply, (*_FINDING, Code.UNKNOWN_PO_FORMAT)),
        Operation(DeletePO, Reply, (Code.UNKNOWN_POID, Code.UNKNOWN_MODE)),
        Operation(UpdatePOC, UpdateReply, (*_STORING, *_DELTAS, Code.UNKNOWN_POID)),
        Operation(RetrieveTrace, TraceReply, (Code.UNKNOWN_POID,)),
        Operation(ValidateEvidence, ValidateReply),
        Operation(Search, SearchReply),
    )
}
