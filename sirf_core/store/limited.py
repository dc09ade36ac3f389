"""A store that moves no more than so many bytes a second."""

from __future__ import annotations

import threading
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from msgspec.structs import replace

from sirf_core.errors import Refused
from sirf_core.store.cartridges import Cartridge, PlainFile, PlainFiles
from sirf_core.store.interface import (
    Capabilities,
    Leftover,
    Medium,
    Protection,
    Reader,
    RemoteHash,
    Stat,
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


class LimitedStore(Store):
    """``read_ahead`` is not passed on, because it reads as fast as the medium can."""

    def __init__(self, inner: Store, pace: Pace) -> None:
        super().__init__(inner.location)
        self._inner, self._pace, self.local_path = inner, pace, inner.local_path
        self.named = inner.named

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        return replace(self._inner.capabilities, travels=False)

    def describe(self) -> Medium:
        return self._inner.describe()

    def create(self) -> None:
        self._inner.create()

    def put(self, key: str, source: bytes | Readable, **options: Any) -> None:
        if isinstance(source, bytes):
            self._pace.spend(len(source))
        else:
            source = _PacedSource(source, self._pace)
        self._inner.put(key, source, **options)

    def open(self, key: str, **options: Any) -> Reader:
        return _PacedReader(self._inner.open(key, **options), self._pace)

    def stat(self, key: str) -> Stat:
        return self._inner.stat(key)

    def list(self, folder: str = "") -> Iterator[str]:
        return self._inner.list(folder)

    def list_from(self, folder: str, start: str) -> Iterator[str]:
        return self._inner.list_from(folder, start)

    def delete(self, key: str) -> None:
        self._inner.delete(key)

    def get_metadata(self, key: str | None) -> dict[str, str]:
        return self._inner.get_metadata(key)

    def set_metadata(self, key: str | None, metadata: Mapping[str, str]) -> None:
        self._inner.set_metadata(key, metadata)

    def sync(self) -> None:
        self._inner.sync()

    def lock(self) -> AbstractContextManager[object]:
        return self._inner.lock()

    def hash(self, key: str, algorithms: Sequence[str]) -> RemoteHash:
        answer = self._inner.hash(key, algorithms)
        self._pace.spend(answer.transferred)
        return answer

    def restore(self, key: str, *, tier: str, days: int) -> None:
        self._inner.restore(key, tier=tier, days=days)

    def protection(self, key: str) -> Protection:
        return self._inner.protection(key)

    def protect(self, key: str, wanted: Protection) -> Protection:
        return self._inner.protect(key, wanted)

    def lift_holds(self, key: str) -> None:
        self._inner.lift_holds(key)

    def plain_files(self) -> PlainFiles | None:
        files = self._inner.plain_files()
        return files and _LimitedFiles(files, self._pace)

    def cartridges(self) -> Mapping[str, Store]:
        found = self._inner.cartridges()
        return {name: LimitedStore(store, self._pace) for name, store in found.items()}

    def lock_volume(self) -> None:
        self._inner.lock_volume()

    def sweep(self, before: float, *, remove: bool) -> Iterator[Leftover]:
        return self._inner.sweep(before, remove=remove)

    def sweep_except(self, before: float, keys: Collection[str]) -> Iterator[Leftover]:
        return self._inner.sweep_except(before, keys)

    def close(self) -> None:
        self._inner.close()

    def __reduce__(self) -> tuple[Any, ...]:
        raise Refused("a bandwidth limit cannot be shared with another process")
