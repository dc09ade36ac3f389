"""Asking a time-stamp authority for a token, by RFC 3161 over HTTP."""

from __future__ import annotations

import secrets
from urllib.parse import unquote_to_bytes, urlsplit, urlunsplit

from sirf_core.errors import Damaged, Refused, Unreachable, Unsupported
from sirf_core.evidence import algorithms, der
from sirf_core.evidence.tokens import Token, require_extra
from sirf_core.evidence.tree import hasher
from sirf_core.store.retry import timeout

LARGEST_REPLY = 256 * 1024
"""A token with its whole chain of certificates is under a tenth of this."""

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

    parts = urlsplit(url)
    login = unquote_to_bytes(parts.username or ""), unquote_to_bytes(parts.password or "")
    patience = timeout()
    try:
        with requests.post(
            urlunsplit(parts._replace(netloc=parts.netloc.rpartition("@")[2])),
            data=query,
            headers={"Content-Type": "application/timestamp-query", "Accept-Encoding": "identity"},
            auth=requests.auth.HTTPBasicAuth(*login) if any(login) else None,
            timeout=patience,
            stream=True,
            allow_redirects=False,
            # requests reads the whole body of a redirect, even one that it does not follow.
            hooks={"response": lambda response, **_: _check_status(response.status_code)},
        ) as response:
            reply = b""
            for piece in response.iter_content(16384):
                reply += piece
                if len(reply) > LARGEST_REPLY:
                    raise Damaged(f"its reply is longer than {LARGEST_REPLY:,} bytes")
            return reply
    except (OSError, ValueError) as error:
        raise Unreachable(_failure(error, patience)) from None


def _check_status(status: int) -> None:
    if status in (401, 403):
        raise Unreachable(f"refused access (HTTP {status}); check the user and password in its URL")
    if 300 <= status < 400:
        raise Unreachable(f"redirects (HTTP {status}), which is not followed; give its new URL")
    if status != 200:
        raise Unreachable(f"answered HTTP {status}; check its URL, or try again later")


def _failure(error: BaseException, patience: float) -> str:
    """Describe the innermost cause, since the outer ones quote the URL with its query."""
    while cause := error.__cause__ or error.__context__:
        error = cause
    if isinstance(error, TimeoutError):
        return f"was silent for {patience:g} s; try again later, or raise SIRF_TIMEOUT"
    reason = getattr(error, "strerror", None) or f"the exchange broke off ({type(error).__name__})"
    return f"cannot be reached: {reason}"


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
        # Some authorities send BER. Readers of a record agree on a token's bytes only in DER.
        token = der.definite(rest[0])
    signed = verify(token)
    if (signed.algorithm, signed.digest) != (algorithm, digest):
        raise Damaged("the token is for another digest")
    if signed.nonce != nonce:
        raise Damaged("the token does not repeat the request's nonce")
    if signed.unfit:
        raise Damaged(f"the token is unfit: {signed.unfit}")
    return Token.of(token, signed)
