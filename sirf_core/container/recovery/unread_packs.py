"""Entering the files of packs whose index ``recover`` could not read, once it can be read."""

from __future__ import annotations

from collections.abc import Iterator

from msgspec.structs import replace

from sirf_core.container import objects, pack_listing
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.examining import examine
from sirf_core.container.records import Change
from sirf_core.container.recovery import salvage
from sirf_core.container.writer import Writer
from sirf_core.errors import NotFound, Offline, Refused
from sirf_core.model.entry import Entry, next_reinstatement
from sirf_core.model.events import new_event
from sirf_core.model.merging import learn
from sirf_core.units import count, some_of


def enter_members(writer: Writer) -> list[str]:
    """Commit what each such index says. Return notes, of which there are some if any was read."""
    container, notes = writer.container, list[str]()
    found = container.contents.find((), ["pack"])
    for pack in list(filter(pack_listing.is_unread, found)):
        try:
            listing = pack_listing.read_listing(container.store, pack.key)
        except (NotFound, Refused, Offline):
            continue
        if not listing.has_index:
            continue
        known, entries = EntryMap(container.contents.named(listing.entries.ids)), EntryMap()
        for member in listing.entries:
            entries.put(_as_listed(container, known.get(member.version_id), member))
        files = sum(e.role == "content" and e.version_id not in known.ids for e in entries)
        detail = f"read the index of {pack.key}, and entered {count(files, 'more file')} from it"
        notes += (detail, *_removals_undone(container, entries))
        if pack.removed:  # it was given up, and has been put back
            reinstated = next_reinstatement(pack.reinstated, asked_for=False)
            pack = replace(pack, removed=None, reinstated=reinstated)
        # A digest of its bytes as they are passes no member, since each is judged by its own.
        digested = salvage.with_digest(container.store, pack)
        entries.put(pack_listing.marked(digested, unread=False))
        writer.commit(Change(new_event("recovery", detail), entries))
    return notes


def _as_listed(container: Container, mine: Entry | None, member: Entry) -> Entry:
    if mine is None:  # its check is on a log that is lost, and none since can have met it
        return replace(member, checked=None, checked_in=container.next_commit)
    entry = learn(mine, member)
    # It may have been mended to match a digest that was taken of rotten bytes.
    is_elsewhere = entry.has_bytes and entry.place != member.place
    finding = examine(container, entry) if is_elsewhere else None
    if finding and finding.condition and not examine(container, member):
        back = objects.unplaced(entry, container.next_commit, entry.moves + 1)
        return replace(back, stored_as=member.stored_as, offset=member.offset)
    return entry


def _removals_undone(container: Container, members: EntryMap) -> Iterator[str]:
    """Name what was removed while the pack could not be read, and is in it all the same."""
    names = {entry.name for entry in members}
    namesakes = [e for e in container.contents.find((), sorted(names)) if e.name in names]
    removed = {e.name for e in namesakes} - {e.name for e in namesakes if not e.removed}
    removed |= {entry.name for entry in members if entry.removed}
    if removed:
        yield (
            "warning: these were removed, but that pack still has a version of each; remove them "
            f"again if it should go: {some_of(sorted(removed), 20)}"
        )
