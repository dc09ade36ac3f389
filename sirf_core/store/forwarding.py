"""The base of a layer over another store."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any

from sirf_core.store.cartridges import PlainFiles
from sirf_core.store.interface import Leftover, Medium, Protection, Reader, Stat, Store
from sirf_core.streams import Readable


class ForwardingStore(Store):
    """Passes on each call, except ``read_ahead``, ``hash`` and ``cartridges``."""

    def __init__(self, inner: Store) -> None:
        super().__init__(inner.location)
        self._inner, self.local_path, self.named = inner, inner.local_path, inner.named

    def describe(self) -> Medium:
        return self._inner.describe()

    def create(self) -> None:
        self._inner.create()

    def put(self, key: str, source: bytes | Readable, **options: Any) -> None:
        self._inner.put(key, source, **options)

    def open(self, key: str, **options: Any) -> Reader:
        return self._inner.open(key, **options)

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

    def restore(self, key: str, *, tier: str, days: int) -> None:
        self._inner.restore(key, tier=tier, days=days)

    def protection(self, key: str) -> Protection:
        return self._inner.protection(key)

    def protect(self, key: str, wanted: Protection) -> Protection:
        return self._inner.protect(key, wanted)

    def lift_holds(self, key: str) -> None:
        self._inner.lift_holds(key)

    def plain_files(self) -> PlainFiles | None:
        return self._inner.plain_files()

    def lock_volume(self) -> None:
        self._inner.lock_volume()

    def sweep(self, before: float, *, remove: bool) -> Iterator[Leftover]:
        return self._inner.sweep(before, remove=remove)

    def sweep_except(self, before: float, keys: Collection[str]) -> Iterator[Leftover]:
        return self._inner.sweep_except(before, keys)

    def close(self) -> None:
        self._inner.close()
