"""Reads a value by plain HTTP, and picks up where a transfer broke off."""

from __future__ import annotations

import hashlib
import re
from contextlib import closing

from sirf_cdmi.client import HASHES, Client, modified
from sirf_cdmi.discovery import Undescribed
from sirf_cdmi.transport import Reply, number
from sirf_core.errors import Damaged, Transient, Unreachable
from sirf_core.store import CHUNK, Stat, chunks
from sirf_core.store.retry import ResumingReader, retry

_CONTENT_RANGE = re.compile(r"bytes[ =](\d{1,19})-(\d{1,19})/(\d{1,19}|\*)")
_OVERLAP = 4096


class _Replaced(Exception):
    pass


class _Span:
    """One try at reading a value from ``start`` up to ``stop``, whether or not ranges work."""

    def __init__(self, client: Client, path: str, start: int, stop: int | None) -> None:
        headers = {"Cache-Control": "no-cache"}
        last = "" if stop is None else max(stop - 1, start)
        wanted = {"Range": f"bytes={start}-{last}"} if start or stop is not None else {}
        reply = client.get(path, headers | wanted)
        if wanted and reply.status in (400, 416):
            # The range lies past the end, or ranges are refused. A whole reply settles both.
            reply.close()
            reply = client.get(path, headers)
        self.reply, self._start, self._stop = reply, start, stop
        try:
            _require_value(client, path, reply)
            self._position, self.total = _extent(client, path, reply, start)
        except BaseException:
            reply.close()
            raise
        if self.total is not None:
            self._stop = self.total if stop is None else min(stop, self.total)
        self.identity = (self.total, reply.headers.get("ETag"), reply.modified)

    def read(self, size: int, /) -> bytes:
        if self._stop is not None:
            size = min(size, self._stop - max(self._position, self._start))
        if size <= 0:
            return b""
        while self._position < self._start:
            if not self._take(min(CHUNK, self._start - self._position)):
                return b""
        return self._take(size)

    def _take(self, size: int) -> bytes:
        data = self.reply.read(size)
        self._position += len(data)
        if len(data) < size and self.total is not None:
            raise Transient(f"{self.reply.subject}: the reply was cut short")
        return data

    def close(self) -> None:
        self.reply.close()


def _require_value(client: Client, path: str, reply: Reply) -> None:
    """Keep a gateway's page from being taken for damaged data."""
    if reply.check().status not in (200, 204, 206):
        raise reply.unexpected("the object")
    if reply.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise Unreachable(f"{reply.subject}: the server compresses what it was asked not to")
    if reply.is_web_page or reply.media_type.startswith("application/cdmi-"):
        try:
            stored = client.fields_once(path, "mimetype").get("mimetype")
        except Undescribed:
            return
        if str(stored).partition(";")[0].strip().lower() != reply.media_type:
            raise reply.unexpected("the object")


def _extent(client: Client, path: str, reply: Reply, start: int) -> tuple[int, int | None]:
    """Return where a reply's body starts, and the size of the whole value if it can be known."""
    first, total = 0, 0 if reply.status == 204 else reply.length
    if reply.status == 206:
        span = _CONTENT_RANGE.fullmatch(reply.headers.get("Content-Range", "").strip())
        if not span or int(span[1]) > start:
            raise reply.unexpected("the range that was asked for")
        first, total = int(span[1]), number(span[3])
    if total is None and (reply.status == 206 or not reply.chunked):
        total = number(client.metadata(path, "cdmi_").get("cdmi_size"))
        if total is None:
            raise Unreachable(
                f"{reply.subject}: the server gives no length, so a broken transfer could not be "
                "told from the object's end"
            )
    return first, total


class Download:
    """A reader of a value. Read whole, it raises at the end if ``cdmi_hash`` disagrees."""

    def __init__(
        self,
        client: Client,
        path: str,
        offset: int = 0,
        length: int | None = None,
        *,
        compare: bool = True,
    ) -> None:
        self._client, self._path, self._offset = client, path, offset
        self._stop = None if length is None else offset + length
        self._identity: object = None
        self._tail = b""
        whole = compare and not offset and length is None
        self._claimed = client.server_hash(path) if whole else None
        self._hash = hashlib.new(HASHES[client.hash_name or ""]) if self._claimed else None
        self._reader = ResumingReader(self._connect)

    def _connect(self, done: int) -> _Span:
        # CDMI promises no entity tags, so the last bytes delivered are read again and compared.
        span = _Span(self._client, self._path, self._offset + done - len(self._tail), self._stop)
        try:
            if done and (
                span.identity != self._identity or span.read(len(self._tail)) != self._tail
            ):
                raise _Replaced
        except BaseException:
            span.close()
            raise
        self._identity = span.identity
        return span

    def read(self, size: int, /) -> bytes:
        try:
            data = self._reader.read(size)
        except _Replaced:
            raise Transient(
                f"{self._client.name(self._path)} was replaced while it was being read; try again"
            ) from None
        self._tail = (self._tail + data[-_OVERLAP:])[-_OVERLAP:]
        if self._hash:
            self._hash.update(data)
            if size and not data and self._hash.hexdigest() != self._claimed:
                self._disagree()
        return data

    def _disagree(self) -> None:
        # A digest that has changed since we asked belongs to another writer's value.
        if self._client.server_hash(self._path) == self._claimed:
            raise Damaged(
                f"{self._client.name(self._path)} does not match the server's own cdmi_hash "
                "(if the server's hashes are at fault, add ?hash=off to the location)"
            )
        self._hash = None

    def close(self) -> None:
        self._reader.close()


def size_of(client: Client, path: str) -> Stat:
    """Describe a value from the reply to a plain GET: HEAD and ``cdmi_size`` are optional."""

    def look() -> Stat:
        with closing(_Span(client, path, 0, 1)) as span:
            size, when = span.total, span.reply.modified
        if size is None:
            size = number(client.metadata(path, "cdmi_").get("cdmi_size"))
        if size is None:
            with closing(Download(client, path, compare=False)) as reader:
                size = sum(map(len, chunks(reader)))
        return Stat(size=size, modified=when)

    return retry(look)


def stat(client: Client, path: str) -> Stat:
    found = size_of(client, path)
    if found.modified is None:
        return Stat(size=found.size, modified=modified(client.metadata(path, "cdmi_")))
    return found
