import base64
import subprocess
import threading
from datetime import UTC, datetime, timedelta

import pytest
from asn1crypto import tsp
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID as Usage

from sirf_core.errors import Refused, Unreachable
from sirf_core.evidence import der
from sirf_core.evidence.authority import LARGEST_REPLY, request_token
from sirf_core.evidence.tokens import read_token
from tests.core.evidence.made_up import Ca, Signer, digest_of, left_open, year
from tests.servers.tsa import Authority

DIGEST = digest_of(b"deed")
CA = Ca()
GRANTED = tsp.PKIStatusInfo({"status": "granted"}).dump()


@pytest.fixture
def own(tmp_path):
    with Authority(tmp_path / "tsa", days=30) as authority:
        yield authority


def answer_with(authority, make):
    """Have an authority grant the token that ``make`` returns for the request's nonce."""

    def respond(_, query):
        token = make(tsp.TimeStampReq.load(query)["nonce"].native)
        return 200, {}, der.encode(der.SEQUENCE, GRANTED + token)

    authority.respond = respond


def failure(url):
    with pytest.raises(Unreachable) as caught:
        request_token(url, "sha256", DIGEST)
    assert caught.value.exit_code == 3
    return str(caught.value)


@pytest.mark.parametrize("algorithm", ["sha256", "sha512", "sha3_256"])
def test_openssl_accepts_the_token_that_is_returned(tsa, tmp_path, algorithm):
    digest, before = digest_of(b"deed", algorithm), tsa.requests
    token = request_token(tsa.url, algorithm, digest)
    assert (token.algorithm, token.digest, tsa.requests) == (algorithm, digest, before + 1)
    assert abs(token.time - datetime.now(UTC)) < timedelta(minutes=1)
    assert read_token(token.der) == token
    (tmp_path / "token").write_bytes(token.der)
    command = ["openssl", "ts", "-verify", "-token_in", "-in", tmp_path / "token"]
    done = subprocess.run([*command, "-digest", digest.hex(), "-CAfile", tsa.ca])
    assert done.returncode == 0


def test_an_authority_that_is_down_and_comes_back(own):
    own.stop()
    assert failure(own.url) == (
        f"the time-stamp authority {own.url} cannot be reached: Connection refused"
    )
    own.start()
    token = request_token(own.url, "sha256", DIGEST)
    assert round((token.expires - token.time) / timedelta(days=1)) == 30


def test_a_refusal_gives_the_authority_s_reason(own):
    config = own.folder / "tsa.cnf"
    config.write_text(config.read_text().replace("sha224, sha256, ", ""))
    assert "refused the request: bad_alg; Message digest algorithm is not" in failure(own.url)


def test_silence_ends_with_the_timeout(own, monkeypatch):
    over = threading.Event()
    own.respond = lambda *_: over.wait(10) and (500, {}, b"")
    monkeypatch.setenv("SIRF_TIMEOUT", "0.1")
    assert "no answer for 0.1 s" in failure(own.url)
    over.set()


def test_a_redirect_is_not_followed(own, tsa):
    own.respond, before = lambda *_: (307, {"Location": tsa.url}, b""), tsa.requests
    assert "redirects (HTTP 307)" in failure(own.url)
    assert tsa.requests == before


REPLIES = {
    "HTTP 503": (503, {}, b""),
    "not a time-stamp response": (200, {}, b"<html>Welcome</html>"),
    "longer than": (200, {}, bytes(LARGEST_REPLY + 1)),
    "broke off": (200, {"Content-Length": 100}, b"0"),
    "reply is not well formed": (200, {}, der.encode(der.SEQUENCE, GRANTED)),
}


@pytest.mark.parametrize("cause", REPLIES)
def test_a_reply_without_a_token(own, cause):
    own.respond = lambda *_: REPLIES[cause]
    assert cause in failure(own.url)


def test_a_replayed_reply_is_noticed(own):
    replies = []

    def respond(_, query):
        replies.append(own.reply(query))
        return 200, {}, replies[0]

    own.respond = respond
    request_token(own.url, "sha256", DIGEST)
    assert "nonce" in failure(own.url)


WIDE = x509.ExtendedKeyUsage([Usage.TIME_STAMPING, Usage.SERVER_AUTH])


@pytest.mark.parametrize(
    ("certificate", "changes", "cause"),
    [
        ({}, {"digest": DIGEST[::-1]}, "another digest"),
        ({}, {"algorithm": "sha3_256"}, "another digest"),
        ({}, {"nonce": None}, "nonce"),
        ({}, {"carrying": []}, "does not carry the certificate"),
        ({}, {"signed_with": "sha1"}, "sha1, which is broken"),
        ({"critical": False}, {}, "not for time-stamping"),
        ({"usage": WIDE}, {}, "not for time-stamping"),
        ({"end": 2019}, {}, "not valid at the time"),
        ({"start": 2021}, {}, "not valid at the time"),
    ],
)
def test_a_wrong_token_is_not_taken(own, certificate, changes, cause):
    signer, right = Signer(CA, **certificate), {"digest": DIGEST, "time": year(2020)}
    answer_with(own, lambda nonce: signer.token(**{**right, "nonce": nonce, **changes}))
    message = failure(own.url)
    assert "answered wrongly" in message and cause in message


def test_a_token_in_ber_is_kept_in_der(own):
    sent = []

    def make(nonce):
        sent.append(Signer(CA).token(DIGEST, year(2020), nonce=nonce))
        return left_open(sent[0])

    answer_with(own, make)
    assert request_token(own.url, "sha256", DIGEST).der == sent[0]


def test_a_password_is_sent_and_never_shown(own):
    expected, honest = "Basic " + base64.b64encode("ann:s3cret/é".encode()).decode(), own.respond
    own.respond = lambda headers, query: (
        honest(headers, query) if headers["Authorization"] == expected else (401, {}, b"")
    )
    right = own.url.replace("//", "//ann:s3cret%2F%C3%A9@")
    assert request_token(right, "sha256", DIGEST).digest == DIGEST
    refusal = failure(own.url.replace("//", "//ann:s3cret@") + "?key=s3cret")
    assert "refused access (HTTP 401)" in refusal
    own.stop()
    assert "s3cret" not in refusal + failure(right + "?key=s3cret")


@pytest.mark.parametrize(
    "url",
    [
        "",
        "127.0.0.1/tsa",
        "ftp://ann:s3cret@127.0.0.1/",
        "http://",
        "http://ann:s3cret@127.0.0.1:port/",
        "http://127.0.0.1:1/s3cret@127.0.0.1/",
        "http://[::1/",
        "http://127.0.0.1/\n",
    ],
)
def test_a_bad_url_is_refused(url):
    with pytest.raises(Refused, match="must be a URL") as caught:
        request_token(url, "sha256", DIGEST)
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize(("algorithm", "size"), [("sha1", 20), ("crc32", 4), ("sha256", 31)])
def test_a_weak_or_malformed_digest_is_not_sent(tsa, algorithm, size):
    before = tsa.requests
    with pytest.raises(Refused, match="digest"):
        request_token(tsa.url, algorithm, bytes(size))
    assert tsa.requests == before
