"""Sends a stream that can be read only once as parts that travel in parallel and can be resent."""

from __future__ import annotations

import hashlib
import mmap
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from functools import cached_property
from io import BytesIO, RawIOBase
from typing import IO, Any, Protocol, cast

from msgspec import Struct

from sirf_core.errors import Refused, SirfError, Unsupported
from sirf_core.store import Readable, chunks
from sirf_core.streams import scratch_file
from sirf_core.units import format_size

IN_MEMORY = 16 << 20
"""A larger part waits in a temporary file."""

_BUFFERS = 48 << 20


class Part:
    """Bytes that can be read again. ``number`` counts from 1."""

    def __init__(self, number: int, file: IO[bytes], size: int) -> None:
        self.number, self.size, self._file = number, size, file

    @classmethod
    def of(cls, data: bytes) -> Part:
        return cls(1, BytesIO(data), len(data))

    def rewound(self) -> IO[bytes]:
        self._file.seek(0)
        return self._file

    @cached_property
    def md5(self) -> str:
        digest = hashlib.md5(usedforsecurity=False)
        for piece in chunks(self.rewound()):
            digest.update(piece)
        return digest.hexdigest()


class Upload(Protocol):
    """A store's side of one put: either ``whole``, or ``begin``, every ``send`` and ``finish``."""

    def whole(self, part: Part) -> None: ...

    def begin(self) -> None: ...

    def send(self, part: Part) -> None:
        """Called from several threads at once, in any order."""

    def finish(self) -> None: ...

    def abort(self) -> None:
        """Remove what was sent. No ``send`` is running, and ``finish`` may have failed."""


class Limits(Struct, frozen=True, kw_only=True):
    usual: int
    """The size of a part, where the other limits allow it."""
    largest: int
    count: int
    unsplit: int = 0
    """Up to this size, an object goes whole."""

    def sizes(self, total: int | None) -> Iterator[int]:
        for index in range(self.count):
            if index == 0 and (total or 0) <= self.unsplit:
                size = max(self.usual, self.unsplit)
            elif total is None:
                # Doubling ten times lets a stream of unknown length grow a hundred times longer.
                size = self.usual << (index * 10 // self.count)
            else:
                size = max(self.usual, -(-total // self.count))
            yield min(size, self.largest)


class PartSender:
    """Bounds the parts that all of a store's puts hold together: 48 MiB, but at least two."""

    def __init__(self, usual: int, streams: int) -> None:
        self._width = min(max(_BUFFERS // usual, 2), streams + 1)
        self._slots = threading.BoundedSemaphore(self._width)

    def put(self, upload: Upload, source: Pieces, limits: Limits) -> None:
        """Carry out ``upload``, which is finished only if the source ended well."""
        if (source.size or 0) > limits.largest * limits.count:
            raise _too_large(source, limits)
        sizes = enumerate(limits.sizes(source.size), 1)
        first = self._fill(source, *next(sizes))
        if source.ended:
            with closing(first):
                upload.whole(first)
            return
        try:
            with closing(first), ThreadPoolExecutor(self._width) as pool:
                upload.begin()
                sending = [pool.submit(self._send, upload, first)]
                for number, size in sizes:
                    part = self._fill(source, number, size)
                    sending.append(pool.submit(self._send, upload, part))
                    sending = [sent for sent in sending if _is_running(sent)]
                    if source.ended:
                        break
                else:
                    raise _too_large(source, limits)
            for sent in sending:
                sent.result()
            upload.finish()
        except BaseException:
            with suppress(SirfError):
                upload.abort()
            raise

    @staticmethod
    def _send(upload: Upload, part: _HeldPart) -> None:
        with closing(part):
            upload.send(part)

    def _fill(self, source: Pieces, number: int, size: int) -> _HeldPart:
        part = _HeldPart(number, size, self._slots)
        try:
            while part.size < size and (piece := source.take(size - part.size)):
                part.write(piece)
        except BaseException:
            part.close()
            raise
        return part


class _HeldPart(Part):
    """A part that takes one of a store's slots until it is closed."""

    def __init__(self, number: int, room: int, slots: threading.BoundedSemaphore) -> None:
        file = scratch_file() if room > IN_MEMORY else cast(IO[bytes], _Pages(room))
        super().__init__(number, file, 0)
        slots.acquire()
        self._slots: threading.BoundedSemaphore | None = slots

    def write(self, piece: memoryview) -> None:
        self.size += self._file.write(piece)
        self._file.flush()

    def close(self) -> None:
        slots, self._slots = self._slots, None
        if slots is not None:
            self._file.close()
            slots.release()


class _Pages(RawIOBase):
    """A file in memory that the system gets back at once. The heap keeps a few for each thread."""

    def __init__(self, room: int) -> None:
        self._pages, self._size = mmap.mmap(-1, room, access=mmap.ACCESS_COPY), 0

    def write(self, piece: Any, /) -> int:
        written = self._pages.write(piece)
        self._size += written
        return written

    def read(self, size: int = -1, /) -> bytes:
        left = self._size - self.tell()
        return self._pages.read(left if size < 0 else min(size, left))

    def seek(self, offset: int, whence: int = 0, /) -> int:
        self._pages.seek(offset + (0, self._pages.tell(), self._size)[whence])
        return self._pages.tell()

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        self._pages.close()


class Pieces:
    """Reads a source one piece ahead, so that its last bytes come only after it has ended well."""

    def __init__(self, source: bytes | Readable, size: int | None, subject: str) -> None:
        self.size = len(source) if isinstance(source, bytes) else size
        self.subject = subject
        self._pieces = chunks(source)
        self._done = 0
        self._rest = self._next()

    @property
    def ended(self) -> bool:
        return not self._rest

    def take(self, most: int) -> memoryview:
        piece = self._rest[:most]
        if piece:
            self._rest = self._rest[most:] or self._next()
        return piece

    def _next(self) -> memoryview:
        piece = next(self._pieces, b"")
        self._done += len(piece)
        if self.size is not None and (self._done > self.size if piece else self._done < self.size):
            raise Refused(f"{self.subject}: the source is not {self.size:,} bytes long, as stated")
        return memoryview(piece)


def _is_running(sent: Future[None]) -> bool:
    """Raise the error of a part that has failed."""
    if sent.done():
        sent.result()
        return False
    return True


def _too_large(source: Pieces, limits: Limits) -> SirfError:
    return Unsupported(
        f"{source.subject} is too large for this server, which takes {limits.count:,} "
        f"parts of up to {format_size(limits.largest)}"
    )
