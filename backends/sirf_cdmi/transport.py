"""HTTP to one origin: a single try of a request, and what its failure means."""

from __future__ import annotations

import ssl
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from typing import Any, Self
from urllib.parse import urljoin, urlsplit

import requests
import urllib3
from requests.adapters import HTTPAdapter
from requests.auth import AuthBase
from requests.utils import get_environ_proxies

from sirf_cdmi.credentials import NOBODY, Credentials, authorities, client_certificate, variables
from sirf_core._version import __version__
from sirf_core.errors import Full, NotFound, Refused, SirfError, Transient, Unreachable
from sirf_core.store import CHUNK
from sirf_core.store.retry import timeout

STREAMS = 8
_REDIRECTS = (301, 302, 303, 307, 308)
_WORTH_DRAINING = 1 << 16
_HEADERS = {"Accept": "*/*", "Accept-Encoding": "identity", "User-Agent": f"sirf/{__version__}"}


class Forbidden(Refused):
    """The server does not let this account do this."""


class Rejected(Refused):
    """The server understood the request and will not carry it out."""

    def __init__(self, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.status = status


class Reply:
    """A response whose body has yet to be read. Close it."""

    def __init__(self, response: requests.Response, method: str, subject: str, advice: str) -> None:
        self._response, self._method, self._advice = response, method, advice
        self.subject = subject
        self.status = response.status_code
        self.headers = response.headers
        self.media_type = self.headers.get("Content-Type", "").partition(";")[0].strip().lower()
        self.chunked = "chunked" in self.headers.get("Transfer-Encoding", "").lower()
        self.length = None if self.chunked else number(self.headers.get("Content-Length"))
        self._left = 0 if self.status in (204, 304) else self.length

    @property
    def modified(self) -> float | None:
        with suppress(ValueError, OverflowError):
            when = parsedate_to_datetime(self.headers.get("Last-Modified", ""))
            return when.replace(tzinfo=when.tzinfo or UTC).timestamp()
        return None

    @property
    def is_web_page(self) -> bool:
        return self.media_type in ("text/html", "application/xhtml+xml") and self.length != 0

    def read(self, size: int) -> bytes:
        """Return ``size`` bytes, or fewer only at the body's end."""
        pieces = []
        with _network(self.subject):
            while size and (piece := self._response.raw.read(min(size, CHUNK))):
                pieces.append(piece)
                size -= len(piece)
                if self._left is not None:
                    self._left -= len(piece)
        if size and self._left:
            raise Transient(f"{self.subject}: the reply was cut short")
        return b"".join(pieces)

    def check(self) -> Self:
        """Raise what a status other than success means."""
        if self.status // 100 != 2:
            raise self.failure()
        return self

    def failure(self) -> SirfError:
        # Neither the body nor the reason phrase is shown: a server may echo credentials there.
        status = self.status
        said = f"{self.subject}: the server answered {self._method} with {status}"
        if status in (404, 410):
            return NotFound(f"{self.subject} is not on the server")
        if status == 401:
            return Unreachable(f"{said} (not authenticated); {self._advice}")
        if status == 403:
            return Forbidden(f"{said} (forbidden); check the account's rights, retention and holds")
        if status == 507:
            return Full(f"{said} (no space left); make room and run the command again")
        if status == 413:
            return Rejected(f"{said} (too large); have the server's limit raised", status)
        if status in _REDIRECTS:
            target = _without_secrets(self.headers.get("Location", ""))
            return Unreachable(
                f"{said}, a redirect to {target} that is not followed; "
                "if the server has moved, give its new address"
            )
        if status in (408, 423, 429) or (status >= 500 and status not in (501, 505)):
            time.sleep(min(number(self.headers.get("Retry-After")) or 0, timeout()))
            return Transient(f"{said}; try again later")
        return Rejected(f"{said}; 'sirf cdmi probe' shows what it supports", status)

    def unexpected(self, wanted: str) -> Transient:
        got = "a web page" if self.is_web_page else "something else"
        return Transient(
            f"{self.subject}: the server sent {got} in place of {wanted}; "
            "check the address, and any gateway or login page in between"
        )

    def close(self) -> None:
        if self._left is not None and self._left <= _WORTH_DRAINING:
            with suppress(SirfError):
                self.read(_WORTH_DRAINING + 1)
        self._response.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is Transient or kind is KeyboardInterrupt:
            self._response.close()
        else:
            self.close()


class Transport:
    """Thread-safe. Only GET follows redirects, and only ``origin`` is shown credentials."""

    def __init__(self, origin: str, account: Mapping[str, str] | None = None) -> None:
        self.origin, env = origin, variables(account)
        self._credentials = Credentials(env)
        secure = origin.startswith("https:")
        self._verify = authorities(env) if secure else True
        self._certificate = client_certificate(env) if secure else None
        self._proxies = get_environ_proxies(origin)
        # Adapters, not a session: a session follows redirects, keeps cookies and reads .netrc.
        self._home = HTTPAdapter(pool_maxsize=4 * STREAMS)
        self._abroad = HTTPAdapter()

    def name(self, target: str) -> str:
        return f"cdmi+{self.origin}{target.partition('?')[0]}"

    def send(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str] | None = None,
        body: bytes | Iterable[bytes] | None = None,
    ) -> Reply:
        """Send a request once. ``target`` is an encoded path with its query.

        A redirect that only adds or drops the final slash raises ``NotFound``: the name belongs
        to a container where a data object was meant, or the other way round.
        """
        url, subject, at_home = self.origin + target, self.name(target), True
        for _ in range(6):
            with _network(subject):
                if at_home:
                    response = self._authenticated(method, url, headers, body)
                else:
                    response = self._once(method, url, headers, None, None, at_home=False)
            reply = Reply(response, method, subject, self._credentials.advice)
            if reply.status not in _REDIRECTS:
                if not at_home and 400 <= reply.status < 500 and reply.status != 416:
                    reply.close()
                    raise Unreachable(
                        f"{subject} leads to {_without_secrets(url)}, which answered "
                        f"{reply.status}; credentials are sent to {self.origin} only"
                    )
                return reply
            reply.close()
            url = self._follow(method, url, reply)
            at_home = at_home and _origin(url) == _origin(self.origin)
        raise Unreachable(f"{subject}: the server redirects in a circle")

    def _follow(self, method: str, url: str, reply: Reply) -> str:
        try:
            new = urlsplit(urljoin(url, reply.headers["Location"]))
            same_origin = _origin(new.geturl()) == _origin(url)
        except (KeyError, ValueError):
            raise reply.failure() from None
        old = urlsplit(url)
        if same_origin and new.path != old.path and new.path.rstrip("/") == old.path.rstrip("/"):
            kind = "container" if new.path.endswith("/") else "data object"
            raise NotFound(f"{reply.subject}: that name is taken by a {kind}")
        if method != "GET" or new.scheme not in ("https", old.scheme) or "@" in new.netloc:
            raise reply.failure()
        return new.geturl()

    def _authenticated(
        self, method: str, url: str, headers: Mapping[str, str] | None, body: Any
    ) -> requests.Response:
        credentials = self._credentials
        if credentials.undecided:
            # Ask first, so that a server that takes Digest never sees the password itself.
            with self._once("GET", url, headers, None, NOBODY) as answer:
                if answer.status_code >= 500:
                    return answer
                credentials.learn(answer.headers.get("WWW-Authenticate", ""))
        auth = credentials.auth
        response = self._once(method, url, headers, body, auth)
        if response.status_code == 401:
            credentials.learn(response.headers.get("WWW-Authenticate", ""))
            if credentials.auth is not auth:
                response.close()
                return self._once(method, url, headers, body, credentials.auth)
        return response

    def _once(
        self,
        method: str,
        url: str,
        headers: Mapping[str, str] | None,
        body: Any,
        auth: AuthBase | None,
        *,
        at_home: bool = True,
    ) -> requests.Response:
        request = requests.PreparedRequest()
        request.prepare(method, url, {**_HEADERS, **(headers or {})}, data=body, auth=auth)
        options: dict[str, Any] = {
            "stream": True,
            "timeout": timeout() or None,
            "verify": self._verify,
            "cert": self._certificate if at_home else None,
            "proxies": self._proxies if at_home else get_environ_proxies(url),
        }
        response = (self._home if at_home else self._abroad).send(request, **options)
        # Digest answers a challenge from a hook.
        for hook in request.hooks["response"]:
            if (answered := hook(response, **options)) is not None:
                response = answered
        return response

    def close(self) -> None:
        self._home.close()
        self._abroad.close()


def number(text: object) -> int | None:
    """Return the count that a server wrote, or None if it is not one."""
    text = str(text).strip()
    return int(text) if text.isascii() and text.isdecimal() and len(text) < 20 else None


def _origin(url: str) -> tuple[str, str | None, int]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)


def _without_secrets(url: str) -> str:
    head, slashes, rest = url.partition("?")[0].partition("//")
    return (head + slashes + rest.rpartition("@")[2])[:200] or "nowhere"


@contextmanager
def _network(subject: str) -> Iterator[None]:
    try:
        yield
    except (OSError, HTTPException, urllib3.exceptions.HTTPError, UnicodeError) as error:
        raise _meaning(error, subject) from error


def _meaning(error: BaseException, subject: str) -> SirfError:
    while inner := error.__cause__ or _wrapped(error):
        error = inner
    if isinstance(error, ssl.SSLCertVerificationError):
        return Unreachable(
            f"{subject}: the server's certificate is not trusted ({error.verify_message}); "
            "check the host name, or name its authority's certificate in CDMI_CA_BUNDLE"
        )
    if isinstance(error, ssl.SSLError):
        reason = str(getattr(error, "reason", None) or "EOF").lower().replace("_", " ")
        if "certificate" in reason or "unknown ca" in reason:
            return Unreachable(f"{subject}: TLS failed ({reason}); check CDMI_CLIENT_CERT")
        if "wrong version" in reason or "record layer" in reason:
            return Transient(f"{subject}: TLS failed ({reason}); does this port speak HTTPS?")
        return Transient(f"{subject}: TLS broke off ({reason}); is CDMI_CLIENT_CERT needed?")
    if isinstance(error, TimeoutError):
        return Transient(
            f"{subject}: the server was silent for {timeout():g} s; "
            "try again later, or raise SIRF_TIMEOUT"
        )
    if isinstance(error, OSError) and error.strerror:
        return Transient(f"{subject}: {error.strerror}; check the address and the network")
    return Transient(f"{subject}: the reply was cut short or is not HTTP; try again later")


def _wrapped(error: BaseException) -> BaseException | None:
    parts = (getattr(error, "reason", None), *error.args)
    return next((part for part in parts if isinstance(part, BaseException)), None)
