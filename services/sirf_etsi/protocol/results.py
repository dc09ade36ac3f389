"""The result codes of clause 5.3, and the error that carries one to the client."""

from __future__ import annotations

from enum import StrEnum

_DSS = "urn:oasis:names:tc:dss:1.0:"
_ERROR = "http://uri.etsi.org/19512/error/"
_WARNING = "http://uri.etsi.org/19512/warning/"


class Major(StrEnum):
    SUCCESS = f"{_DSS}resultmajor:Success"
    REQUESTER_ERROR = f"{_DSS}resultmajor:RequesterError"
    RESPONDER_ERROR = f"{_DSS}resultmajor:ResponderError"
    UNDECIDED = f"{_DSS}resultmajor:InsufficientInformation"
    PENDING = f"{_DSS}profiles:asynchronousprocessing:resultmajor:Pending"


class Code(StrEnum):
    NO_PERMISSION = f"{_ERROR}noPermission"
    INTERNAL_ERROR = f"{_ERROR}internalError"
    PARAMETER_ERROR = f"{_ERROR}parameterError"
    NOT_SUPPORTED = f"{_ERROR}notSupported"
    TRANSFER_ERROR = f"{_ERROR}transferError"
    NO_SPACE = f"{_ERROR}noSpaceError"
    UNKNOWN_PO_FORMAT = f"{_ERROR}unknownPOFormat"
    PO_FORMAT_ERROR = f"{_ERROR}POFormatError"
    UNAVAILABLE = f"{_ERROR}externalServiceUnavailable"
    UNKNOWN_EVIDENCE_FORMAT = f"{_ERROR}unknownEvidenceFormat"
    UNKNOWN_POID = f"{_ERROR}unknownPOID"
    UNKNOWN_VERSION = f"{_ERROR}unknownVersionID"
    UNKNOWN_MODE = f"{_ERROR}unknownMode"
    UNKNOWN_DELTA_TYPE = f"{_ERROR}unknownDeltaPOCType"
    DELTA_PROBLEM = f"{_ERROR}DeltaPOCInternalProblem"
    LOW_SPACE = f"{_WARNING}lowSpace"
    PARTLY = f"{_WARNING}requestOnlyPartlySuccessful"

    @property
    def major(self) -> Major:
        if self.startswith(_WARNING):
            return Major.SUCCESS
        is_ours = self in (Code.INTERNAL_ERROR, Code.NO_SPACE, Code.UNAVAILABLE)
        return Major.RESPONDER_ERROR if is_ours else Major.REQUESTER_ERROR


class Failure(Exception):
    """A call ends with this code. The message is for the client, and names nothing of others."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code


class Malformed(Failure):
    """The body is no message at all, so the HTTP status tells of it too."""

    def __init__(self, message: str, status: int = 400, fault: str = "Sender") -> None:
        super().__init__(Code.PARAMETER_ERROR, message)
        self.status, self.fault = status, fault


def wrong(message: str) -> Failure:
    return Failure(Code.PARAMETER_ERROR, message)


def shown(text: str) -> str:
    """Return a client's text as a message may quote it."""
    return ascii(text[:80]) + ("..." if len(text) > 80 else "")
