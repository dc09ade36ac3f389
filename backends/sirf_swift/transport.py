"""One HTTP exchange at a time, on reused connections, with failures as ``SirfError``."""

from __future__ import annotations

import os
import re
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any, TypeVar
from urllib.parse import urlsplit

import msgspec
import requests
import urllib3
from swiftclient.client import HTTPConnection

from sirf_core._version import __version__
from sirf_core.errors import Refused, SirfError, Transient, Unreachable
from sirf_core.store import chunks
from sirf_core.store.remote.network import broken
from sirf_core.store.retry import timeout

T = TypeVar("T")

_DOCUMENT_LIMIT = 64 << 20
_FAILURES = (OSError, urllib3.exceptions.HTTPError)


class _SourceFailed(Exception):
    """Carries a source's error past the HTTP library, which takes any OSError for its own."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class Body:
    """A request body of known length, made as it is sent. Its errors come out unchanged."""

    def __init__(self, pieces: Iterable[bytes | memoryview], size: int) -> None:
        self._pieces, self._size = pieces, size

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[bytes | memoryview]:
        try:
            yield from self._pieces
        except Exception as error:
            raise _SourceFailed(error) from None


class Reply:
    """A reply whose body is yet to be read. A body that breaks off raises ``Transient``."""

    def __init__(self, response: requests.Response, subject: str) -> None:
        self._response, self._subject = response, subject
        self.status = response.status_code
        self.reason = f"{self.status} {response.reason or ''}".strip()
        self.headers = dict(_headers(response))
        self.received = 0
        length = self.headers.get("content-length", "")
        self.length = int(length) if length.isdecimal() else None
        bodiless = response.request.method == "HEAD" or self.status == 204
        self._expected = 0 if bodiless else self.length

    def read(self, size: int, /) -> bytes:
        if self._expected is not None:
            size = min(size, self._expected - self.received)
        if not size:
            return b""
        try:
            data: bytes = self._response.raw.read(size, decode_content=False)
        except _FAILURES as error:
            raise failure(error, self._subject) from error
        self.received += len(data)
        if not data and "chunked" not in self.headers.get("transfer-encoding", ""):
            raise Transient(f"{self._subject}: the reply was cut short")
        return data

    def content(self, limit: int = _DOCUMENT_LIMIT) -> bytes:
        """Return the whole body, and close the reply."""
        found = bytearray()
        with closing(self):
            for piece in chunks(self):
                found += piece
                if len(found) > limit:
                    raise Unreachable(f"{self._subject}: the reply is too long to be Swift's")
        return bytes(found)

    def json(self, shape: type[T]) -> T:
        try:
            return msgspec.json.decode(self.content(), type=shape)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise Transient(f"{self._subject}: the reply is not what Swift sends") from error

    def close(self) -> None:
        if self._expected == 0 and self._response.raw.length_remaining == 0:
            # Only a reply that was read to its end leaves its connection fit for reuse.
            self._response.raw.drain_conn()
        self._response.close()


class Transport:
    """Thread-safe. It follows no redirect, so that a token goes only where it is meant to."""

    def __init__(self, env: Mapping[str, str]) -> None:
        self.tls: dict[str, Any] = {
            option: _file(env, name)
            for option, name in (
                ("cacert", "OS_CACERT"),
                ("cert", "OS_CERT"),
                ("cert_key", "OS_KEY"),
            )
        }
        self._idle: defaultdict[str, deque[HTTPConnection]] = defaultdict(deque)

    def send(
        self,
        method: str,
        url: str,
        subject: str,
        headers: Mapping[str, str],
        body: bytes | Body | None = None,
    ) -> Reply:
        parts = urlsplit(url)
        origin = f"{parts.scheme}://{parts.netloc}"
        try:
            connection = self._idle[origin].pop()
        except IndexError:
            connection = HTTPConnection(
                origin, timeout=timeout(), default_user_agent=f"sirf/{__version__}", **self.tls
            )
            connection.requests_args["allow_redirects"] = False
        sent = {
            "accept-encoding": b"identity",
            **{name: value.encode(errors="surrogateescape") for name, value in headers.items()},
        }
        try:
            return Reply(
                connection.request(method, url[len(origin) :], body or None, sent), subject
            )
        except _SourceFailed as failed:
            raise failed.error from failed.error.__cause__
        except _FAILURES as error:
            raise failure(error, f"{subject}: {parts.netloc}") from error
        finally:
            connection.resp = None
            self._idle[origin].append(connection)

    def close(self) -> None:
        for idle in list(self._idle.values()):
            while idle:
                idle.pop().close()


def check_url(url: str, source: str) -> str:
    """Return a server's address without a final slash. A bad one is refused, and not echoed."""
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or "@" in parts.netloc or parts.query or not url.startswith(parts.scheme):
        raise Refused(f"{source} must be an http:// or https:// address with no password in it")
    return url.rstrip("/")


def is_passing(status: int) -> bool:
    """Tell whether a request may fare better next time. 498 is Swift's "slow down"."""
    return status in (408, 422, 429, 498, 499) or (status >= 500 and status not in (501, 507))


def failure(error: BaseException, subject: str) -> SirfError:
    return broken(error, subject, "OS_CACERT")


def _file(env: Mapping[str, str], name: str) -> str | None:
    path = env.get(name) or None
    if path and not os.access(path, os.R_OK):
        raise Refused(f"{name} names {path}, which cannot be read")
    return path


def _headers(response: requests.Response) -> Iterator[tuple[str, str]]:
    found = list(response.headers.items())
    # Python's parser stops at a name that is not ASCII, which Swift allows in metadata.
    original: Any = getattr(response.raw, "_original_response", None)
    unparsed = original.msg.get_payload() if original else None
    if unparsed and isinstance(unparsed, str):
        found += re.findall(r"([^:\r\n]+): ?([^\r\n]*)", unparsed)
        if "\ntransfer-encoding: chunked" in unparsed.lower():
            original.chunked, original.chunk_left = True, None
    for name, value in found:
        yield _text(name).lower(), _text(value)


def _text(raw: str) -> str:
    return raw.encode("latin-1", "replace").decode(errors="surrogateescape")
