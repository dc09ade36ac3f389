"""A store that moves no more than so many bytes a second."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from sirf_core.errors import Refused
from sirf_core.store.cartridges import Cartridge, PlainFile, PlainFiles
from sirf_core.store.forwarding import ForwardingStore
from sirf_core.store.interface import (
    Capabilities,
    Reader,
    RemoteHash,
    Store,
)
from sirf_core.streams import Readable
from sirf_core.units import parse_rate

_CATCH_UP = 0.25
"""Seconds of unused allowance that may be made up for, so that work between reads is not lost."""


class Pace:
    def __init__(self, rate: int | str) -> None:
        self._per_second = parse_rate(rate)
        self.piece = self._per_second // 10
        """The most to read at a time, so that the flow is even."""
        self._paid_until = time.monotonic()
        self._lock = threading.Lock()

    def spend(self, size: int) -> None:
        with self._lock:
            now = time.monotonic()
            self._paid_until = max(self._paid_until, now - _CATCH_UP) + size / self._per_second
            wait = self._paid_until - now
        if wait > 0:
            time.sleep(wait)


class _PacedSource:
    def __init__(self, source: Readable, pace: Pace) -> None:
        self._source, self._pace = source, pace

    def read(self, size: int, /) -> bytes:
        data = self._source.read(min(size, self._pace.piece))
        self._pace.spend(len(data))
        return data


class _PacedReader(_PacedSource):
    def __init__(self, reader: Reader, pace: Pace) -> None:
        super().__init__(reader, pace)
        self._reader = reader

    def close(self) -> None:
        self._reader.close()


class _LimitedFiles(PlainFiles):
    def __init__(self, inner: PlainFiles, pace: Pace) -> None:
        self._inner, self._pace, self.start = inner, pace, inner.start

    def cartridge(self) -> Cartridge:
        return self._inner.cartridge()

    def find(self, name: str) -> PlainFile | None:
        return self._inner.find(name)

    def walk(self, folder: str = "") -> Iterator[PlainFile]:
        return self._inner.walk(folder)

    def open(self, name: str, **options: Any) -> Reader:
        return _PacedReader(self._inner.open(name, **options), self._pace)


class LimitedStore(ForwardingStore):
    """``read_ahead`` is not passed on, because it reads as fast as the medium can."""

    def __init__(self, inner: Store, pace: Pace) -> None:
        super().__init__(inner)
        self._pace = pace

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        return replace(self._inner.capabilities, travels=False)

    def put(self, key: str, source: bytes | Readable, **options: Any) -> None:
        if isinstance(source, bytes):
            self._pace.spend(len(source))
        else:
            source = _PacedSource(source, self._pace)
        self._inner.put(key, source, **options)

    def open(self, key: str, **options: Any) -> Reader:
        return _PacedReader(self._inner.open(key, **options), self._pace)

    def hash(self, key: str, algorithms: Sequence[str]) -> RemoteHash:
        answer = self._inner.hash(key, algorithms)
        self._pace.spend(answer.transferred)
        return answer

    def plain_files(self) -> PlainFiles | None:
        files = self._inner.plain_files()
        return files and _LimitedFiles(files, self._pace)

    def cartridges(self) -> Mapping[str, Store]:
        found = self._inner.cartridges()
        return {name: LimitedStore(store, self._pace) for name, store in found.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        raise Refused("a bandwidth limit cannot be shared with another process")
