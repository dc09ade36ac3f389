"""The first half of ``add``: what in a source is new, changed, moved or gone. This only reads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import compress

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.past import has_left
from sirf_core.container.room import Room
from sirf_core.container.sharing import placed_with
from sirf_core.container.versions import Versions, latest
from sirf_core.errors import Refused
from sirf_core.execution import batches
from sirf_core.intake.formats import guess_media_type
from sirf_core.intake.ingest_batch import Ingested
from sirf_core.intake.metadata import Describer
from sirf_core.intake.moves import as_moved, find_moves
from sirf_core.intake.outcome import AddResult, Status, Tally
from sirf_core.intake.passes import Commit, Passes
from sirf_core.model import names, times
from sirf_core.model.entry import Entry, same_object, union
from sirf_core.model.identifiers import identifiers
from sirf_core.model.merging import revised
from sirf_core.spill import Keys


class AddPlan:
    def __init__(
        self, passes: Passes, describer: Describer, result: AddResult, *, itemize: bool
    ) -> None:
        container, source = passes.container, passes.source
        self.passes, self.result, self._describer = passes, result, describer
        self._source, self._settings = source, passes.settings
        describer.resolve(container)
        above = [folder for top in source.tops for folder in names.ancestors(top)]
        self._known, self._moved_away = Versions(), Keys()
        for entry in container.contents.find(source.tops, above):
            if entry.role == "content":
                self._known.add(entry)
                if entry.moved_from and entry.parent_id:
                    self._moved_away.add(entry.parent_id)
        for holder in filter(None, (latest(self._known.of(folder)) for folder in above)):
            if holder.kind != "folder":
                raise Refused(f"{holder.name} is a {holder.kind}, so nothing can lie beneath it")
        tops = set(source.tops) - self._known.names
        self._implied = (
            {f for name in self._known.names for f in names.ancestors(name) if f in tops}
            if tops
            else set()
        )
        self._unseen = bytearray(self._known.names.present)
        self._may_be_moves = bool(self._known.names) and source.rereadable
        self._doubtful, self._arrivals = EntryMap(), EntryMap()
        self._hashed = EntryMap()
        """Those of the arrivals whose digests are known."""
        self._displaced = EntryMap()
        """Stored files whose names have other bytes now, or are no files."""
        self.room, self.tally = Room.of(container), Tally(source.tops, itemize=itemize)
        self.rivals = EntryMap()
        """Stored versions that files may turn out to be."""
        self.jobs, self.bare = EntryMap(), EntryMap()
        """The files to store, and the new folders and links."""
        self.updated, self.gone = EntryMap(), EntryMap()
        self.moved = EntryMap()
        """The new names of stored bytes, and the old names that have left."""
        self.originals = EntryMap()
        """Files whose stored version is damaged."""
        self.parts: EntryMap | None = None
        """If set, it collects the entry that stands for each thing in the source."""

    def walk(self, prepare: Callable[[Entry], None] | None = None) -> None:
        """Go through the source. ``prepare`` may give each entry the digests that came with it."""
        container, known = self.passes.container, self._known
        new_ids, now, commit = identifiers(), times.now(), container.next_commit
        has_known = bool(known.names)
        for entry in self._source.walk(self.result, container.medium.path):
            number = known.names.number(entry.name) if has_known else None
            versions = () if number is None else known.of(entry.name)
            last = versions[-1] if versions else None
            if number is not None:
                self._unseen[number] = 0
            elif entry.kind != "folder" and entry.name in self._implied:
                self._require_nothing_beneath(entry)
            if last:
                entry.version = last.version + 1
                if last.version_id in self._moved_away:  # and took its identity along
                    last = None
            if entry.kind == "file":
                entry.media_type = guess_media_type(entry.name)
            guessed = entry.media_type
            self._describer.describe(entry, last)
            stated = entry.digests  # by the source itself
            if prepare:
                prepare(entry)
            # Only a new version settles a fork.
            rival = last if last and _may_be(entry, last) else None
            if rival and len(versions) > 1:
                rival = None if known.rivals(entry.name) else known.as_stored(rival)
            if rival and entry.media_type == guessed:
                entry.media_type = rival.media_type
            if rival and not self._must_read(entry, rival, stated):
                self.refresh(entry, rival)
                continue
            entry.logical_id = last.logical_id if last else next(new_ids)
            entry.version_id, entry.parent_id = next(new_ids), last.version_id if last else None
            entry.created, entry.checked, entry.checked_in = now, now, commit
            if rival:
                self.rivals.put(rival)
            elif last and _can_move(last):
                self._displaced.put(last)
            if rival and self._source.rereadable:
                self._doubtful.put(entry)  # it takes no room unless it turns out to be new
            elif self._may_be_moves and entry.kind == "file":
                self._arrivals.put(entry)
            else:
                self._admit(entry)

    def _require_nothing_beneath(self, entry: Entry) -> None:
        """A folder with no entry of its own has no version for a file to follow."""
        for name in self._known.names:
            if name.startswith(f"{entry.name}/") and latest(self._known.of(name)):
                raise Refused(
                    f"{entry.name} is the folder of {name}, so it cannot be a {entry.kind}"
                )

    def _must_read(self, entry: Entry, stored: Entry, stated: dict[str, str]) -> bool:
        """The fingerprint gives away another file, or one rewritten with its date set back."""
        settings = self._settings
        return entry.kind == "file" and (
            settings.rehash
            or stored.condition is not None
            or entry.fingerprint is None
            or (entry.mtime_ns, entry.fingerprint) != (stored.mtime_ns, stored.fingerprint)
            or entry.digests is not stated
            or not stated.items() <= stored.digests.items()
            or any(name not in stored.digests for name in settings.algorithms)
            or (settings.identify and not stored.format_id)
        )

    def compare(self, commit: Commit | None = None) -> None:
        """Hash what may be stored already, under its own name or one that has left."""

        def rival_of(entry: Entry) -> Entry:
            return self.rivals[entry.parent_id or ""]

        def take(outcome: Ingested) -> None:
            for seen in outcome.hashed:
                if same_object(seen, stored := rival_of(seen)):
                    self._take_same(seen, stored)
                    continue
                self._displaced.put(stored)
                self._hashed.put(seen)
                self._arrivals.put(replace(seen, digests=self._doubtful[seen.version_id].digests))

        self.result.remaining += self.passes.run(
            "comparing", self._doubtful, take, against=rival_of, commit=commit
        )
        absent = EntryMap(self._absent())
        left = self._take_moves(absent)
        for entry in (entry for entry in absent if not entry.has_left):
            marked = replace(entry, absences=entry.absences + 1)
            if not self._has_room_to_note(marked):
                self.result.remaining += 1
            elif entry.version_id in left:
                self.moved.put(marked)
            else:
                self.gone.put(marked)
                self.tally.note(entry, Status.GONE)
        failed = {finding.name for finding in self.result.findings}
        for entry in (entry for entry in self._arrivals if entry.name not in failed):
            stored = self.rivals.get(entry.parent_id or "")
            if stored and entry.mtime_ns is not None and entry.mtime_ns == stored.mtime_ns:
                self.result.suspect += [] if entry.moved_from else [entry.name]
            self._admit(entry)

    def _take_same(self, seen: Entry, stored: Entry) -> None:
        self.refresh(seen, stored)
        # Mending stores the bytes once to have them at hand, and once in their place.
        if stored.condition and self.room.take(2 * self.room.cost(seen)):
            self.originals.put(seen)
        elif stored.condition:
            self.result.remaining += 1

    def _absent(self) -> Iterator[Entry]:
        """Yield the latest version of each name that was looked for and is not there."""
        tops, overlooks = set(self._source.tops), self._source.overlooks
        unread = {finding.name for finding in self.result.findings}
        for number in compress(range(len(self._unseen)), self._unseen):
            versions = self._known.of(name := self._known.names.at(number))
            above = list(names.ancestors(name))
            if not (entry := latest(versions)) or tops.isdisjoint(above):
                continue
            if name in unread or not unread.isdisjoint(above):
                continue
            if overlooks(name, entry.kind == "folder") or any(
                overlooks(folder, True)
                for folder in above
                if not tops.isdisjoint(names.ancestors(folder))
            ):
                continue
            if entry.has_left or not has_left(versions):
                yield self._known.as_stored(entry)

    def _take_moves(self, absent: EntryMap) -> set[str]:
        """Take the moved files out of the arrivals. Return the versions that they were."""
        departed = EntryMap(
            entry
            for some in ((absent, self._displaced) if self._arrivals else ())
            for entry in some
            if _can_move(entry) and entry.version_id not in self._moved_away
        )
        self._hash_arrivals_like(departed)
        moves = find_moves(departed, self._hashed, Keys(e.name for e in self._arrivals))
        for key in sorted(moves):
            old = departed[moves[key]]
            entry = as_moved(self._hashed[key], old, self._describer)
            if old.condition:  # so its bytes are stored anew, and mend the old name's
                self._arrivals.put(entry)
                continue
            self._arrivals.ids.remove(key)
            if not self._has_room_to_note(entry):
                self.result.remaining += 1
                del moves[key]
                continue
            self.moved.put(entry := placed_with(entry, old))
            self.tally.note(entry, Status.MOVED)
            if self.parts is not None:
                self.parts.put(entry)
        return set(moves.values())

    def _hash_arrivals_like(self, departed: EntryMap) -> None:
        """Only a file of the size of one that left another name need be read twice."""
        of_size: dict[int | None, list[str]] = {}
        for entry in departed:
            if len(some := of_size.setdefault(entry.size, [])) < 2:
                some.append(entry.version_id)

        def others(entry: Entry) -> list[str]:
            return [key for key in of_size.get(entry.size, ()) if key != entry.parent_id]

        def take(outcome: Ingested) -> None:
            for seen in outcome.hashed:
                self._hashed.put(seen)

        unhashed = (e for e in self._arrivals if e.version_id not in self._hashed.ids)
        likely = EntryMap(filter(others, unhashed) if departed else ())
        self.passes.run("comparing", likely, take, against=lambda e: departed[others(e)[0]])

    def _has_room_to_note(self, entry: Entry) -> bool:
        return self.room.take(self.room.cost(entry, with_bytes=False))

    def _admit(self, entry: Entry) -> None:
        packed = self._settings.pack and batches.packable(entry)
        if not self.room.take(self.room.cost(entry, packed=packed)):
            self.result.remaining += 1
            return
        (self.jobs if entry.kind == "file" else self.bare).put(entry)
        if entry.kind != "file" and self.parts is not None:
            self.parts.put(entry)
        status = Status.CHANGED if entry.parent_id else Status.NEW
        self.tally.note(entry, Status.MOVED if entry.moved_from else status)

    def refresh(self, seen: Entry, stored: Entry) -> None:
        """Keep a stored version, and note what is new about it."""
        current = replace(
            stored,
            mtime_ns=stored.mtime_ns if seen.mtime_ns is None else seen.mtime_ns,
            mode=stored.mode if seen.mode is None else seen.mode,
            media_type=seen.media_type,
            format_id=seen.format_id or stored.format_id,
            packaging=seen.packaging,
            extensions=seen.extensions,
            digests={**seen.digests, **stored.digests},
            originators=union(stored.originators, seen.originators),
            identifiers=union(stored.identifiers, seen.identifiers),
            relations=seen.relations,
            absences=stored.absences + stored.has_left,
            retain_until=max(stored.retain_until or "", seen.retain_until or "") or None,
        )
        differs = current != stored
        # A new fingerprint is worth a commit, to spare the next run a read, but not on tape.
        touched = seen.fingerprint not in (None, stored.fingerprint)
        if differs or (touched and not self.passes.container.store.capabilities.sequential):
            current = revised(stored, replace(current, fingerprint=seen.fingerprint))
            if self._has_room_to_note(current):
                self.updated.put(current)
            elif differs:
                self.result.remaining += 1
                return
        if differs:
            self.result.updated += 1
            self.result.updated_by_kind.add(stored)
        elif not stored.condition:
            self.result.unchanged += 1
            self.result.unchanged_by_kind.add(stored)
        if self.parts is not None:
            self.parts.put(current)
        status = Status.UPDATED if differs and seen.kind != "folder" else Status.UNCHANGED
        self.tally.note(current, Status.BACK if stored.has_left else status)


def _can_move(entry: Entry) -> bool:
    return entry.has_bytes and bool(digests.usable(entry.digests))


def _may_be(seen: Entry, stored: Entry) -> bool:
    """Say whether what was found could be the stored version."""
    if stored.removed or (seen.kind, seen.target) != (stored.kind, stored.target):
        return False
    if seen.kind != "file":
        return True
    sizes = {seen.size, stored.size} - {None}
    return len(sizes) < 2 and bool(digests.usable(stored.digests))
