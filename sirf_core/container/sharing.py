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


def other_names(container: Container, entries: EntryMap) -> Iterator[tuple[Entry, Entry]]:
    """Yield each further live entry that is one of these under an earlier or later name, and
    that one."""
    files: dict[str, list[str]] = {}
    for entry in entries:
        if entry.kind == "file" and entry.role == "content":
            files.setdefault(entry.logical_id, []).append(entry.version_id)
    found = container.contents.find((), sorted(files)) if files else ()
    for other in EntryMap(e for e in found if e.has_bytes and e.version_id not in entries.ids):
        for entry in map(entries.__getitem__, files.get(other.logical_id, ())):
            if (entry.moved_from or other.moved_from) and is_same_file(entry, other):
                yield other, entry


def staying_in(container: Container, leaving: Iterable[Entry]) -> set[tuple[str, int | None]]:
    """Return the places of these entries in which another live entry has its bytes."""
    places, ids = set(), set()
    for entry in leaving:
        if entry.kind == "file" and entry.role == "content":
            places.add(entry.place)
            ids.add(entry.version_id)
    found = container.contents.find((), sorted({key for key, _ in places})) if places else ()
    return places & {e.place for e in found if e.has_bytes and e.version_id not in ids}
