"""Where the bytes of entries go: each to an object of its own, with what identifies it."""

from __future__ import annotations

from typing import Protocol

from sirf_core import digests
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.store import Readable, Store

_AT_HAND = ("log", "provenance", "manifest", "evidence")


class Sink(Protocol):
    """Where a batch of objects goes: each to its own key, or all into a pack."""

    def put(self, entry: Entry, data: bytes | Readable) -> None:
        """Store an entry's bytes, and note in the entry where they are."""

    def finish(self) -> list[Entry]:
        """Return the entries whose bytes are now in the store."""


class LooseSink:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._done: list[Entry] = []

    def put(self, entry: Entry, data: bytes | Readable) -> None:
        before = metadata_for(self._store, entry)
        # A server keeps what is put atomically at hand, even where files go offline.
        atomic = entry.role in _AT_HAND and not self._store.capabilities.local
        self._store.put(entry.key, data, size=entry.size, metadata=before, atomic=atomic)
        # The digests of a stream are known only now.
        if not isinstance(data, bytes) and self._store.capabilities.object_metadata:
            after = metadata_for(self._store, entry)
            if after and after != before:
                self._store.set_metadata(entry.key, after)
        self._done.append(entry)

    def finish(self) -> list[Entry]:
        return self._done


def metadata_for(store: Store, entry: Entry) -> dict[str, str] | None:
    """Return what lets an object be recognised without the catalog, most important first."""
    # A remote store that cannot change metadata may still keep what comes with the bytes.
    if store.capabilities.local and not store.capabilities.object_metadata:
        return None
    encode = names.percent_encode
    items = {
        "sirf-version-id": encode(entry.version_id),
        **{f"{name}sum": encode(entry.digests[name]) for name in digests.usable(entry.digests)},
        "sirf-logical-id": encode(entry.logical_id),
        "sirf-size": entry.size,
        "sirf-name": encode(entry.name),
        "sirf-parent-id": entry.parent_id and encode(entry.parent_id),
        "sirf-version": entry.version,
        "sirf-mtime-ns": entry.mtime_ns,
        "sirf-mode": None if entry.mode is None else f"{entry.mode:04o}",
        "sirf-role": None if entry.role == "content" else entry.role,
    }
    return {name: str(value) for name, value in items.items() if value is not None}
