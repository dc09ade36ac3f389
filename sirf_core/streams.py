"""Small adapters between byte streams."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import IO, Protocol

CHUNK = 1 << 20
"""How many bytes to move at a time."""

SMALL = 4 << 20
"""The most bytes of one object that are held in memory."""


class Readable(Protocol):
    def read(self, size: int, /) -> bytes:
        """Return between 1 and ``size`` bytes, or none at the end."""


class Reader(Readable, Protocol):
    def close(self) -> None: ...


def chunks(source: bytes | Readable, size: int = CHUNK) -> Iterator[bytes]:
    """Yield a source's bytes in non-empty pieces; those of a stream are at most ``size`` long."""
    if isinstance(source, bytes):
        if source:
            yield source
    else:
        while piece := source.read(size):
            yield piece


class PieceReader:
    """A stream over pieces of any size."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._piece, self._used = b"", 0

    def read(self, size: int, /) -> bytes:
        if self._used >= len(self._piece):
            self._piece, self._used = next(self._pieces, b""), 0
        self._used += size
        return self._piece[self._used - size : self._used]

    def close(self) -> None:
        """It holds nothing open. This lets it stand where a ``Reader`` is wanted."""


class Gaps:
    """The parts of a file that could not be read."""

    def __init__(self) -> None:
        self._spans: list[list[int]] = []
        self.size, self.cause = 0, ""

    def add(self, start: int, stop: int, cause: str) -> None:
        if self._spans and self._spans[-1][1] == start:
            self._spans[-1][1] = stop
        else:
            self._spans.append([start, stop])
        self.size, self.cause = self.size + stop - start, self.cause or cause

    def __bool__(self) -> bool:
        return bool(self._spans)

    def __str__(self) -> str:
        spans = ", ".join(f"{start} to {stop - 1}" for start, stop in self._spans)
        return f"zeros stand for the unreadable bytes {spans}"


def chunks_up_to(source: Readable, limit: int) -> Iterator[bytes]:
    """Yield ``limit`` bytes in pieces, or fewer only if the stream ends."""
    while limit > 0 and (piece := source.read(min(limit, CHUNK))):
        limit -= len(piece)
        yield piece


def read_up_to(source: Readable, limit: int) -> bytes:
    """Return ``limit`` bytes, or fewer only if the stream ends."""
    pieces = []
    while limit and (piece := source.read(min(limit, CHUNK))):
        pieces.append(piece)
        limit -= len(piece)
    return b"".join(pieces)


def drain(source: Readable) -> None:
    while source.read(CHUNK // 4):  # which stays in the processor's cache while it is hashed
        pass


def scratch_file() -> IO[bytes]:
    """Return a nameless file that moves from memory to disk once it is no longer small.

    Trouble with the disk is ``NoScratch``.
    """
    from sirf_core.scratch import ScratchFile

    return ScratchFile(SMALL)


def spool(source: Readable) -> IO[bytes]:
    """Return a rewound scratch copy of a stream."""
    copy = scratch_file()
    try:
        chunks_to(copy, source)
    except BaseException:
        copy.close()
        raise
    copy.seek(0)
    return copy


def chunks_to(file: IO[bytes], source: Readable) -> None:
    while piece := source.read(CHUNK):
        file.write(piece)
