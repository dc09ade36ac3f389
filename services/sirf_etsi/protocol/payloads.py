"""The bytes that requests and replies carry. Large ones lie in a scratch file."""

from __future__ import annotations

import base64
import binascii
import io
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from sirf_core.errors import NoScratch
from sirf_etsi.protocol.results import wrong

PIECE = 3 << 16
"""A multiple of three, so that the base64 of the pieces is the base64 of the whole."""
_IN_MEMORY = 256 << 10


class Blob:
    """A stretch of a file. Any number may share one file, if one thread at a time uses them."""

    def __init__(self, file: IO[bytes], start: int, size: int) -> None:
        self._file, self._start, self.size = file, start, size

    @classmethod
    def of(cls, data: bytes) -> Blob:
        return cls(io.BytesIO(data), 0, len(data))

    def read(self, offset: int = 0, size: int | None = None) -> bytes:
        left = max(self.size - offset, 0)
        self._file.seek(self._start + offset)
        return self._file.read(left if size is None else min(size, left))

    def pieces(self) -> Iterator[bytes]:
        return (self.read(offset, PIECE) for offset in range(0, self.size, PIECE))

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_BlobFile(self))


class _BlobFile(io.RawIOBase):
    def __init__(self, blob: Blob) -> None:
        self._blob, self._at = blob, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._blob.read(self._at, len(buffer))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = max((0, self._at, self._blob.size)[whence] + offset, 0)
        return self._at


class Spool:
    """The scratch file of one call. It has no name, so not even a kill leaves it behind."""

    def __init__(self) -> None:
        self.file: IO[bytes] = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self.size = 0

    def write(self, data: bytes, at: int | None = None) -> None:
        """Write at the end, unless told where."""
        try:
            start = self.file.seek(self.size if at is None else at)
            self.size = max(self.size, start + self.file.write(data))
            self.file.flush()
        except OSError as error:
            raise NoScratch.of(error) from error

    def since(self, start: int) -> Blob:
        return Blob(self.file, start, self.size - start)

    def keep(self, pieces: Iterable[bytes]) -> Blob:
        start = self.size
        for piece in pieces:
            self.write(piece)
        return self.since(start)

    def close(self) -> None:
        with suppress(OSError):  # nobody will read what it failed to write
            self.file.close()


class Base64Sink:
    """Decodes text into a spool as it arrives. Nothing else may write to the spool meanwhile."""

    def __init__(self, spool: Spool) -> None:
        self._spool, self._start = spool, spool.size
        self._rest, self._is_padded, self._is_sound = b"", False, True
        self._blob: Blob | None = None

    def feed(self, text: bytes) -> None:
        if not self._is_sound or not (text := self._rest + text.translate(None, b" \t\r\n")):
            return
        whole = len(text) - len(text) % 4
        self._is_sound, self._rest = not self._is_padded, text[whole:]
        self._is_padded = text[whole - 1 : whole] == b"="
        try:
            self._spool.write(binascii.a2b_base64(text[:whole], strict_mode=True))
        except binascii.Error:
            self._is_sound = False

    def end(self) -> Base64Sink:
        if self._is_sound and not self._rest:
            self._blob = self._spool.since(self._start)
        return self

    def blob(self) -> Blob:
        """A fault is raised only here, when it is known which call it belongs to."""
        if self._blob is None:
            raise wrong("a payload is not valid base64")
        return self._blob


class Body:
    """The bytes of a reply, whose length is known before any payload is read."""

    def __init__(self, content_type: str, status: int = 200) -> None:
        self.content_type, self.status, self.size = content_type, status, 0
        self._parts: list[Iterable[bytes]] = []

    def add(self, text: bytes) -> None:
        self._add([text], len(text))

    def add_raw(self, blob: Blob) -> None:
        self._add(blob.pieces(), blob.size)

    def add_base64(self, blob: Blob) -> None:
        self._add(map(base64.b64encode, blob.pieces()), (blob.size + 2) // 3 * 4)

    def add_filled(self, text: bytes, mark: str, blobs: Iterable[Blob]) -> None:
        """Add text in which each ``mark`` stands for the base64 of the next payload."""
        first, *others = text.split(mark.encode())
        self.add(first)
        for blob, after in zip(blobs, others, strict=True):
            self.add_base64(blob)
            self.add(after)

    def _add(self, pieces: Iterable[bytes], size: int) -> None:
        self._parts.append(pieces)
        self.size += size

    def __iter__(self) -> Iterator[bytes]:
        return (piece for part in self._parts for piece in part)


def new_mark() -> str:
    """Return text that no client can guess, to stand in for payloads."""
    return os.urandom(16).hex()
