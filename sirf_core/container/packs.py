"""Packs: plain tars of small objects, for stores on which every object is costly.

A member is named by the key it would have on its own, so unpacking a pack gives ordinary objects.
The last member lists the others' entries, which lets a pack be understood without the catalog.
"""

from __future__ import annotations

import tarfile
import time
from collections.abc import Iterator
from contextlib import closing

from msgspec import Struct, field

from sirf_core import digests
from sirf_core.catalog import compact, limits
from sirf_core.container import layout
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.objects import Place
from sirf_core.container.sinks import metadata_for
from sirf_core.errors import CatalogError, Damaged
from sirf_core.model import times
from sirf_core.model.entry import Entry
from sirf_core.model.identifiers import new_identifier
from sirf_core.store import Readable, Store, chunks
from sirf_core.store.retry import retry
from sirf_core.streams import CHUNK, read_up_to, scratch_file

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


class Listing(Struct):
    """What a pack says of itself."""

    places: dict[str, Place] = {}
    """Its members, by name."""
    entries: EntryMap = field(default_factory=EntryMap)
    """From its index."""
    fault: str | None = None
    """Why members may be missing from both."""


def read_listing(store: Store, key: str) -> Listing:
    """Read a pack as far as it can be read. Raises ``NotFound``."""
    listing = Listing()
    try:
        with closing(store.open(key, fresh=True)) as reader:
            _walk(key, reader, listing)
    except Damaged as error:
        listing.fault = str(error)
    return listing


def _walk(key: str, reader: Readable, listing: Listing) -> None:
    at = 0
    while len(block := read_up_to(reader, _BLOCK)) == _BLOCK:
        at += _BLOCK
        if at > limits.PACK or len(listing.places) > limits.PACK_MEMBERS:
            raise CatalogError("it is larger than any pack can be")
        try:
            member = tarfile.TarInfo.frombuf(block, "utf-8", "replace")
        except tarfile.HeaderError:
            listing.fault = "one of its headers is damaged"  # later ones may still be found
            continue
        if member.size < 0 or at + member.size > limits.PACK:
            raise CatalogError("a header gives an impossible size")
        if member.name == INDEX:
            for line in compact.lines_of(_pieces(reader, member.size)):
                try:
                    listing.entries.put(compact.within_range(compact.decode_entry(line)))
                except CatalogError:
                    listing.fault = "a line of its index is damaged"
            return
        listing.places[member.name] = Place(key, member.name, at, member.size)
        at += sum(map(len, _pieces(reader, member.size + -member.size % _BLOCK)))
    raise CatalogError("it ends before its index")


def _pieces(reader: Readable, size: int) -> Iterator[bytes]:
    while size and (piece := reader.read(min(size, CHUNK))):
        size -= len(piece)
        yield piece
