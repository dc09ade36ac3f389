"""What a destination lacks, and how much of that fits."""

from __future__ import annotations

from contextlib import closing, suppress
from itertools import chain

from msgspec import Struct, field
from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container import layout, pack_listing
from sirf_core.container.container import Container, Health
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.objects import unplaced, with_size
from sirf_core.container.records import Record
from sirf_core.container.removal import Awaited, plan_removal
from sirf_core.container.room import Room
from sirf_core.container.sharing import Holders
from sirf_core.container.versions import Versions, latest, same_content
from sirf_core.errors import Damaged, NotFound, Offline, Refused
from sirf_core.execution.batches import packable
from sirf_core.model.counts import Counts
from sirf_core.model.entry import HISTORY, Entry, same_object
from sirf_core.model.events import Event
from sirf_core.model.identifiers import GENERATED
from sirf_core.model.merging import learn, merge
from sirf_core.results import Finding, Named, WriteResult
from sirf_core.spill import Keys, ordered
from sirf_core.store import Store
from sirf_core.transfer.mending import revived
from sirf_core.transfer.spanning import Spanning
from sirf_core.units import count, some_of

_NAMED = ("content", "manifest")
_TRAVELS = (*_NAMED, *HISTORY, "evidence")
_ON_EVERY_MEDIUM = (*HISTORY, "evidence")
_FORKS_SHOWN = 20
_LAST_GOOD = (
    "{} in the source when it was removed there, so this may be the last good copy; sirf rm "
    "removes it here, and sirf reinstate takes it back"
)
_REINSTATED = (
    "kept: the source did not know of a reinstatement here when it removed them; sirf rm removes "
    "them here"
)
_SMALL_RECORD = 64 << 10


class CopyResult(WriteResult, kw_only=True):
    files: int = 0
    """Versions of files that were copied, or in a dry run would be."""
    folders: int = 0
    links: int = 0
    already_there: int = 0
    moved: int = 0
    """Files that have a new name, and whose bytes need not be sent again."""
    stamps: int = 0
    """The objects that hold time-stamps, as ``evidence`` stores them."""
    updated: int = 0
    updated_by_kind: Counts = field(default_factory=Counts)
    mended: int = 0
    """Objects that the destination knew to be damaged or lost, and now has again."""
    removed: int = 0
    removed_by_kind: Counts = field(default_factory=Counts)
    removals: list[Named] = []
    forks: list[str] = []
    """Names that both sides had changed."""
    bytes_read_back: int = 0
    restoring: int = 0
    """Stored objects that are offline, and being restored."""
    span_number: int | None = None
    cartridges: list[str] = []
    """In a library, those that were written."""
    would_remain: int = 0
    """In a dry run, the objects that the medium has no room for."""
    tapes_needed: int | None = None
    """In a dry run of spanning: this medium, and as many empty ones like it as it takes."""


class Share(Struct):
    """The part of a plan that one medium has room for."""

    objects: EntryMap = field(default_factory=EntryMap)
    """As the source has them."""
    moved: EntryMap = field(default_factory=EntryMap)
    """Likewise, those whose bytes are there or on their way, under another name."""
    bare: EntryMap = field(default_factory=EntryMap)
    """New folders, links, tombstones and lost files."""
    updates: EntryMap = field(default_factory=EntryMap)
    remaining: int = 0
    left_out: Keys = field(default_factory=Keys)
    """The names of the files that there is no room for."""
    awaited: Awaited = field(default_factory=Awaited)
    """What will not arrive, on this medium or any other of its set."""


class CopyPlan:
    def __init__(self, origin: Container, destination: Container, *, removals: bool) -> None:
        self._origin, self._follow_removals = origin, removals
        self._commit = destination.next_commit
        self.lacking = Share()
        self.hurt = EntryMap()
        """The destination's entries that need their bytes again, as they are to be."""
        self.doomed = EntryMap()
        """The destination's entries that the source has removed, with its tombstones."""
        self.unobtainable = EntryMap()
        """What the destination lacks, and the source has written off."""
        self._followed, self._moved_files = EntryMap(), Keys()
        self.result = CopyResult()
        returning: list[str] = []
        removed_when_bad: set[tuple[str, str]] = set()
        self._held = held = EntryMap(destination.contents)
        self._kept, self._stay_removed, undigested = Counts(), Counts(), Counts()
        self._reinstated = Counts()
        self.is_related = origin.description.collection_id == destination.description.collection_id
        """The two are of one collection, or one has been copied to the other before."""
        self.is_empty = not any(entry.role == "content" for entry in held)
        for theirs in origin.contents:
            if pack_listing.is_unread(theirs) and theirs.has_bytes and not theirs.is_lost:
                self.result.notes.append(
                    f"warning: the source has {theirs.key}, and {pack_listing.MAY_HOLD_MORE}"
                )
            # A record that one copy has written off is not gone from the others.
            if theirs.role not in _TRAVELS or (theirs.removed and theirs.role in HISTORY):
                continue
            if mine := held.get(theirs.version_id):
                self.is_related = True
                self._compare(mine, theirs)
            elif theirs.is_lost:
                self.unobtainable.put(theirs)  # or else an older version would pass for the latest
            elif theirs.has_bytes:
                self.lacking.objects.put(with_size(origin.store, theirs))
                if theirs.moved_from:
                    self._moved_files.add(theirs.logical_id)
                    if (was := held.get(theirs.parent_id or "")) and was.removed:
                        returning.append(theirs.name)
                if not (digests.usable(theirs.digests) or theirs.condition):
                    undigested.add(theirs)
            else:
                self.lacking.bare.put(theirs)
            if theirs.removed and theirs.condition and not (mine and mine.has_bytes):
                removed_when_bad.update(theirs.digests.items())
        for entry in list(self.doomed) if removed_when_bad else ():
            if not entry.condition and not removed_when_bad.isdisjoint(entry.digests.items()):
                self.doomed.ids.remove(entry.version_id)
                self._conflict(entry, _LAST_GOOD.format("another file with its bytes was not good"))
        if not (self.lacking.bare or self.lacking.updates or self.unobtainable) and all(
            _only_relays(origin.store, entry) for entry in self.lacking.objects
        ):
            self.lacking.objects = EntryMap()
        for entry in held:
            is_hurt = entry.condition and entry.has_bytes and entry.role != "parity"
            if is_hurt and not any(entry.version_id in e.ids for e in (self.doomed, self.hurt)):
                self.hurt.put(entry)
        for counts, note in (
            (self._kept, "removed from the source, but kept here; --removals removes them too"),
            (self._stay_removed, "removed from the destination earlier; see sirf reinstate"),
            (self._reinstated, _REINSTATED),
            (undigested, "without a digest in the source; the copy's is of the bytes as they are"),
        ):
            if counts:
                self.result.notes.append(f"{counts} {note}")
        if returning:
            self.result.notes.append(
                "these come under a new name, though their old one was removed from the "
                f"destination: {some_of(sorted(returning), 20)}"
            )
        if lost := sorted({entry.name for entry in self.unobtainable}):
            self.result.notes.append(f"lost in the source, and so not copied: {some_of(lost)}")

    @property
    def is_only_history(self) -> bool:
        """The destination lacks nothing else, and its catalog can stay as it is."""
        lacking = self.lacking
        more = (lacking.bare, lacking.updates, self.unobtainable, self.hurt, self.doomed)
        return (
            self.is_related
            and not any(more)
            and all(entry.role in HISTORY for entry in lacking.objects)
        )

    def _compare(self, mine: Entry, theirs: Entry) -> None:
        if not same_object(mine, theirs) and not self._is_explained(mine, theirs):
            return
        if theirs.role in HISTORY:
            pass
        elif mine.removed:
            self._compare_removed(mine, theirs)
        else:
            current = learn(mine, theirs)
            if current != mine:
                self.lacking.updates.put(current)
            if mine.role == "content" and mine.kind == "file" and not mine.condition:
                self.result.already_there += 1
            if theirs.removed and theirs.reinstated >= mine.reinstated:
                self._follow(current, theirs)
            elif theirs.removed and self._follow_removals:
                self._reinstated.add(mine)

    def _is_explained(self, mine: Entry, theirs: Entry) -> bool:
        """Deal with other bytes under one identifier. Say whether they can be compared as usual."""
        if _is_pieced_together(mine, theirs):
            if mine.removed or theirs.removed:
                return True
            self.hurt.put(replace(learn(mine, theirs), condition=mine.condition or "damaged"))
        elif not _is_pieced_together(theirs, mine):
            why = "the destination has other bytes under the same version identifier"
            self._conflict(theirs, why)
        elif mine.removed:
            return True
        else:
            why = f"the source has recovered it from damaged bytes, and here it is {mine.name}"
            self._conflict(theirs, f"{why}; copy the other way to mend the source")
        return False

    def _compare_removed(self, mine: Entry, theirs: Entry) -> None:
        if theirs.removed:
            if self._follow_removals and mine.kind == "file":
                self._followed.put(mine)
            if theirs.reinstated > mine.reinstated:
                stone = replace(mine, removed=theirs.removed, reinstated=theirs.reinstated)
                self.lacking.updates.put(merge(mine, stone))
        elif theirs.reinstated > mine.reinstated and theirs.reinstated % 2:  # a person asked
            entry = revived(learn(mine, theirs), self._commit, theirs.reinstated)
            (self.hurt if entry.has_bytes else self.lacking.updates).put(entry)
        else:
            self._stay_removed.add(mine)

    def _follow(self, current: Entry, theirs: Entry) -> None:
        if not self._follow_removals:
            self._kept.add(current)
        elif theirs.condition and not current.condition:
            self._conflict(current, _LAST_GOOD.format(f"it was {theirs.condition}"))
        else:
            self.doomed.put(replace(current, removed=theirs.removed))

    def _conflict(self, entry: Entry, detail: str) -> None:
        self.result.findings.append(Finding(entry.name, entry.version_id, "conflict", detail))

    def _meeting(self) -> tuple[Versions, Versions]:
        """Return the versions of the names that both sides have, before the copy and after."""
        arriving = (self.lacking.objects, self.lacking.bare, self.unobtainable)
        names = Keys(() if self.is_empty else (e.name for some in arriving for e in some))
        before = Versions(e for e in self._held if e.name in names and e.role in _NAMED)
        after = Versions(e for name in before.names for e in before.stored(name))
        for entry in (e for some in arriving for e in some if before.names):
            if entry.name in before.names and entry.role in _NAMED:
                after.add(entry)
        return before, after

    def look_at_names(self, destination: Container, *, merging: bool) -> None:
        """Note the forks that the copy makes. Refuse to let another collection shadow names."""
        before, after = self._meeting()
        theirs, ours = self._origin.description, destination.description
        is_other = theirs.collection_id != ours.collection_id and not merging
        if is_other and (clashes := sorted(n for n in before.names if _clashes(before, after, n))):
            raise Refused(
                f"{destination.name} holds the collection {ours.collection_name}, and the "
                f"source, of {theirs.collection_name}, has other files under its names "
                f"({some_of(clashes)}); check the destination, or give --merge to join them"
            )
        for (name,) in ordered(zip(before.names)):
            known = {entry.version_id for entry in before.rivals(name)}
            if any(entry.version_id not in known for entry in after.rivals(name)):
                self.result.forks.append(name)
                if len(self.result.forks) <= _FORKS_SHOWN:
                    self.result.notes.append(
                        f"{after.fork(name)}{_renumbering(before, after, name)}"
                    )
        if (more := len(self.result.forks) - _FORKS_SHOWN) > 0:
            self.result.notes.append(f"{count(more, 'more name')} forked; sirf ls names them")

    def fit(self, room: Room, spanning: Spanning | None, *, pack: bool) -> Share:
        """Return what there is room for. History goes whole or not at all, and never alone."""
        bare, updates = self.lacking.bare, self.lacking.updates
        wanted = (
            EntryMap(e for e in self.lacking.objects if spanning.wants(e))
            if spanning
            else self.lacking.objects
        )
        history = sum(room.cost(entry) for entry in wanted if entry.role in _ON_EVERY_MEDIUM)
        lost = [entry for entry in self.unobtainable if not spanning or spanning.lacks(entry)]
        overhead = history + sum(room.cost(entry, with_bytes=False) for entry in chain(bare, lost))
        if not room.take(overhead + sum(room.cost(entry, with_bytes=False) for entry in updates)):
            return Share(remaining=len(wanted) + len(bare) + len(updates))
        files, left_out, moved = 0, EntryMap(), EntryMap()
        holders = Holders(self._moved_files, self._held)
        # Earlier names go first, so that later ones can share their bytes.
        firsts = (entry for entry in wanted if not entry.moved_from)
        for entry in chain(
            firsts, (e for e in wanted if e.moved_from) if self._moved_files else ()
        ):
            if entry.role in _ON_EVERY_MEDIUM:
                continue
            files += 1
            is_due = spanning is None or spanning.takes(entry)
            if holders.of(entry):
                (moved if room.take(room.cost(entry, with_bytes=False)) else left_out).put(entry)
            elif is_due and room.take(room.cost(entry, packed=pack and packable(entry))):
                holders.add(entry)
            else:
                left_out.put(entry)
        if files and len(left_out) == files:
            return Share(updates=updates, remaining=files)
        if left_out or moved:
            wanted = EntryMap(
                e
                for e in wanted
                if e.version_id not in left_out.ids and e.version_id not in moved.ids
            )
        placed = EntryMap(unplaced(entry, self._commit) for entry in bare)
        for entry in lost:
            placed.put(replace(unplaced(entry, self._commit), condition="lost"))
        share = Share(
            wanted, moved, placed, updates, len(left_out), Keys(entry.name for entry in left_out)
        )
        share.awaited = Awaited(chain(self.unobtainable, () if spanning else left_out))
        return share

    def unfinished(self, destination: Container) -> EntryMap:
        """Return the removals that were followed earlier, and whose bytes are still stored."""
        present = set(layout.stored_keys(destination.store)) if self._followed else set()
        holders = {
            entry.key: self._held.get(entry.key) for entry in self._followed if entry.key in present
        }
        spent = {key for key, holder in holders.items() if holder is None or holder.removed}
        return EntryMap(entry for entry in self._followed if entry.key in spent)

    def removal(self, destination: Container, awaited: Awaited) -> tuple[EntryMap, list[Finding]]:
        """Return the tombstones that the destination may follow, and why not the others."""
        if not self.doomed:
            return EntryMap(), []
        origin = self._origin
        if origin.health is Health.DAMAGED or origin.alert or origin.catalog_is_offline:
            detail = "its removals are not followed while it is in doubt"
            return EntryMap(), [Finding(self._origin.name, None, "conflict", detail)]
        live = EntryMap(replace(entry, removed=None) for entry in self.doomed)
        removal = plan_removal(destination, live, awaited=awaited)
        findings = [
            Finding(
                live[key].name, key, "conflict", f"it was removed from the source, but here {why}"
            )
            for key, why in removal.objections.items()
        ]
        return EntryMap(map(self.doomed.__getitem__, removal.entries.ids)), findings


def _only_relays(store: Store, entry: Entry) -> bool:
    """Say whether an object is a record of nothing but history being copied.

    Such a record waits for the next copy that has more to carry, or else two containers that are
    copied both ways would answer each other for ever.
    """
    if not layout.RECORD.fullmatch(entry.version_id) or (entry.size or 0) > _SMALL_RECORD:
        return False
    with (
        suppress(NotFound, Damaged, Offline, Refused),
        closing(Record.fetch(store, entry.key, entry.size)) as record,
    ):
        return record.header.description is None and all(
            item.type == "replication" if isinstance(item, Event) else item.role in HISTORY
            for item in record.items()
        )
    return False


def _clashes(before: Versions, after: Versions, name: str) -> bool:
    """Say whether a name that is in use would gain something other that shares no past with it."""
    here = [entry for entry in before.of(name) if entry.role == "content"]
    newest, objects = latest(here), {entry.logical_id for entry in here}
    return newest is not None and any(
        entry.logical_id not in objects and not entry.removed and not same_content(entry, newest)
        for entry in after.of(name)
        if entry.role == "content"
    )


def _renumbering(before: Versions, after: Versions, name: str) -> str:
    numbers = {entry.version_id: entry.version for entry in after.of(name)}
    moved = [
        f"v{entry.version} is now v{numbers[entry.version_id]}"
        for entry in before.of(name)
        if entry.version != numbers[entry.version_id]
    ]
    return f" (here, {some_of(moved)})" if moved else ""


def _is_pieced_together(entry: Entry, recorded: Entry) -> bool:
    """Say whether recovery has described a file by its bytes, of which the true entry is known."""
    # Other software's identifiers may collide, and ours do not.
    is_ours = entry.role == "content" and GENERATED.fullmatch(entry.version_id)
    return bool(is_ours) and entry.revision < 0 <= recorded.revision
