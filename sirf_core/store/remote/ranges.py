"""Reads a range of an object over HTTP, and resumes it without ever mixing two objects."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Protocol

from sirf_core.errors import Transient, Unreachable
from sirf_core.store import CHUNK, Reader
from sirf_core.store.retry import ResumingReader

_CONTENT_RANGE = re.compile(r"bytes (\d+)-\d+/\S+")


class Download(Reader, Protocol):
    """The body of a reply. A read raises ``Transient`` if it breaks off."""

    @property
    def headers(self) -> Mapping[str, str]:
        """Found by their names in lower case."""


def open_range(
    get: Callable[[str | None], Download | None], subject: str, offset: int, length: int | None
) -> Reader:
    """``get`` takes a Range header, tries once, and returns None for a range past the end."""
    first_tag: list[str | None] = []

    def connect(done: int) -> Reader:
        start = offset + done
        left = None if length is None else length - done
        end = "" if left is None else start + max(left, 1) - 1
        body = get(f"bytes={start}-{end}" if start or left is not None else None)
        if body is None and not first_tag:
            return _Slice(None, 0, 0)
        tag = body.headers.get("etag") if body else None
        first_tag.append(tag)
        if body is None or tag != first_tag[0]:
            if body:
                body.close()
            raise Unreachable(f"{subject} was replaced while it was being read; try again")
        # A server is free to ignore Range, and to send everything.
        sent = _CONTENT_RANGE.fullmatch(body.headers.get("content-range", "bytes 0-0/*"))
        if not sent or int(sent[1]) > start:
            body.close()
            raise Transient(f"{subject}: the server sent another range than was asked for")
        return _Slice(body, start - int(sent[1]), left)

    return ResumingReader(connect)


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
