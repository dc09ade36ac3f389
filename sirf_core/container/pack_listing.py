"""What a pack says of itself, as far as it can be read.

A pack that ``recover`` enters without its index is marked as unread. It may hold files that no
entry stands for, so it stays until its index has been read or its loss has been accepted.
"""

from __future__ import annotations

import tarfile
from collections.abc import Iterator
from contextlib import closing, suppress

from msgspec import Struct, field
from msgspec.structs import replace

from sirf_core.catalog import compact, limits
from sirf_core.container import layout
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.objects import Place
from sirf_core.container.packs import INDEX
from sirf_core.container.sparing import open_sparingly
from sirf_core.errors import CatalogError, Damaged, NotFound, Offline, Refused
from sirf_core.model.entry import Entry, Extension
from sirf_core.model.identifiers import GENERATED
from sirf_core.model.merging import revised
from sirf_core.store import Readable, Store
from sirf_core.streams import chunks_up_to, read_up_to

MAY_HOLD_MORE = "its index has not been read, so it may hold files that the catalog does not list"
WAY_OUT = "sirf repair enters them if it can, and sirf recover --write-off accepts their loss"

_UNREAD, _READ = Extension("sirf-pack", "index", "unread"), Extension("sirf-pack", "index", "read")
_BLOCK = tarfile.BLOCKSIZE
_BAD_SPOT = 64 << 10
"""How much is passed over where reading fails. It is what age encrypts as one."""
_TRIES_AT_ONE_WIDTH = 16


def is_unread(entry: Entry) -> bool:
    return entry.role == "pack" and _UNREAD in entry.extensions


def was_unread(entry: Entry) -> bool:
    """Such a pack may also hold the bytes of files whose entries place them elsewhere."""
    return entry.role == "pack" and not {_UNREAD, _READ}.isdisjoint(entry.extensions)


def can_be_read(store: Store, pack: Entry) -> bool:
    """Say whether the index of an unread pack has come back."""
    with suppress(NotFound, Refused, Offline):
        return is_unread(pack) and read_listing(store, pack.key).has_index
    return False


def may_hold_more(store: Store, entry: Entry) -> bool:
    """Say whether a pack must stay for files that no entry stands for.

    Writing it off gives up only what cannot be read, and someone may put it back even after that.
    """
    is_given_up = entry.is_lost or not entry.has_bytes
    return is_unread(entry) and (not is_given_up or can_be_read(store, entry))


def marked(pack: Entry, *, unread: bool) -> Entry:
    return revised(pack, replace(pack, extensions=(_UNREAD if unread else _READ,)))


class Listing(Struct):
    places: dict[str, Place] = {}
    """Its members, by name."""
    entries: EntryMap = field(default_factory=EntryMap)
    """From its index."""
    fault: str | None = None
    """Why members may be missing from either."""
    has_index: bool = False
    """The whole index was read, so ``entries`` lacks no member."""


def read_listing(store: Store, key: str) -> Listing:
    """Read a pack, and go on behind any spot that cannot be read. Raises ``NotFound``."""
    listing, start, misses = Listing(), 0, 0
    while True:
        walk = _Walk(key, start, listing)
        try:
            with closing(open_sparingly(store, key, offset=start, fresh=True)) as reader:
                walk.run(reader)
            return listing
        except CatalogError as error:
            listing.fault = str(error)
            return listing
        except Damaged as error:
            listing.fault = str(error)
        misses = misses + 1 if walk.at == start else 0
        start = walk.at - walk.at % _BAD_SPOT + (_BAD_SPOT << misses // _TRIES_AT_ONE_WIDTH)
        if start >= _size(store, key):
            return listing


def members_of(store: Store, key: str) -> set[str]:
    """Return the names of all the members that a pack's headers or its index show."""
    listing = read_listing(store, key)
    return {*listing.places, *map(layout.key_for, listing.entries.ids)}


def read_remains(store: Store, member: Entry) -> bytes:
    """Return what can be read of a member, with zeros for any bad spot before the last of that."""
    start = member.offset or 0
    end, remains = start + (member.size or 0), bytearray()
    for spot in range(start - start % _BAD_SPOT, end, _BAD_SPOT):
        first, piece = max(spot, start), b""
        length = min(spot + _BAD_SPOT, end) - first
        with (
            suppress(Damaged),
            closing(store.open(member.key, offset=first, length=length, fresh=True)) as reader,
        ):
            piece = read_up_to(reader, length)
        if piece:
            remains += bytes(first - start - len(remains)) + piece
    return bytes(remains)


def _size(store: Store, key: str) -> int:
    with suppress(Damaged):
        return store.stat(key).size
    return 0


class _Walk:
    def __init__(self, key: str, start: int, listing: Listing) -> None:
        self._key, self._listing = key, listing
        self.at = start

    def run(self, reader: Readable) -> None:
        listing = self._listing
        while len(block := read_up_to(reader, _BLOCK)) == _BLOCK:
            self.at += _BLOCK
            if self.at > limits.PACK or len(listing.places) > limits.PACK_MEMBERS:
                raise CatalogError("it is larger than any pack can be")
            try:
                member = tarfile.TarInfo.frombuf(block, "utf-8", "replace")
            except tarfile.HeaderError:  # later ones may still be found
                listing.fault = listing.fault or "one of its headers is damaged"
                continue
            if member.size < 0 or self.at + member.size > limits.PACK:
                raise CatalogError("a header gives an impossible size")
            if member.name == INDEX:
                self._read_index(reader, member.size)
                return
            listing.places[member.name] = Place(self._key, member.name, self.at, member.size)
            # Behind damage, this may be a header inside a file that is a tar itself.
            if not listing.fault or GENERATED.fullmatch(member.name):
                for _ in self._pieces(reader, member.size + -member.size % _BLOCK):
                    pass
        raise CatalogError("it ends before its index")

    def _read_index(self, reader: Readable, size: int) -> None:
        listing, end, is_sound = self._listing, self.at + size, True
        for line in compact.lines_of(self._pieces(reader, size)):
            try:
                listing.entries.put(entry := compact.within_range(compact.decode_entry(line)))
                is_sound &= entry.key == self._key
            except CatalogError:
                is_sound = False
        listing.has_index = is_sound and self.at == end
        if not listing.has_index:
            listing.fault = "a line of its index is damaged"

    def _pieces(self, reader: Readable, size: int) -> Iterator[bytes]:
        for piece in chunks_up_to(reader, size):
            self.at += len(piece)
            yield piece
