"""Packs: plain tars of small objects, for stores on which every object is costly.

A member is named by the key it would have on its own, so unpacking a pack gives ordinary objects.
The last member lists the others' entries, which lets a pack be understood without the catalog.
"""

from __future__ import annotations

import tarfile
import time

from sirf_core import digests
from sirf_core.catalog import compact
from sirf_core.container import layout
from sirf_core.container.sinks import metadata_for
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.model.identifiers import new_identifier
from sirf_core.store import Readable, Store, chunks
from sirf_core.store.retry import retry
from sirf_core.streams import scratch_file

INDEX = "pack-index.jsonl"
_BLOCK = tarfile.BLOCKSIZE


class PackSink:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._key = f"pack-{new_identifier()}.tar"
        self._file = scratch_file()
        self._hash = digests.new_hash(digests.DEFAULT)
        self._size = 0
        self._members: list[Entry] = []

    def put(self, entry: Entry, data: bytes | Readable) -> None:
        whole = b"".join(chunks(data))  # first, so that a failure leaves the pack as it was
        entry.stored_as = self._key
        entry.offset = self._append(layout.key_for(entry.version_id), whole)
        self._members.append(entry)

    def _append(self, name: str, data: bytes) -> int:
        member = tarfile.TarInfo(name)
        member.size, member.mtime = len(data), int(time.time())
        header = member.tobuf(tarfile.USTAR_FORMAT)
        offset = self._size + len(header)
        self._write(header + data + bytes(-len(data) % _BLOCK))
        return offset

    def _write(self, data: bytes) -> None:
        self._hash.update(data)
        self._size += self._file.write(data)

    def finish(self) -> list[Entry]:
        with self._file:
            if not self._members:
                return []
            self._append(INDEX, b"".join(compact.encode(m) + b"\n" for m in self._members))
            self._write(bytes(2 * _BLOCK))
            made = times.now()
            pack = Entry(
                version_id=self._key,
                logical_id=self._key,
                name=self._key,
                role="pack",
                created=made,
                checked=made,
                checked_in=self._members[0].checked_in,
                size=self._size,
                digests={digests.DEFAULT: self._hash.hexdigest()},
                media_type="application/x-tar",
                packaging="tar",
            )
            retry(lambda: self._send(pack))
        return [*self._members, pack]

    def _send(self, pack: Entry) -> None:
        self._file.seek(0)
        metadata = metadata_for(self._store, pack)
        self._store.put(self._key, self._file, size=self._size, metadata=metadata)
