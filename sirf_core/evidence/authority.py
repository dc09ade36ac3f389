"""Asking a time-stamp authority for a token, by RFC 3161 over HTTP."""

from __future__ import annotations

import secrets
from contextlib import suppress
from typing import TYPE_CHECKING
from urllib.parse import unquote_to_bytes, urlsplit, urlunsplit

from sirf_core.errors import Damaged, Refused, Unreachable, Unsupported
from sirf_core.evidence import algorithms, der
from sirf_core.evidence.tokens import Token, require_extra
from sirf_core.evidence.tree import hasher
from sirf_core.store.retry import timeout

if TYPE_CHECKING:
    from requests import Response

LARGEST_REPLY = 256 * 1024

_GRANTED = ("granted", "granted_with_mods")


def request_token(url: str, algorithm: str, digest: bytes) -> Token:
    """Return a fresh token over ``digest``, which carries a certificate that was fit to sign it.

    Who issued that certificate is not checked. ``user:password@`` in the URL is sent as Basic
    authentication, and is in no message. There is one try, and no redirect is followed. An
    authority that is silent, refuses or answers wrongly raises ``Unreachable``.
    """
    name = public_url(url)
    algorithm = algorithms.for_new_evidence(algorithm)
    if len(digest) != hasher(algorithm)(b"").digest_size:
        raise Refused(f"{len(digest)} bytes are not a {algorithm} digest")
    require_extra()
    nonce = secrets.randbits(63) + 1
    try:
        reply = _post(url, _query(algorithm, digest, nonce))
        return _accept(reply, algorithm, digest, nonce)
    except Unreachable as error:
        raise Unreachable(f"the time-stamp authority {name} {error}") from None
    except (Damaged, Unsupported) as error:
        raise Unreachable(f"the time-stamp authority {name} answered wrongly: {error}") from None


def public_url(url: str) -> str:
    """Return an authority's URL without what may be secret, or raise ``Refused`` at a bad one."""
    try:
        parts = urlsplit(url)
        # An @ further on is what a password with an unescaped / or # looks like.
        is_sound = (
            parts.scheme in ("http", "https")
            and bool((parts.hostname or "").encode("idna"))
            and parts.port != 0
            and "@" not in parts.path + parts.query + parts.fragment
            and url.isprintable()
            and " " not in url
        )
    except ValueError:
        is_sound = False
    if not is_sound:
        raise Refused(
            "the time-stamp authority must be a URL like https://HOST/PATH or "
            "https://USER:PASSWORD@HOST/PATH, with special characters percent-encoded"
        )
    return urlunsplit((parts.scheme, parts.netloc.rpartition("@")[2], parts.path, "", ""))


def _query(algorithm: str, digest: bytes, nonce: int) -> bytes:
    from asn1crypto import tsp

    imprint = {"hash_algorithm": {"algorithm": algorithm}, "hashed_message": digest}
    fields = {"version": "v1", "message_imprint": imprint, "nonce": nonce, "cert_req": True}
    query: bytes = tsp.TimeStampReq(fields).dump()
    return query


def _post(url: str, query: bytes) -> bytes:
    import requests

    from sirf_core.store.remote.network import broken

    parts = urlsplit(url)
    login = unquote_to_bytes(parts.username or ""), unquote_to_bytes(parts.password or "")
    try:
        with requests.post(
            urlunsplit(parts._replace(netloc=parts.netloc.rpartition("@")[2])),
            data=query,
            headers={"Content-Type": "application/timestamp-query", "Accept-Encoding": "identity"},
            auth=requests.auth.HTTPBasicAuth(*login) if any(login) else None,
            timeout=timeout(),
            stream=True,
            allow_redirects=False,
            # requests reads the whole body of a redirect, even one that it does not follow.
            hooks={"response": _check_status},
        ) as response:
            reply = b""
            for piece in response.iter_content(16384):
                reply += piece
                if len(reply) > LARGEST_REPLY:
                    raise Damaged(f"its reply is longer than {LARGEST_REPLY:,} bytes")
            return reply
    except (OSError, ValueError) as error:
        raise broken(error, "cannot be reached", "REQUESTS_CA_BUNDLE") from None


def _check_status(response: Response, **_: object) -> None:
    status = response.status_code
    if status == 200:
        return
    response.close()
    if status in (401, 403):
        raise Unreachable(f"refused access (HTTP {status}); check the user and password in its URL")
    if 300 <= status < 400:
        raise Unreachable(f"redirects (HTTP {status}), which is not followed; give its new URL")
    raise Unreachable(f"answered HTTP {status}; check its URL, or try again later")


def _accept(reply: bytes, algorithm: str, digest: bytes, nonce: int) -> Token:
    from asn1crypto import tsp

    from sirf_core.evidence.signatures import parsing, verify

    with parsing("its reply"):
        try:
            head, *rest = der.decode(reply).children()
        except Damaged:
            raise Damaged("its reply is not a time-stamp response") from None
        status = tsp.PKIStatusInfo.load(bytes(head.encoded)).native
        if status["status"] not in _GRANTED:
            reasons = [
                *sorted(map(str, status["fail_info"] or ())),
                *(status["status_string"] or ()),
            ]
            said = " ".join("; ".join(reasons).split())[:200] or status["status"]
            raise Unreachable(f"refused the request: {said}")
        token = bytes(rest[0].encoded)
    signed = verify(token)
    # Some authorities send BER, and readers of a record agree on a token's bytes only in DER.
    # A token whose signed parts are not DER has to stay as it came.
    with suppress(Damaged):
        if (normal := der.distinguished(rest[0])) != token:
            signed, token = verify(normal), normal
    if (signed.algorithm, signed.digest) != (algorithm, digest):
        raise Damaged("the token is for another digest")
    if signed.nonce != nonce:
        raise Damaged("the token does not repeat the request's nonce")
    if signed.signed_with in algorithms.BROKEN:
        raise Damaged(f"the token is signed with {signed.signed_with}, which is broken")
    if signed.unfit:
        raise Damaged(f"the token is unfit: {signed.unfit}")
    return Token.of(token, signed)
