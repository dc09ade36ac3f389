"""Reads a range of an object over HTTP, and resumes it without ever mixing two objects."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Protocol

from sirf_core.errors import Transient, Unreachable
from sirf_core.store import CHUNK, Reader
from sirf_core.store.retry import ResumingReader

_CONTENT_RANGE = re.compile(r"bytes (\d+)-\d+/(\S+)")


class Download(Reader, Protocol):
    """The body of a reply. A read raises ``Transient`` if it breaks off."""

    @property
    def headers(self) -> Mapping[str, str]:
        """Found by their names in lower case."""


Get = Callable[[str | None], Download | None]
"""Takes a Range header, tries once, and returns None for a range past the end."""


def open_range(get: Get, subject: str, offset: int, length: int | None) -> Reader:
    return RemoteObject(get, subject).open(offset, length)


class RemoteObject:
    """Every range that is opened comes from the object that the first one came from."""

    def __init__(self, get: Get, subject: str) -> None:
        self._get, self.subject = get, subject
        self._seen = False
        self._tag: str | None = None
        self.size: int | None = None
        """Known once a range has been opened, if the server honours ranges and says it."""

    def open(self, offset: int, length: int | None) -> Reader:
        def connect(done: int) -> Reader:
            return self._connect(offset + done, None if length is None else length - done)

        return ResumingReader(connect)

    def _connect(self, start: int, left: int | None) -> Reader:
        end = "" if left is None else start + max(left, 1) - 1
        body = self._get(f"bytes={start}-{end}" if start or left is not None else None)
        if body is None and not self._seen:
            return _Slice(None, 0, 0)
        if body and not self._seen:
            self._seen, self._tag = True, body.headers.get("etag")
        if body is None or body.headers.get("etag") != self._tag:
            if body:
                body.close()
            raise Unreachable(f"{self.subject} was replaced while it was being read; try again")
        # A server is free to ignore Range, and to send everything.
        sent = _CONTENT_RANGE.fullmatch(body.headers.get("content-range", "bytes 0-0/*"))
        if not sent or int(sent[1]) > start:
            body.close()
            raise Transient(f"{self.subject}: the server sent another range than was asked for")
        if sent[2].isdecimal():
            self.size = int(sent[2])
        return _Slice(body, start - int(sent[1]), left)


class _Slice:
    def __init__(self, body: Reader | None, skip: int, left: int | None) -> None:
        self._body, self._skip, self._left = body, skip, left

    def read(self, size: int, /) -> bytes:
        if self._left is not None:
            size = min(size, self._left)
        if self._body is None or not size:
            return b""
        while self._skip and (skipped := self._body.read(min(self._skip, CHUNK))):
            self._skip -= len(skipped)
        data = self._body.read(size)
        if self._left is not None:
            self._left -= len(data)
        return data

    def close(self) -> None:
        if self._body is not None:
            self._body.close()
