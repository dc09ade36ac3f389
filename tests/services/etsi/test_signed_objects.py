import io
import json

import pytest
from pyhanko.pdf_utils.writer import PdfFileWriter

import sirf_core
from sirf_etsi.profiles import CADES, PADES, SIGNATURES
from tests.services.etsi.clients import b64, data_of, po
from tests.services.signing import CertificateAuthority, cades, cades_with, pades, pdf


@pytest.fixture(scope="module")
def signer(signers):
    return signers.issue("A notary")


def test_signatures_are_kept_with_what_showed_them_valid_all_under_evidence(alice, signer, tsa):
    plain = pdf()
    sent = [
        po(cades(signer, b"attached"), formatId=CADES),
        po(pades(signer), mimeType="application/pdf"),
        po(plain, mimeType="application/pdf", id="plain"),
        po(cades(signer, plain, detached=True), formatId=CADES, id="beside", relObj=["plain"]),
    ]
    poid = alice.preserve(*sent, profile=SIGNATURES)
    assert alice.call("RetrievePO", poId=poid, sor="PO")["po"] == sent
    found = alice.call("RetrievePO", poId=poid, sor="POwithDetachedEvidence")["po"]
    objects, records = found[:10], found[10:]
    for item, record in zip(objects, records, strict=True):
        assert (
            sirf_core.check_evidence(data_of(record), [data_of(item)], trust=tsa.ca).exit_code == 0
        )
    reports = [item for item in objects if item.get("mimeType") == "application/json"]
    assert [json.loads(data_of(item))["indication"] for item in reports] == ["passed"] * 3
    assert [item["relObj"] for item in reports] == [["v1-0001"], ["v1-0002"], ["beside"]]
    alice.call("DeletePO", poId=poid, mod="OnlySubDOs")
    assert alice.fetch(poid, "Evidence") == [data_of(item) for item in found[4:]]


def test_what_does_not_pass_is_not_preserved_as_a_signature(alice, signers, signer, tmp_path):
    revoked, stranger = signers.issue("A thief"), CertificateAuthority(tmp_path, "Other").issue("X")
    signers.revoke(revoked)
    signers.crl_file()
    good = alice.preserve(po(cades(signer, b"good"), formatId=CADES), profile=SIGNATURES)
    before = alice.call("Search")["poId"]
    for said, item in {
        "HASH_FAILURE": po(cades(signer, b"pay 100").replace(b"pay 100", b"pay 900")),
        "REVOKED": po(cades(revoked, b"x"), formatId=CADES),
        "NO_CERTIFICATE_CHAIN": po(pades(stranger), formatId=PADES),
        "SIGNED_DATA_NOT_FOUND": po(cades(signer, b"x", detached=True), formatId=CADES),
        "FORMAT_FAILURE": po(pdf(), formatId=PADES),
        "not in the format": po(b"text", formatId=CADES),
    }.items():
        reply = alice.call("PreservePO", "POFormatError", pro=SIGNATURES, po=[item])
        assert said in reply["result"]["msg"]["value"]
        alice.call("UpdatePOC", "DeltaPOCInternalProblem", poId=good, deltaPoc=[item])
    alice.call("PreservePO", "POFormatError", pro=SIGNATURES, po=[po(b"unsigned")])
    assert alice.call("Search")["poId"] == before


def test_without_current_revocation_data_it_is_kept_with_a_warning(alice, signers, signer):
    signers.crl_file(start=-20, end=-10)
    try:
        item = po(cades(signer, b"x"), formatId=CADES)
        reply = alice.call("PreservePO", "requestOnlyPartlySuccessful", pro=SIGNATURES, po=[item])
    finally:
        signers.crl_file()
    assert json.loads(alice.fetch(reply["poId"], "Evidence")[1])["indication"] == "indeterminate"


def test_a_pdf_that_cannot_be_looked_into_does_not_pass_for_an_unsigned_one(alice, signer):
    writer, locked = PdfFileWriter(), io.BytesIO()
    writer.encrypt("owner", "user")
    writer.write(locked)
    items = [po(cades(signer, b"x"), formatId=CADES), po(locked.getvalue())]
    reply = alice.call("PreservePO", "requestOnlyPartlySuccessful", pro=SIGNATURES, po=items)
    assert "object 2 is preserved, but not validated" in reply["result"]["msg"]["value"]


def test_every_object_that_is_not_validated_is_refused_or_named(alice, signer):
    signature, signed = cades(signer, b"x"), pades(signer)
    pem = f"-----BEGIN PKCS7-----\n{b64(signature)}\n-----END PKCS7-----\n".encode()
    poid = alice.preserve(po(signature), profile=SIGNATURES)
    others = [signed[:-8], b"\n" + signed, pem, pdf(), *[b"plain"] * 8]
    items = [po(data, id=f"n{number}") for number, data in enumerate(others)]
    for item in items[:5]:
        alice.call("UpdatePOC", "DeltaPOCInternalProblem", poId=poid, deltaPoc=[item])
    reply = alice.call(
        "UpdatePOC", "requestOnlyPartlySuccessful", poId=poid, deltaPoc=[po(signature), *items]
    )
    for item in items:
        assert f"{item['id']} is preserved, but not validated" in reply["result"]["msg"]["value"]


def test_a_refusal_says_whose_data_is_missing(alice, signers):
    expired = cades(signers.issue("Retired", -300, -10), b"x")
    items = [po(cades_with(expired, time_stamper=signers.time_stamper(-20)))]
    reply = alice.call("PreservePO", "POFormatError", pro=SIGNATURES, po=items)
    assert "what is missing is a revocation list" in reply["result"]["msg"]["value"]
    signers.crl_file().write_bytes(b"")
    try:
        alice.call("PreservePO", "internalError", pro=SIGNATURES, po=items)
    finally:
        signers.crl_file()
