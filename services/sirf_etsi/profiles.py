"""The profiles that the service offers, and the identifiers of formats from annex A."""

from __future__ import annotations

from datetime import UTC, datetime

from sirf_etsi.protocol.descriptions import (
    Format,
    Offer,
    Parameter,
    Policy,
    PolicyReference,
    Profile,
    StorageModel,
    Text,
    Validity,
)
from sirf_etsi.protocol.messages import OPERATIONS

STORAGE = "urn:sirf-storage:etsi:profile:storage:1"
SIGNATURES = "urn:sirf-storage:etsi:profile:signatures:1"
DIGESTS = "urn:sirf-storage:etsi:profile:digests:1"

CADES = "http://uri.etsi.org/ades/CAdES"
PADES = "http://uri.etsi.org/ades/PAdES"
XADES = "http://uri.etsi.org/ades/XAdES"
ASIC_E = "http://uri.etsi.org/ades/ASiC/type/ASiC-E"
ASIC_ERS = "http://uri.etsi.org/ades/ASiC/type/ASiC-ERS"
XAIP = "http://www.bsi.bund.de/tr-esor/xaip/1.2"
DIGEST_LIST = "http://uri.etsi.org/19512/format/DigestList"
RECORD = "urn:ietf:rfc:4998:EvidenceRecord"
# Annexes A and F spell these differently.
RECORD_SPELLINGS = (RECORD, "urn:ietf:rfc:4998")
XML_RECORD_SPELLINGS = ("urn:ietf:rfc:6283:EvidenceRecord", "urn:ietf:rfc:6283")

_TIME_STAMPS = (
    "urn:ietf:rfc:3161:TimeStampToken",
    "http://uri.etsi.org/ades/CADES/archive-time-stamp-v3",
    "http://uri.etsi.org/ades/CAdES/archive-time-stamp-v3",
    "http://uri.etsi.org/ades/XAdES/ArchiveTimeStamp",
    "http://uri.etsi.org/ades/PAdES/document-time-stamp",
)

INPUT_FORMATS = {
    STORAGE: (
        *(CADES, PADES, XADES, ASIC_E, ASIC_ERS, XAIP, DIGEST_LIST),
        *(*RECORD_SPELLINGS, *XML_RECORD_SPELLINGS, *_TIME_STAMPS),
    ),
    SIGNATURES: (CADES, PADES),
    DIGESTS: (DIGEST_LIST,),
}
DIGEST_METHODS = {
    "urn:oid:2.16.840.1.101.3.4.2.1": "sha256",
    "urn:oid:2.16.840.1.101.3.4.2.2": "sha384",
    "urn:oid:2.16.840.1.101.3.4.2.3": "sha512",
    "http://www.w3.org/2001/04/xmlenc#sha256": "sha256",
    "http://www.w3.org/2001/04/xmldsig-more#sha384": "sha384",
    "http://www.w3.org/2001/04/xmlenc#sha512": "sha512",
}
RETENTION_DAYS = 90
"""How long the evidence for a digest list is kept, at the least."""

_GENERAL_DATA = "http://uri.etsi.org/19512/goal/pgd"
_SIGNED_DATA = "http://uri.etsi.org/19512/goal/pds"
_EVIDENCE_POLICY = Policy(
    "http://uri.etsi.org/19512/policy/preservation-evidence",
    PolicyReference("urn:sirf-storage:etsi:policy:evidence:1"),
)
_SIGNATURE_POLICY = Policy(
    "http://uri.etsi.org/19512/policy/signature-validation",
    PolicyReference("urn:sirf-storage:etsi:policy:signatures:1"),
)
_FILTER = Text(
    "Terms of the form KEY=VALUE, separated by spaces, which must all hold. The keys are poid, "
    "profile, id, mimeType, formatId, pronomId, sha256, since and until. A value may be quoted, "
    "and may have * for any text. An empty filter lists all of the user's POIDs."
)


def _offer(name: str, profile: str) -> Offer:
    methods = (Parameter("DigestMethod", formats=tuple(map(Format, DIGEST_METHODS))),)
    taken = tuple(Format(f, methods if profile == DIGESTS else ()) for f in INPUT_FORMATS[profile])
    given = Format(RECORD if profile == DIGESTS else ASIC_ERS, is_default=True)
    records = (Format(RECORD), Format(XML_RECORD_SPELLINGS[0]))
    inputs = {
        "PreservePO": Parameter("PO", formats=taken),
        "UpdatePOC": Parameter("DeltaPOC", (Text("The objects are added to the latest version."),)),
        "ValidateEvidence": Parameter("Evidence", formats=records),
        "Search": Parameter("Filter", (_FILTER,)),
    }
    outputs = (Parameter("PO", formats=(given,)),) if name == "RetrievePO" else ()
    return Offer(name, (inputs[name],) if name in inputs else (), outputs)


def _profile(identifier: str, description: str) -> Profile:
    is_temporary, is_signed = identifier == DIGESTS, identifier == SIGNATURES
    lacking = ("DeletePO", "UpdatePOC") if is_temporary else ()
    return Profile(
        id=identifier,
        descriptions=(Text(f"{description} This is not a qualified preservation service."),),
        offers=tuple(_offer(name, identifier) for name in OPERATIONS if name not in lacking),
        policies=(_EVIDENCE_POLICY, _SIGNATURE_POLICY) if is_signed else (_EVIDENCE_POLICY,),
        validity=Validity(datetime(2025, 1, 1, tzinfo=UTC)),
        storage=StorageModel.TEMPORARY if is_temporary else StorageModel.WITH_STORAGE,
        goals=(_SIGNED_DATA, _GENERAL_DATA) if is_signed else (_GENERAL_DATA,),
        evidence_formats=(Format(RECORD, is_default=True),),
        retention=f"P{RETENTION_DAYS}D" if is_temporary else None,
    )


_ALL = (
    _profile(STORAGE, "Keeps any data as it is, with an evidence record for each object."),
    _profile(DIGESTS, "Makes an evidence record for each list of digests, to be fetched later."),
    _profile(
        SIGNATURES,
        "Validates CAdES and PAdES signatures against the operator's trust anchors, and keeps "
        "them, their validation data and a report, with an evidence record for each.",
    ),
)


def offered(*, has_anchors: bool) -> dict[str, Profile]:
    """No signature can be found valid without trust anchors, so that profile needs them."""
    return {profile.id: profile for profile in _ALL if has_anchors or profile.id != SIGNATURES}
