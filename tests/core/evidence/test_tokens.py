import subprocess
import sys
from datetime import UTC, datetime

import pytest
from asn1crypto import cms
from cryptography.hazmat.primitives.asymmetric import ed25519, rsa

from sirf_core.errors import Damaged, Unsupported
from sirf_core.evidence import tokens
from sirf_core.evidence.tokens import Token, read_token
from tests.core.evidence.made_up import Ca, Signer, digest_of, left_open, year

DIGEST = digest_of(b"deed")
CA = Ca()
SIGNER = Signer(CA, 2010, 2040)
TOKEN = SIGNER.token(DIGEST, year(2020))


def test_a_token_says_what_when_and_who():
    assert read_token(TOKEN) == Token(
        TOKEN, "sha256", DIGEST, year(2020), "Common Name: TSA", year(2040)
    )


def test_fractions_of_a_second_are_kept():
    time = datetime(2020, 1, 2, 3, 4, 5, 250000, UTC)
    assert read_token(SIGNER.token(DIGEST, time)).time == time


def test_ber_is_read_and_kept_as_it_is():
    assert read_token(left_open(TOKEN)).der == left_open(TOKEN)


def test_each_kind_of_signature_is_really_checked():
    by_rsa = Signer(CA, key=rsa.generate_private_key(65537, 2048))
    by_edwards = Signer(CA, key=ed25519.Ed25519PrivateKey.generate())
    for token in (
        TOKEN,
        by_rsa.token(DIGEST, year(2020)),
        by_rsa.token(DIGEST, year(2020), pss=True),
        by_edwards.token(DIGEST, year(2020), signed_with="sha512"),
    ):
        assert read_token(token).digest == DIGEST
        with pytest.raises(Damaged, match="signature does not hold"):
            read_token(token[:-1] + bytes([token[-1] ^ 1]))


def test_the_signer_is_found_among_other_certificates():
    token = SIGNER.token(DIGEST, year(2020), carrying=[CA, Signer(CA), SIGNER])
    assert read_token(token).expires == year(2040)


def with_two_signers():
    token = cms.ContentInfo.load(TOKEN)
    signers = token["content"]["signer_infos"]
    signers.append(signers[0].copy())
    return token.dump(force=True)


FAULTS = {
    "backdated": (TOKEN.replace(b"20200101", b"20190101"), "content is not what was signed"),
    "other digest": (TOKEN.replace(DIGEST, DIGEST[::-1]), "content is not what was signed"),
    "no certificate": (SIGNER.token(DIGEST, year(2020), carrying=[]), "does not carry"),
    "same key, longer life": (
        SIGNER.token(DIGEST, year(2020), carrying=[Signer(CA, key=SIGNER.key)]),
        "does not carry",
    ),
    "two signers": (with_two_signers(), "exactly one signer"),
    "md5": (SIGNER.token(DIGEST[:16], year(2020), "md5"), "digest md5"),
    "plain data": (
        cms.ContentInfo({"content_type": "data", "content": b"x"}).dump(),
        "not a signed time-stamp",
    ),
    "cut": (TOKEN[:-1], "not well formed"),
    "padded": (TOKEN + b"\0", "not well formed"),
    "empty": (b"", "not well formed"),
    "huge": (TOKEN * 1000, "larger than 256 KiB"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named(fault):
    token, cause = FAULTS[fault]
    with pytest.raises(Damaged, match=cause):
        read_token(token)


def test_without_the_extra_the_way_to_install_it_is_given(monkeypatch):
    monkeypatch.setattr(tokens, "find_spec", lambda name: None)
    with pytest.raises(Unsupported, match="needs the 'evidence' extra"):
        read_token(TOKEN)


def test_importing_needs_no_extra():
    program = (
        "import sys; sys.modules.update(asn1crypto=None, cryptography=None, "
        "pyhanko_certvalidator=None); import sirf_core.evidence.records, "
        "sirf_core.operations.check_evidence, sirf_core.operations.stamp_digests"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
