"""A file that was moved shares its stored bytes with its earlier name.

Each entry says by itself where its bytes are, so no reader need know of this. An object is erased
only when no live entry is in it, and a writer that does not share merely takes more room.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator

from msgspec.structs import replace

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.model.entry import Entry, same_object


def placed_with(entry: Entry, holder: Entry) -> Entry:
    """Return an entry as stored in the bytes of another, and as checked only when those were."""
    return replace(
        entry,
        stored_as=None if holder.key == entry.version_id else holder.key,
        offset=holder.offset,
        checked=holder.checked,
        checked_in=holder.checked_in,
        condition=None,
    )


def is_same_file(one: Entry, other: Entry) -> bool:
    return (
        (one.logical_id, one.size) == (other.logical_id, other.size)
        and not one.digests.keys().isdisjoint(other.digests)
        and same_object(one, other)
    )


class Holders:
    """Entries with bytes that are not known to be bad, which moved files can share."""

    def __init__(self, logical_ids: Collection[str], entries: Iterable[Entry] = ()) -> None:
        self._wanted, self._found = logical_ids, dict[str, list[Entry]]()
        for entry in entries if logical_ids else ():
            self.add(entry)

    def add(self, entry: Entry) -> None:
        if entry.logical_id in self._wanted and entry.has_bytes and not entry.condition:
            self._found.setdefault(entry.logical_id, []).append(entry)

    def of(self, entry: Entry) -> Entry | None:
        found = self._found.get(entry.logical_id, ()) if entry.moved_from else ()
        return next((holder for holder in found if is_same_file(holder, entry)), None)


def under_any_name(container: Container, entries: EntryMap) -> Iterator[tuple[Entry, Entry]]:
    """Yield each live entry that is one of these, or was moved from one, and that one."""
    firsts: dict[str, list[Entry]] = {}
    for entry in entries:
        if entry.has_bytes:
            yield entry, entry
        if entry.role == "content":
            firsts.setdefault(entry.logical_id, []).append(entry)
    found = container.contents.find((), sorted(firsts)) if firsts else ()
    for entry in EntryMap(e for e in found if e.moved_from and e.has_bytes):
        for first in firsts.get(entry.logical_id, ()):
            if first.version_id != entry.version_id and is_same_file(first, entry):
                yield entry, first


def staying_in(
    container: Container, leaving: Iterable[Entry]
) -> dict[tuple[str, int | None], Entry]:
    """Return, by place, another live entry that has the very bytes of one of these."""
    places, ids = set(), set()
    for entry in leaving:
        if entry.kind == "file" and entry.role == "content":
            places.add(entry.place)
            ids.add(entry.version_id)
    found = container.contents.find((), sorted({key for key, _ in places})) if places else ()
    return {
        entry.place: entry
        for entry in found
        if entry.has_bytes and entry.place in places and entry.version_id not in ids
    }
