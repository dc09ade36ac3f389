"""Verdicts on signatures that OpenSSL and pyHanko made."""

import hashlib
import io
import json
import random
import socket
import subprocess
import tracemalloc

import pytest
from asn1crypto import cms, core, ocsp, pem
from cryptography.hazmat.primitives.serialization import Encoding
from pyhanko.pdf_utils.generic import NameObject
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.sign.fields import MDPPerm

from sirf_core.errors import NotFound, Refused
from sirf_etsi.signatures.validator import SignatureValidator, recognise
from tests.services.signing import (
    CertificateAuthority,
    cades,
    cades_with,
    days,
    pades,
    pades_with,
    pdf,
    with_another_page_text,
)

DEED = b"A deed"
PASSED = ("passed",)
NO_DATA = ("indeterminate", "TRY_LATER")
REVOKED = ("indeterminate", "REVOKED_NO_POE")
EXPIRED = ("indeterminate", "OUT_OF_BOUNDS_NO_POE")
MALFORMED = ("failed", "FORMAT_FAILURE")
ALTERED = ("failed", "HASH_FAILURE")


@pytest.fixture
def ca(tmp_path):
    return CertificateAuthority(tmp_path / "ca")


@pytest.fixture
def alice(ca):
    return ca.issue("Alice")


@pytest.fixture(params=["cades", "pades"])
def sign(request):
    """Signs in one format, and embeds what it is given."""

    def sign(signer, time_stamper=None, **embedded):
        if request.param == "pades":
            return pades_with(pades(signer, time_stamper=time_stamper), **embedded)
        signature = cades(signer, DEED)
        if time_stamper or embedded:
            return cades_with(signature, time_stamper=time_stamper, **embedded)
        return signature

    return sign


def validate(ca, signed, detached=None, crls=None):
    validator = SignatureValidator([ca.anchor], [ca.crl_file()] if crls is None else crls)
    return validator.validate(
        io.BytesIO(signed), None if detached is None else io.BytesIO(detached)
    )


def verdict(*args, **options):
    found = validate(*args, **options)
    return (found.indication, *(reason.code for reason in found.reasons))


def kept(validation):
    """Return the names of the certificates, and the revocation data as DER."""
    signed = cms.ContentInfo.load(validation.validation_data)["content"]
    names = {each.chosen.subject.native["common_name"] for each in signed["certificates"]}
    lists = [e.chosen if e.name == "crl" else e.chosen["other_rev_info"] for e in signed["crls"]]
    return names, {each.dump() for each in lists}


def test_a_good_signature_passes_and_what_showed_it_is_kept(ca, alice, sign, tmp_path):
    other = CertificateAuthority(tmp_path / "other", "Another CA")
    crls = [ca.crl_file(), other.crl_file()]
    signed = sign(alice)
    found = SignatureValidator([other.anchor, ca.anchor], crls).validate(io.BytesIO(signed))
    (signature,) = found.signatures
    assert (found.indication, found.reasons, found.format) == ("passed", (), recognise(signed[:32]))
    assert (signature.signer, signature.proven_time) == ("Common Name: Alice", None)
    assert days(-0.01) < signature.claimed_time <= found.time
    assert kept(found) == ({"Alice", "Throwaway CA"}, {crls[0].read_bytes()})
    report = json.loads(found.report)
    assert report["indication"] == report["signatures"][0]["indication"] == "passed"
    assert report["validation_data_sha256"] == hashlib.sha256(found.validation_data).hexdigest()
    command = ["openssl", "pkcs7", "-inform", "DER", "-print_certs"]
    shown = subprocess.run(command, input=found.validation_data, capture_output=True).stdout
    assert (shown.count(b"BEGIN CERTIFICATE"), shown.count(b"BEGIN X509 CRL")) == (2, 1)


def test_altered_data_fails(ca, alice, sign):
    assert verdict(ca, sign(alice).replace(DEED, b"A dead")) == ALTERED


def test_an_altered_signature_value_fails(ca, alice):
    signed = cades(alice, DEED)
    assert verdict(ca, signed[:-1] + bytes([signed[-1] ^ 1])) == ("failed", "SIG_CRYPTO_FAILURE")


def test_certificates_that_cannot_be_relied_on(ca, sign, tmp_path):
    ca.revoke(revoked := ca.issue("Revoked"))
    assert verdict(ca, sign(revoked)) == REVOKED
    assert verdict(ca, sign(ca.issue("Expired", end=-1))) == EXPIRED
    assert verdict(ca, sign(ca.issue("Early", start=1))) == EXPIRED
    stranger = CertificateAuthority(tmp_path / "namesake").issue("Stranger")
    assert verdict(ca, sign(stranger)) == ("indeterminate", "NO_CERTIFICATE_CHAIN_FOUND")
    unfit = ca.issue("Unfit", usage="less")
    assert verdict(ca, sign(unfit)) == ("indeterminate", "CHAIN_CONSTRAINTS_FAILURE")


def test_nothing_passes_without_current_revocation_data(ca, alice, sign, tmp_path):
    signed = sign(alice)
    assert verdict(ca, signed, crls=[]) == NO_DATA
    assert verdict(ca, signed, crls=[ca.crl_file(start=-9, end=-2)]) == NO_DATA
    forged = CertificateAuthority(tmp_path / "namesake").crl_file()
    assert verdict(ca, signed, crls=[forged]) == NO_DATA
    assert SignatureValidator([alice.file]).validate(io.BytesIO(signed)).indication != "passed"
    assert SignatureValidator([]).validate(io.BytesIO(signed)).indication == "indeterminate"


def test_embedded_revocation_data_is_used_and_kept(ca, alice, sign):
    for kind, data in (("crls", ca.crl()), ("ocsps", ca.ocsp(alice))):
        found = validate(ca, sign(alice, **{kind: [data]}), crls=[])
        assert (found.indication, kept(found)[1]) == ("passed", {data})
    ca.revoke(alice)
    assert verdict(ca, sign(alice, ocsps=[ca.ocsp(alice)]), crls=[]) == REVOKED


def test_embedded_good_news_does_not_hide_a_revocation(ca, alice, sign):
    signed = sign(alice, ocsps=[ca.ocsp(alice, start=-2)], crls=[ca.crl(start=-2)])
    ca.revoke(alice)
    assert verdict(ca, signed) == REVOKED


def test_the_older_places_for_validation_data(ca, tmp_path):
    below = CertificateAuthority(tmp_path / "below", "Issuing CA", ca)
    signer = below.issue("Alice")
    basic = ocsp.OCSPResponse.load(below.ocsp(signer))["response_bytes"]["response"].contents
    values = {
        "23": der(0x30, below.own.certificate.public_bytes(Encoding.DER)),
        "24": der(0x30, der(0xA0, der(0x30, ca.crl())) + der(0xA1, der(0x30, basic))),
    }
    whole = cms.ContentInfo.load(cades(signer._replace(chain=()), DEED))
    whole["content"]["signer_infos"][0]["unsigned_attrs"] = [
        {"type": f"1.2.840.113549.1.9.16.2.{arc}", "values": [core.Any.load(value)]}
        for arc, value in values.items()
    ]
    assert verdict(ca, whole.dump(), crls=[]) == PASSED


def der(tag, contents):
    return bytes([tag, 0x82]) + len(contents).to_bytes(2) + contents


def test_every_certificate_of_the_path_needs_revocation_data(ca, sign, tmp_path):
    below = CertificateAuthority(tmp_path / "below", "Issuing CA", ca)
    signed = sign(below.issue("Alice"))
    found = validate(ca, signed, crls=[ca.crl_file(), below.crl_file()])
    assert found.indication == "passed"
    assert kept(found)[0] == {"Alice", "Issuing CA", "Throwaway CA"}
    assert verdict(ca, signed, crls=[below.crl_file()]) == NO_DATA
    ca.revoke(below.own)
    crls = [ca.crl_file(), below.crl_file()]
    assert verdict(ca, signed, crls=crls) == ("indeterminate", "REVOKED_CA_NO_POE")


def test_missing_revocation_data_hides_nothing_worse(ca, tmp_path):
    below = CertificateAuthority(tmp_path / "below", "Issuing CA", ca)
    damaged = below.issue("Damaged")
    encoded = damaged.certificate.public_bytes(Encoding.DER).replace(b"Damaged", b"Altered")
    damaged.file.write_bytes(
        damaged.file.read_bytes().partition(b"-----BEGIN CERT")[0]
        + pem.armor("CERTIFICATE", encoded)
    )
    for signer, code in (
        (damaged, "CERTIFICATE_CHAIN_GENERAL_FAILURE"),
        (below.issue("Expired", end=-1), "OUT_OF_BOUNDS_NO_POE"),
        (below.issue("Unfit", usage="less"), "CHAIN_CONSTRAINTS_FAILURE"),
    ):
        assert verdict(ca, cades(signer, DEED), crls=[]) == ("indeterminate", code)
    signed = cades(signer := below.issue("Alice"), DEED)
    good_news = cades_with(signed, ocsps=[ca.ocsp(below.own), below.ocsp(signer)])
    below.revoke(signer, day=-10)
    assert verdict(ca, cades_with(signed, ocsps=[below.ocsp(signer)]), crls=[]) == REVOKED
    assert verdict(ca, signed, crls=[below.crl_file(start=-9, end=-2)]) == REVOKED
    assert verdict(ca, good_news, crls=[below.crl_file()]) == REVOKED


def test_a_trusted_time_stamp_outlasts_revocation_and_expiry(ca, tmp_path):
    def sign(signer, stamper, **embedded):
        return cades_with(cades(signer, DEED), time_stamper=stamper, **embedded)

    stamper = ca.time_stamper(day=-30)
    before, after, expired = ca.issue("Before"), ca.issue("After"), ca.issue("Expired", end=-10)
    old_crl = ca.crl(start=-29, end=-22)
    ca.revoke(before, day=-40), ca.revoke(after, day=-20)
    found = validate(ca, sign(after, stamper))
    assert (found.indication, found.signatures[0].proven_time) == ("passed", stamper.fixed_dt)
    assert "Throwaway TSA" in kept(found)[0]
    assert verdict(ca, pades(after, time_stamper=stamper)) == PASSED
    assert verdict(ca, sign(before, stamper)) == REVOKED
    assert verdict(ca, sign(expired, stamper, crls=[old_crl])) == PASSED
    # Today's CRL need not list a certificate that has expired, but counts where it does.
    assert verdict(ca, sign(expired, stamper)) == EXPIRED
    ca.revoke(expired, day=-35)
    assert verdict(ca, sign(expired, stamper, crls=[old_crl])) == EXPIRED
    stranger = CertificateAuthority(tmp_path / "other", "Another CA").time_stamper(day=-30)
    (signature,) = validate(ca, sign(after, stranger)).signatures
    assert (signature.indication, signature.proven_time) == ("indeterminate", None)
    assert "not relied on" in signature.notes[0]


def test_no_url_is_followed(tmp_path, sign):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        ca = CertificateAuthority(tmp_path / "ca", url=url)
        below = CertificateAuthority(tmp_path / "below", "Issuing CA", ca, url)
        assert verdict(ca, sign(ca.issue("Alice")), crls=[]) == NO_DATA
        assert verdict(ca, sign(below.issue("Bob")._replace(chain=())))[0] == "indeterminate"
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_detached_cades(ca, alice):
    signed = cades(alice, DEED, detached=True)
    assert verdict(ca, signed, DEED) == PASSED
    assert verdict(ca, signed, b"") == ALTERED
    assert verdict(ca, signed) == ("indeterminate", "SIGNED_DATA_NOT_FOUND")
    assert verdict(ca, cades(alice, DEED), DEED) == PASSED
    assert verdict(ca, cades(alice, DEED), b"Another deed") == ALTERED


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["-stream"], PASSED),
        (["-md", "sha512"], PASSED),
        (["-keyid"], PASSED),
        (["-md", "sha1"], ("indeterminate", "CRYPTO_CONSTRAINTS_FAILURE")),
        (["-nocerts"], ("indeterminate", "NO_SIGNING_CERTIFICATE_FOUND")),
    ],
)
def test_forms_of_cades(ca, alice, options, expected):
    assert verdict(ca, cades(alice, DEED * 2000, options=options)) == expected


def test_one_bad_signature_among_several_decides(ca, alice):
    bob = ca.issue("Bob")
    both = (cades(alice, DEED, also=[bob]), pades(bob, pades(alice), field="Second"))
    assert [verdict(ca, signed) for signed in both] == [PASSED, PASSED]
    ca.revoke(alice)
    for signed in both:
        found = validate(ca, signed)
        each = {s.signer.split()[-1]: s.indication for s in found.signatures}
        assert (found.indication, each) == (REVOKED[0], {"Alice": REVOKED[0], "Bob": "passed"})


def test_a_pdf_that_was_changed_after_signing(ca, alice):
    signed = pades(alice)
    changed = with_another_page_text(signed)
    assert verdict(ca, changed) == MALFORMED
    assert (
        verdict(ca, signed + b"% a remark\n" + signed[signed.rindex(b"startxref") :]) == MALFORMED
    )
    found = validate(ca, pades(alice, changed, field="Second"))
    each = [(signature.field, signature.indication) for signature in found.signatures]
    assert (found.indication, each) == ("failed", [("Signature", "failed"), ("Second", "passed")])


def test_a_change_that_may_be_harmless_is_undecided(ca, alice):
    writer = IncrementalPdfFileWriter(io.BytesIO(pades(alice)))
    writer.root["/PageMode"] = NameObject("/FullScreen")
    writer.update_root()
    writer.write(changed := io.BytesIO())
    assert verdict(ca, changed.getvalue()) == ("indeterminate", "SIG_CONSTRAINTS_FAILURE")


def test_an_irregular_pdf_passes_only_while_nothing_is_added(ca, alice):
    signed = pades(alice, pdf().replace(b"/Size 6", b"/Size 5"))
    assert verdict(ca, signed) == PASSED
    assert verdict(ca, pades(alice, signed, field="Second"))[0] == "indeterminate"


def test_padding_and_unreadable_extras_spoil_nothing(ca, alice):
    signed = cades(alice, DEED)
    assert verdict(ca, signed + bytes(99)) == verdict(ca, pades(alice) + b"\r\n") == PASSED
    assert verdict(ca, cades_with(signed, ocsps=[der(0x30, ca.crl())])) == PASSED


def test_an_unknown_algorithm_is_not_called_a_forgery(ca, alice):
    whole = cms.ContentInfo.load(cades(alice, DEED))
    whole["content"]["signer_infos"][0]["signature_algorithm"] = {"algorithm": "2.999.1"}
    assert verdict(ca, whole.dump()) == ("indeterminate", "CRYPTO_CONSTRAINTS_FAILURE")


def test_a_certified_pdf_allows_only_what_it_says(ca, alice):
    locked = pades(alice, certify=True, docmdp_permissions=MDPPerm.NO_CHANGES)
    assert verdict(ca, pades_with(locked, crls=[ca.crl()]), crls=[]) == PASSED
    assert verdict(ca, with_another_page_text(locked)) == MALFORMED


def test_a_document_time_stamp_proves_the_time_but_is_no_signature(ca, alice):
    stamper = ca.time_stamper(day=-30)
    ca.revoke(alice, day=-20)
    found = validate(ca, pades_with(pades(alice), time_stamper=stamper))
    each = [(s.is_time_stamp, s.proven_time) for s in found.signatures]
    assert each == [(False, stamper.fixed_dt), (True, stamper.fixed_dt)]
    assert found.indication == "passed"
    stamped = pades_with(pdf(), time_stamper=stamper)
    assert verdict(ca, stamped) == MALFORMED
    assert verdict(ca, pades(alice, stamped)) == REVOKED


def test_a_signature_of_an_unknown_kind_is_not_passed_over(ca, alice):
    odd = pades(alice).replace(b"CAdES", b"XAdES")
    found = validate(ca, pades(alice, odd, field="Second"))
    assert sorted(s.indication for s in found.signatures) == ["indeterminate", "passed"]
    assert found.indication == "indeterminate"


def test_what_holds_no_signature_fails(ca, alice):
    signed = cades(alice, DEED)
    only_certificates = validate(ca, signed).validation_data
    for data in (b"", b"0", b"text", b"%PDF-1.7\n", pdf(), signed[:40], signed + b"x"):
        assert verdict(ca, data) == MALFORMED, data
    assert verdict(ca, only_certificates) == MALFORMED
    assert [recognise(data) for data in (b"", b"0", ca.crl(), b"PK\3\4")] == [None] * 4


def test_damage_anywhere_gives_a_verdict_and_a_report(ca, alice, sign):
    signed, chance = sign(alice, ocsps=[ca.ocsp(alice)]), random.Random(1)
    places = [at for at, byte in enumerate(signed) if byte != ord("0")]  # which pads a PDF
    for at in chance.sample(places, 15):
        found = validate(
            ca, signed[:at] + bytes([signed[at] ^ 1 << chance.randrange(8)]) + signed[at + 1 :]
        )
        assert json.loads(found.report)["indication"] == found.indication
        assert bool(found.reasons) == (found.indication != "passed")


def test_certificates_that_name_each_other_end_the_search(ca, tmp_path):
    loop = CertificateAuthority(tmp_path / "loop", "Loop")
    signer = loop.issue("Alice")
    twins = [loop.issue("Loop", usage="ca", key=loop.own.key).certificate for _ in range(14)]
    signed = cades(signer._replace(chain=twins), DEED)
    assert verdict(ca, signed) == ("indeterminate", "NO_CERTIFICATE_CHAIN_FOUND")


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def test_large_input_takes_little_memory(ca, alice):
    data = b"x" * (16 << 20)
    validator = SignatureValidator([ca.anchor], [ca.crl_file()])
    for streams in (
        [Pipe(cades(alice, data))],
        [io.BytesIO(cades(alice, data, detached=True)), Pipe(data)],
        [io.BytesIO(pades(alice, pdf(data)))],
    ):
        tracemalloc.start()
        try:
            assert validator.validate(*streams).indication == "passed"
            assert tracemalloc.get_traced_memory()[1] < 4 << 20
        finally:
            tracemalloc.stop()


def test_a_pdf_that_is_too_large_to_examine_is_undecided(ca, alice, monkeypatch):
    monkeypatch.setattr("sirf_etsi.signatures.pades._MOST_PARSED", 4 << 20)
    signed = pades(alice, pdf(b"x" * (5 << 20)))
    assert verdict(ca, signed) == PASSED
    assert verdict(ca, pades(alice, signed, field="Second")) == ("indeterminate", "GENERIC")


def test_the_operators_files(ca, alice, tmp_path):
    validator = SignatureValidator([ca.anchor], [ca.crl_file()])
    signed = io.BytesIO(cades(alice, DEED))
    assert validator.validate(signed).indication == "passed"
    ca.revoke(alice), ca.crl_file()
    assert validator.validate(signed).indication == "indeterminate"
    with pytest.raises(Refused, match="crl holds no certificate"):
        SignatureValidator([ca.crl_file()])
    with pytest.raises(Refused, match="pem holds no CRL"):
        SignatureValidator([ca.anchor], [ca.anchor])
    with pytest.raises(NotFound):
        SignatureValidator([tmp_path / "absent"])
