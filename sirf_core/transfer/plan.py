"""What a destination lacks, and how much of that fits."""

from __future__ import annotations

from contextlib import closing
from typing import TYPE_CHECKING

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.magic import Magic
from sirf_core.container.objects import with_size
from sirf_core.container.opening import open_container
from sirf_core.container.room import Room
from sirf_core.errors import NotFound
from sirf_core.execution.batches import packable
from sirf_core.model.entry import Entry, merge, same_object
from sirf_core.results import Finding, WriteResult
from sirf_core.store import Medium, Store
from sirf_core.transfer.moving import unplaced
from sirf_core.units import count

if TYPE_CHECKING:
    from sirf_core.transfer.spanning import Spanning

_HISTORY = ("provenance", "log")
_TRAVELS = ("content", "manifest", *_HISTORY)


class CopyResult(WriteResult, kw_only=True):
    files: int = 0
    """Versions of files that were copied, or in a dry run would be."""
    already_there: int = 0
    updated: int = 0
    removed: int = 0
    bytes_read_back: int = 0
    span_number: int | None = None
    tapes_needed: int | None = None
    """In a dry run of spanning: this medium, and as many empty ones like it as it takes."""


class CopyPlan:
    def __init__(
        self, origin: Container, destination: Container, result: CopyResult, *, removals: bool
    ) -> None:
        self._result, self._follow_removals = result, removals
        self.objects = EntryMap()
        """As the source has them."""
        self.removals = EntryMap()
        self.left_out: list[str] = []
        self.spans = False
        self._bare, self._updates = EntryMap(), EntryMap()
        self._kept = self._stay_removed = 0
        held, undigested = EntryMap(destination.contents), 0
        for theirs in origin.contents:
            if theirs.role not in _TRAVELS:
                continue
            if mine := held.get(theirs.version_id):
                self._compare(mine, theirs)
            elif theirs.has_bytes:
                self.objects.put(with_size(origin.store, theirs))
                undigested += not digests.usable(theirs.digests)
            else:
                self._bare.put(unplaced(theirs))
        for number, note in (
            (self._kept, "removed from the source, but kept here; --removals removes them too"),
            (self._stay_removed, "removed from the destination earlier, and not brought back"),
            (undigested, "without a digest in the source; the copy's is of the bytes as they are"),
        ):
            if number:
                result.notes.append(f"{count(number, 'object')} {note}")

    def _compare(self, mine: Entry, theirs: Entry) -> None:
        result = self._result
        if not same_object(mine, theirs):
            detail = "the destination has other bytes under the same version identifier"
            result.findings.append(Finding(theirs.name, theirs.version_id, "conflict", detail))
        elif theirs.role in _HISTORY:
            pass
        elif mine.removed:
            self._stay_removed += not theirs.removed
        else:
            result.already_there += mine.role == "content" and mine.kind == "file"
            here = {
                name: getattr(mine, name) for name in ("stored_as", "offset", "moves", "checked")
            }
            current = merge(mine, replace(theirs, **here, removed=None, original=None))
            if current != mine:
                self._updates.put(current)
            if theirs.removed and not self._follow_removals:
                self._kept += 1
            elif theirs.removed and (why := current.protection()):
                detail = f"it was removed from the source, but here {why}"
                result.findings.append(Finding(mine.name, mine.version_id, "conflict", detail))
            elif theirs.removed:
                self.removals.put(replace(current, removed=theirs.removed))

    def overhead(self, room: Room) -> int:
        """Return the cost of all that must go, however few files do."""
        history = (entry for entry in self.objects if entry.role in _HISTORY)
        cost = sum(room.cost(entry) for group in (history, self._bare) for entry in group)
        return cost + sum(room.cost(entry, with_bytes=False) for entry in self._updates)

    def fit(self, room: Room, spanning: Spanning | None, *, pack: bool) -> None:
        """Leave out what there is no room for, and count it as remaining."""
        if spanning:
            self.spans = True
            self.objects = EntryMap(e for e in self.objects if spanning.lacks(e))
        files = [entry.version_id for entry in self.objects if entry.role not in _HISTORY]
        if not room.take(self.overhead(room)):
            self._result.remaining += len(self.objects) + len(self._bare) + len(self._updates)
            self.clear()
            return
        chosen = {
            entry.version_id
            for entry in map(self.objects.__getitem__, files)
            if (spanning is None or spanning.takes(entry))
            and room.take(room.cost(entry, packed=pack and packable(entry)))
        }
        if files and not chosen:  # history alone is not worth the last of the room
            self._result.remaining += len(files)
            self.objects, self._bare = EntryMap(), EntryMap()
            return
        if len(chosen) < len(files):
            self._result.remaining += len(files) - len(chosen)
            self.left_out = [self.objects[key].name for key in files if key not in chosen]
            for key in files:
                if key not in chosen:
                    del self.objects.ids[key]

    def clear(self) -> None:
        self.objects, self._bare, self._updates = EntryMap(), EntryMap(), EntryMap()

    def take_bare_entries(self) -> EntryMap:
        """Hand over the new folders, links and tombstones, once."""
        bare, self._bare = self._bare, EntryMap()
        return bare

    def take_updates(self) -> EntryMap:
        updates, self._updates = self._updates, EntryMap()
        return updates


def preview(
    origin: Container, store: Store, spanning: Spanning | None, *, pack: bool, removals: bool
) -> CopyResult:
    """Return what a copy would do, writing nothing. Refuses a spanning that cannot succeed."""
    try:
        destination = open_container(store)
    except NotFound:
        try:
            medium = store.describe()
        except NotFound:
            medium = Medium(kind="")
        destination = Container(store, medium, Magic.new(layout.catalog_key(store)))
    with closing(destination):
        destination.require_sound()
        result, xml = CopyResult(), destination.magic.catalog_key.endswith("xml")
        plan = CopyPlan(origin, destination, result, removals=removals)
        room = Room(destination.medium.space, destination.catalog_size or None, xml=xml)
        if spanning:
            result.tapes_needed = spanning.survey(destination, xml=xml)
        plan.fit(room, spanning, pack=pack)
    content = [entry.size or 0 for entry in plan.objects if entry.role == "content"]
    result.files, result.bytes_stored = len(content), sum(content)
    result.updated, result.removed = len(plan.take_updates()), len(plan.removals)
    return result
