"""Certificates, CRLs and OCSP responses: reading them from signatures, and writing them out."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from asn1crypto import cms, core, crl, ocsp, pdf, x509

_CERTIFICATE_VALUES = "1.2.840.113549.1.9.16.2.23"
_REVOCATION_VALUES = "1.2.840.113549.1.9.16.2.24"
_ADOBE_ARCHIVAL = "1.2.840.113583.1.1.8"
_TIME_STAMP = "1.2.840.113549.1.9.16.2.14"
_OCSP_FORMAT = "1.3.6.1.5.5.7.16.2"


class _RevocationValues(core.Sequence):  # type: ignore[misc]
    _fields = [
        ("crls", core.SequenceOf, {"explicit": 0, "optional": True, "spec": core.Any}),
        ("ocsps", core.SequenceOf, {"explicit": 1, "optional": True, "spec": core.Any}),
        ("others", core.Any, {"optional": True}),
    ]


class Material:
    """Nothing in it is trusted. Each item is held once, and a malformed one is left out."""

    def __init__(self) -> None:
        self.certificates: dict[bytes, x509.Certificate] = {}
        self.crls: dict[bytes, crl.CertificateList] = {}
        self.ocsps: dict[bytes, ocsp.OCSPResponse] = {}

    def add(
        self, certificates: Iterable[Any] = (), crls: Iterable[Any] = (), ocsps: Iterable[Any] = ()
    ) -> None:
        for held, kind, items in (
            (self.certificates, x509.Certificate, certificates),
            (self.crls, crl.CertificateList, crls),
            (self.ocsps, ocsp.OCSPResponse, ocsps),
        ):
            for der in (item.dump() for item in items):
                with suppress(ValueError):
                    if der not in held and _is_readable(item := kind.load(der)):
                        held[der] = item

    def add_embedded(self, signed: cms.SignedData) -> None:
        """Take what a signature carries, in the places of today's CAdES and of the older forms."""
        self._add_lists(signed)
        for signer in signed["signer_infos"]:
            for token in time_stamps(signer):
                with suppress(ValueError):
                    self._add_lists(token)
            for value in attribute_values(signer, _CERTIFICATE_VALUES):
                self.add(core.SequenceOf.load(value.dump(), spec=x509.Certificate))
            for value in attribute_values(signer, _REVOCATION_VALUES):
                lists = _RevocationValues.load(value.dump())
                self.add(crls=lists["crls"], ocsps=map(_whole_response, lists["ocsps"]))
            for value in attribute_values(signer, _ADOBE_ARCHIVAL):
                lists = pdf.RevocationInfoArchival.load(value.dump())
                self.add(crls=lists["crl"], ocsps=lists["ocsp"])

    def _add_lists(self, signed: cms.SignedData) -> None:
        self.add(each.chosen for each in signed["certificates"] if each.name == "certificate")
        for each in signed["crls"]:
            if each.name == "crl":
                self.add(crls=[each.chosen])
            elif each.chosen["other_rev_info_format"].dotted == _OCSP_FORMAT:
                self.add(ocsps=[each.chosen["other_rev_info"]])

    def as_cms(self) -> bytes:
        others = [
            {"other_rev_info_format": _OCSP_FORMAT, "other_rev_info": response}
            for response in self.ocsps.values()
        ]
        signed = {
            "version": "v5" if others else "v1",
            "digest_algorithms": [],
            "encap_content_info": {"content_type": "data"},
            "certificates": list(self.certificates.values()),
            "crls": [
                *(cms.RevocationInfoChoice("crl", each) for each in self.crls.values()),
                *(cms.RevocationInfoChoice("other", each) for each in others),
            ],
            "signer_infos": [],
        }
        return bytes(cms.ContentInfo({"content_type": "signed_data", "content": signed}).dump())


def attribute_values(signer: cms.SignerInfo, oid: str) -> list[Any]:
    """Return the values that can be read. Anyone may add unsigned ones, so they spoil nothing."""
    values: list[Any] = []
    for each in (*signer["signed_attrs"], *signer["unsigned_attrs"]):
        with suppress(ValueError):
            values += list(each["values"]) if each["type"].dotted == oid else []
    return values


def time_stamps(signer: cms.SignerInfo) -> list[cms.SignedData]:
    return [token["content"] for token in attribute_values(signer, _TIME_STAMP)]


def answers(response: ocsp.OCSPResponse) -> list[ocsp.SingleResponse]:
    if response["response_status"].native != "successful":
        return []
    return list(response.basic_ocsp_response["tbs_response_data"]["responses"])


def _is_readable(item: Any) -> bool:
    """asn1crypto parses a part only when it is asked for it."""
    return bool(answers(item) if isinstance(item, ocsp.OCSPResponse) else item.issuer.hashable)


def _whole_response(basic: core.Any) -> ocsp.OCSPResponse:
    content = {
        "response_type": "basic_ocsp_response",
        "response": ocsp.BasicOCSPResponse.load(basic.dump()),
    }
    return ocsp.OCSPResponse({"response_status": "successful", "response_bytes": content})
