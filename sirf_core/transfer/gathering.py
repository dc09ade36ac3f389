"""The progress of one restore over several cartridges: what is in place, and what is wanted."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from msgspec.structs import replace

from sirf_core.aid.database import FindingAid, open_aid
from sirf_core.aid.pulling import Wanted, pull_list
from sirf_core.aid.rows import Copy, place_of
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.past import shown
from sirf_core.container.versions import as_name
from sirf_core.errors import NotFound, SirfError
from sirf_core.fixity.health import tell_aid, trouble_is_a_warning
from sirf_core.model.entry import Entry
from sirf_core.results import Pull, Result
from sirf_core.spill import Keys
from sirf_core.store import Store
from sirf_core.transfer.choice import chosen_versions
from sirf_core.transfer.request import Request
from sirf_core.transfer.restoring import GetResult
from sirf_core.transfer.shelf import Shelf, is_free, is_proven, is_restored
from sirf_core.units import count, some_of


class Gathering:
    def __init__(self, store: Store, request: Request, result: GetResult) -> None:
        self._store, self._request, self._result = store, request, result
        self._shelves: dict[str, Shelf] = {}
        self.last_tape = 0
        self._done = Keys()
        """The versions that have been restored or found in place."""
        self._in_place: dict[Shelf, Keys] = defaultdict(Keys)
        """The names of the files and links among them, by collection."""
        self._made = Keys()
        """The names that were free when this run came to them."""
        self._looked_for = Keys()
        """The versions that the folder has been searched for by digest."""

    def shelf(self, collection: str) -> Shelf:
        if collection not in self._shelves:
            request = self._request
            self._shelves[collection] = Shelf(
                self._store, request.names, request.version, request.moment
            )
        return self._shelves[collection]

    @property
    def has_found_something(self) -> bool:
        return any(shelf.chosen for shelf in self._shelves.values())

    def require_history(self, moment: str) -> None:
        if not any(shelf.past for shelf in self._shelves.values()):
            raise NotFound(f"no cartridge of the library knows of an add until {shown(moment)}")
        for shelf in self._shelves.values():
            shelf.require_whole_history()

    def unmatched(self) -> list[str]:
        matching = [shelf for shelf in self._shelves.values() if shelf.chosen]
        return [t for t in self._request.names if all(t in shelf.unmatched for shelf in matching)]

    def _outstanding(self) -> Iterator[tuple[Shelf, Entry]]:
        for shelf in self._shelves.values():
            for entry in shelf.chosen:
                if entry.version_id not in self._done and not entry.is_lost:
                    yield shelf, entry

    def _to_be_read(self, *, overwriting: bool) -> Iterator[Entry]:
        """A library can load the cartridge, so nothing but proof spares it that."""
        for shelf, entry in self._outstanding():
            # What the finding aid says of a link, unlike a cartridge, proves nothing.
            is_new = entry.kind == "link" or entry.version_id not in self._looked_for
            if is_new and not overwriting:
                self._looked_for.add(entry.version_id)
                if is_proven(entry, self._request.to):
                    self._note_done(entry, shelf)
                    if entry.kind != "folder":
                        self._result.already_there += 1
                        self._result.already_there_by_kind.add(entry)
                    continue
            yield entry

    def _not_seen_in_place(self) -> Iterator[Entry]:
        request = self._request
        waiting = (entry for _, entry in self._outstanding())
        return (e for e in waiting if not is_restored(e, request.to, by_hash=request.overwrite))

    def _note_done(self, entry: Entry, shelf: Shelf) -> None:
        self._done.add(entry.version_id)
        if entry.kind != "folder":
            self._in_place[shelf].add(entry.name)

    def next_of(self, tracked: Mapping[str, Copy]) -> str | None:
        """Return a cartridge with something that is wanted: good, or else known to be damaged."""
        if not tracked:
            return None
        with open_aid() as aid:
            wanted = map(_wanted, self._to_be_read(overwriting=self._request.overwrite))
            pulls, unplaced = pull_list(aid, wanted, list(tracked.values()))
            fitting = (copy for copy, _ in pulls)
            if not pulls and (bad := {item.version_id for item in unplaced}):
                fitting = (copy for copy in tracked.values() if _has_damaged(aid, copy, bad))
            return next((n for copy in fitting for n in tracked if tracked[n] is copy), None)

    def visit(self, container: Container, *, alone: bool) -> None:
        request, result, local = self._request, self._result, Result()
        shelf = self.shelf(container.description.collection_id)
        if container.description.span_number and container.medium.cartridge:
            _track(container, result)
        self.last_tape = max(self.last_tape, container.description.span_number or 0)
        try:
            view = self._learn_from(container, shelf)
            entries = chosen_versions(view, request.names, request.version, local)
        except NotFound:
            if alone:
                raise
            return
        result.notes += local.notes
        if alone and shelf.chosen:
            unmatched = set(map(as_name, shelf.unmatched))
            result.findings += (f for f in local.findings if f.name in unmatched)
        entries = self._without_outdated(entries, shelf, alone)
        groups: dict[bool, EntryMap] = defaultdict(EntryMap)
        for entry in entries:
            groups[self._may_replace(entry, shelf)].put(entry)
            if is_free(entry, request.to):
                self._made.add(entry.name)
        # Folders go with the last, so that nothing changes their times afterwards.
        for overwrite in sorted(groups, key=lambda key: key == request.overwrite):
            part = GetResult()
            request.write(container, groups[overwrite], part, overwrite=overwrite)
            self._take(groups[overwrite], part, shelf)

    def _learn_from(self, container: Container, shelf: Shelf) -> Container:
        """Return the view of a cartridge to choose from."""
        request, result = self._request, self._result
        if request.moment:
            view = shelf.go_back(container, request.moment)
            shelf.require_whole_history()
            return view
        exact = set(map(as_name, request.names))
        files = {e.name for e in container.contents.find(sorted(exact)) if e.has_bytes}
        is_all_here = bool(exact) and exact <= files
        is_of_a_set = bool(container.description.span_number)
        shelf.learn_from(container, result, history=is_of_a_set and not is_all_here)
        return container

    def _may_replace(self, entry: Entry, shelf: Shelf) -> bool:
        """A version that this run has written may go, unless it is of another collection."""
        if any(entry.name in names for s, names in self._in_place.items() if s is not shelf):
            return False
        return self._request.overwrite or self._is_ours(entry, shelf)

    def _is_ours(self, entry: Entry, shelf: Shelf) -> bool:
        return entry.name in self._made and entry.name in self._in_place[shelf]

    def _take(self, entries: EntryMap, part: GetResult, shelf: Shelf) -> None:
        result = self._result
        failed = {f.version_id: f.status for f in part.findings}
        for entry in entries:
            status = failed.get(entry.version_id)
            # A file without a digest is a finding though it has been restored.
            if not status or (
                status == "unchecked" and not entry.digests and is_restored(entry, self._request.to)
            ):
                if self._is_ours(entry, shelf):  # its older version has been counted
                    part.files -= entry.kind == "file"
                    part.links -= entry.kind == "link"
                self._note_done(entry, shelf)
        result.files += part.files
        result.links += part.links
        result.folders = max(result.folders, part.folders)
        result.already_there += part.already_there
        result.already_there_by_kind += part.already_there_by_kind
        result.left += part.left
        result.bytes_restored += part.bytes_restored
        result.notes += part.notes
        mended = [f for f in result.findings if f.condition and f.version_id in self._done]
        result.notes += (
            f"{f.name} is {f.status} on one cartridge, and came from another" for f in mended
        )
        result.findings = [f for f in result.findings if f not in mended] + part.findings

    def _without_outdated(self, entries: EntryMap, shelf: Shelf, alone: bool) -> EntryMap:
        """Leave out what is restored already, and versions that a later one is to stand for."""
        chosen, request = shelf.chosen, self._request
        older = {e.name for e in entries if e.version_id not in chosen.ids}
        kept, replaced, lacking = list[str](), list[str](), list[str]()
        successors = [entry for entry in chosen if entry.name in older]
        on_a_tape = _on_some_tape(successors)
        for later in successors:
            if is_restored(later, request.to):
                kept.append(later.name)
            elif not (alone and request.overwrite) and later.version_id in on_a_tape:
                replaced.append(later.name)
            else:
                lacking.append(later.name)
        for names, what in (
            (kept, "were left as they are, since they are later than this tape's"),
            (lacking, "have a later version that this tape lacks"),
        ):
            if names and alone:
                self._result.notes.append(f"these {what}: {some_of(names, 20)}")
        left_out = {*kept, *replaced}
        return EntryMap(
            e
            for e in entries
            if e.name not in left_out and (e.kind == "folder" or e.version_id not in self._done)
        )

    def name_conflicts(self) -> None:
        """Say why a file was in the way, now that all cartridges have been seen."""
        findings, self._result.findings = dict.fromkeys(self._result.findings), []
        detail = "another cartridge has another file of this name; get each into its own folder"
        for finding in findings:
            if finding.status == "exists":
                holders = {s for s, names in self._in_place.items() if finding.name in names}
                wanting = {s for s in self._shelves.values() if finding.version_id in s.chosen.ids}
                if holders and not wanting:  # the file in its way is a later version
                    continue
                if holders - wanting:
                    finding = replace(finding, status="conflict", detail=detail)
            self._result.findings.append(finding)

    def conclude(self, preferred: Sequence[Copy], *, trusting: bool = True) -> None:
        """Say what is still wanted, and from which cartridges.

        ``trusting`` takes a file of the right size and time for one that an earlier tape gave.
        """
        result, failed = self._result, {f.version_id for f in self._result.findings}
        for shelf in self._shelves.values():
            shelf.tell_of_the_past(result)
        # Another cartridge can help with a bad copy, but not with a file that is in the way.
        hopeless = {f.version_id for f in result.findings if not f.condition}
        left = self._not_seen_in_place() if trusting else self._to_be_read(overwriting=False)
        wanted = [_wanted(entry) for entry in left if entry.version_id not in hopeless]
        pulls, unplaced = list[tuple[Copy, Pull]](), wanted
        with trouble_is_a_warning(), open_aid() as aid:
            others = [copy for key in self._shelves for copy in tapes_of(aid, key)]
            pulls, unplaced = pull_list(aid, wanted, preferred, others)
        unplaced = [item for item in unplaced if item.version_id not in failed]
        result.cartridges = [pull for _, pull in pulls]
        files = sum(item.is_file for item in unplaced) + sum(p.files for p in result.cartridges)
        result.remaining = files or len(unplaced) + sum(len(p.names) for p in result.cartridges)
        if unplaced:
            result.notes.append(
                f"the finding aid knows no good cartridge for {count(len(unplaced), 'file')}, so "
                f"try any other tape that may have it: {some_of([item.name for item in unplaced])}"
            )


def tapes_of(aid: FindingAid, collection: str) -> list[Copy]:
    return [copy for copy in aid.copies(collection_id=collection) if copy.volume]


def _track(container: Container, result: Result) -> None:
    """Enter a tape of a set in the finding aid, so that the next knows what this one has."""
    with suppress(SirfError), open_aid() as aid:
        if aid.copy_at(place_of(container)):
            return
    if tell_aid(container, enter=True):
        result.notes.append(f"{container.medium.label or container.name} is tracked from now on")


def _on_some_tape(entries: Sequence[Entry]) -> set[str]:
    if entries:
        with suppress(SirfError), open_aid() as aid:
            tapes = {copy.id for copy in aid.copies() if copy.volume}
            ids = (entry.version_id for entry in entries)
            return {key for key in ids if not tapes.isdisjoint(aid.good_holders(key))}
    return set()


def _has_damaged(aid: FindingAid, copy: Copy, version_ids: set[str]) -> bool:
    hurt = aid.files_on([copy]) if aid.status.totals(copy).damaged else ()
    return any(held.condition and held.version_id in version_ids for held in hurt)


def _wanted(entry: Entry) -> Wanted:
    return Wanted(entry.name, entry.version_id, entry.size, entry.kind == "file")
