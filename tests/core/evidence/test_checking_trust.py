"""When a sound record is believed."""

import asyncio

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from sirf_core.errors import NotFound, Refused
from sirf_core.evidence.records import encode_record
from sirf_core.operations.check_evidence import check_evidence
from tests.core.evidence.made_up import Ca, Signer, begun, rehashed, renewed
from tests.servers.tsa import pem

DATA = b"deed"
CA = Ca()
SIGNER, OLD = Signer(CA), Signer(CA, end=2015)
NEW = begun(DATA, SIGNER.at(2020))


@pytest.fixture
def check(tmp_path):
    def run(chains, *anchors):
        files = [each.saved(tmp_path / f"{n}.pem") for n, each in enumerate(anchors or [CA])]
        return check_evidence(encode_record(chains), [DATA], trust=files)

    return run


def proven(result):
    return result.exit_code, result.proven_at and int(result.proven_at[:4])


def test_only_the_right_anchor_gives_trust(check):
    assert proven(check(NEW)) == proven(check(NEW, Ca("Other"), CA)) == (0, 2020)
    other, namesake = check(NEW, Ca("Other")), check(NEW, Ca())
    assert proven(other) == proven(namesake) == (3, None)
    assert "does not lead to a trusted certificate" in other.why
    assert other.existed_at == "2020-01-01T00:00:00Z"


@pytest.mark.parametrize("trust", [None, []])
def test_a_root_inside_the_token_is_no_anchor(check, trust):
    chains = begun(DATA, SIGNER.at(2020, carrying=[SIGNER, CA]))
    assert proven(check_evidence(encode_record(chains), [DATA], trust=trust)) == (3, None)
    assert proven(check(chains, Ca("Other"))) == (3, None)


def test_the_signer_itself_may_be_the_anchor(check):
    assert proven(check(NEW, SIGNER)) == (0, 2020)
    assert proven(check(begun(DATA, OLD.at(2010)), OLD)) == (3, None)


def test_a_signer_that_the_token_lacks_may_come_with_the_anchors(check):
    chains = begun(DATA, SIGNER.at(2020, carrying=[]))
    assert "does not carry the certificate" in check(chains).why
    assert proven(check(chains, SIGNER)) == (0, 2020)


def test_certificates_between_signer_and_anchor(check):
    def through(middle):
        signer = Signer(middle)
        return check(begun(DATA, signer.at(2010, carrying=[signer, middle])))

    assert proven(through(Ca("Middle", issuer=CA))) == (0, 2010)
    lapsed = through(Ca("Middle", end=2015, issuer=CA))
    assert proven(lapsed) == (3, None) and "expired" in lapsed.why
    assert proven(through(Signer(CA))) == (3, None)  # which is no CA


def test_certificates_that_all_name_each_other_end_the_search(check):
    ring = [Ca() for _ in range(30)]
    signer = Signer(ring[0])
    chains = begun(DATA, signer.at(2020, carrying=[signer, *ring]))
    assert proven(check(chains)) == proven(check(chains, Ca("Other"))) == (3, None)


def test_an_expired_certificate_counts_only_if_it_was_renewed_in_time(check):
    first = begun(DATA, OLD.at(2010))
    never = check(first)
    assert proven(never) == (3, None)
    assert never.why.endswith("expired at 2015-01-01T00:00:00Z, and it was not renewed")
    assert proven(check(renewed(first, SIGNER.at(2014)))) == (0, 2010)
    assert proven(check(rehashed(first, DATA, SIGNER.at(2014)))) == (0, 2010)
    late = check(renewed(first, SIGNER.at(2016)))
    assert proven(late) == (3, 2016) and "renewed only at 2016" in late.why
    assert [token.trusted for token in late.chains[0].time_stamps] == [False, True]


def test_a_stranger_cannot_vouch_that_a_renewal_was_in_time(check):
    chains = renewed(begun(DATA, OLD.at(2010)), Signer(Ca("Other")).at(2014))
    assert proven(check(chains)) == (3, None)
    assert proven(check(renewed(chains, SIGNER.at(2020)))) == (3, 2020)


def test_a_time_in_the_future_is_not_believed(check):
    result = check(begun(DATA, SIGNER.at(2099)))
    assert proven(result) == (3, None) and "in the future" in result.why


def test_sha1_counts_only_if_it_was_replaced_before_it_was_broken(check):
    hashed = begun(DATA, SIGNER.at(2010), "sha1")
    assert "rested on sha1" in check(hashed).why
    assert proven(check(renewed(hashed, SIGNER.at(2012)))) == (3, None)
    assert proven(check(rehashed(hashed, DATA, SIGNER.at(2012)))) == (0, 2010)
    assert proven(check(rehashed(hashed, DATA, SIGNER.at(2020)))) == (3, 2020)
    signed = begun(DATA, SIGNER.at(2010, signed_with="sha1"))
    assert proven(check(signed)) == (3, None)
    assert proven(check(renewed(signed, SIGNER.at(2012)))) == (0, 2010)


def test_anchors_come_in_der_or_in_a_bundle(tmp_path):
    path = tmp_path / "anchors"
    bundle = b"# two of them\n" + pem(Ca("Other").certificate) + pem(CA.certificate)
    for content in (CA.certificate.public_bytes(Encoding.DER), bundle):
        path.write_bytes(content)
        assert check_evidence(encode_record(NEW), [DATA], trust=str(path)).verdict == "valid"


def test_a_file_without_anchors_is_an_error(tmp_path):
    path = tmp_path / "anchors"
    with pytest.raises(NotFound):
        check_evidence(encode_record(NEW), [DATA], trust=path)
    for content in (b"", b"words", pem(CA.certificate).replace(b"CERTIFICATE", b"PRIVATE KEY")):
        path.write_bytes(content)
        with pytest.raises(Refused, match="not a file of certificates"):
            check_evidence(encode_record(NEW), [DATA], trust=path)


def test_it_can_be_called_under_an_event_loop(check):
    async def serve():
        return check(NEW)

    assert asyncio.run(serve()).verdict == "valid"
