"""One request to restore, and what is left of it when the files are on several tapes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.aid.database import FindingAid, open_aid
from sirf_core.aid.pulling import Wanted, pull_list
from sirf_core.aid.rows import Copy, place_of
from sirf_core.container.container import Container, name_of
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.versions import as_name
from sirf_core.errors import Damaged, NotFound, Refused, SirfError
from sirf_core.fixity.health import tell_aid, tell_verdict, trouble_is_a_warning
from sirf_core.fixity.visits import reading
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Pull, Result
from sirf_core.spill import Keys
from sirf_core.store import Store
from sirf_core.transfer.choice import chosen_versions
from sirf_core.transfer.library import tracked_in
from sirf_core.transfer.request import Request
from sirf_core.transfer.restoring import GetResult
from sirf_core.transfer.shelf import Shelf, is_free, is_restored
from sirf_core.units import count, some_of


def from_one_of_a_set(container: Container, request: Request, result: GetResult) -> None:
    """Restore what this tape has, and say which tapes have the rest."""
    job, span = _Job(container.store, request, result), container.description.storage.span
    assert span is not None
    shelf, others = job.shelf(container.description.collection_id), list[Copy]()
    with trouble_is_a_warning(), open_aid() as aid:
        others = [c for c in aid.copies(span_set=span.set_id) if c.place != place_of(container)]
        shelf.ask_aid(aid, aid.sets_of(container.description.collection_id))
    try:
        job.visit(container, alone=True)
    except NotFound as error:
        job.conclude(others)
        if not result.cartridges:
            raise
        labels = some_of([pull.label for pull in result.cartridges])
        raise type(error)(f"{container.name} does not have that; it is on {labels}") from error
    tell_aid(container)  # so that no damaged copy is proposed
    job.conclude(others)
    if not others and not any(e.key.startswith("history/") for e in container.contents):
        detail = "it is one tape of a set, and nothing tells what the others hold; track them"
        result.findings.append(Finding(container.name, None, "unchecked", detail))
    elif not result.exit_code:
        last = max([container.description.span_number or 1, *(c.span_number or 1 for c in others)])
        result.notes.append(f"the restore is complete, unless the set goes on after tape {last}")


def is_superseded(container: Container, entry: Entry) -> bool:
    """Say whether the finding aid knows a later version on another tape of a container's set."""
    span, shelf = container.description.storage.span, Shelf(container.store, [entry.name], None)
    with trouble_is_a_warning(), open_aid() as aid:
        shelf.ask_aid(aid, aid.copies(span_set=span.set_id) if span else [])
    return any(e.name == entry.name and e.version > entry.version for e in shelf.chosen)


def from_a_library(store: Store, library: Mapping[str, Store], request: Request) -> GetResult:
    """Load the fewest of the tracked cartridges, and all the others."""
    if request.composite:
        raise Refused("a composite is restored from one cartridge; name that, or drop --composite")
    result = GetResult()
    job, unvisited = _Job(store, request, result), dict(library)
    with open_aid() as aid:
        tracked = tracked_in(aid, library)
        for collection in {copy.collection_id for copy in tracked.values()}:
            job.shelf(collection).ask_aid(aid, _tapes(aid, collection))
    # Any cartridge that is not tracked may hold more, or a later version.
    while name := job.next_of({n: c for n, c in tracked.items() if n in unvisited}) or next(
        (n for n in unvisited if n not in tracked), None
    ):
        with unvisited.pop(name) as tape:
            try:
                with reading(tape, result.findings, plain=True) as container:
                    container.require_bytes()
                    job.visit(container, alone=False)
            except NotFound:  # it is blank
                pass
            except (Damaged, Refused) as error:
                result.findings.append(Finding(name, None, "unchecked", str(error)))
                if name in tracked:
                    tell_verdict(tracked[name].place, result.findings[-1:], replace=False)
    job.name_conflicts()
    job.conclude([])
    unmatched = job.unmatched()
    if not job.has_found_something:
        what = f" named {unmatched[0]}" if unmatched else ""
        if not result.findings:
            raise NotFound(f"the library at {name_of(store)} holds nothing{what}")
    for text in unmatched:
        result.findings.append(Finding(text, None, "failed", "no cartridge holds such a name"))
    return result


def _tapes(aid: FindingAid, collection: str) -> list[Copy]:
    return [copy for copy in aid.copies(collection_id=collection) if copy.volume]


def _track(container: Container, result: Result) -> None:
    """Enter a tape of a set in the finding aid, so that the next knows what this one has."""
    with suppress(SirfError), open_aid() as aid:
        if aid.copy_at(place_of(container)):
            return
    if tell_aid(container, enter=True):
        result.notes.append(f"{container.medium.label or container.name} is tracked from now on")


def _is_on_a_tape(entry: Entry) -> bool:
    with suppress(SirfError), open_aid() as aid:
        tapes = {copy.id for copy in aid.copies() if copy.volume}
        return not tapes.isdisjoint(aid.good_holders(entry.version_id))
    return False


def _wanted(entry: Entry) -> Wanted:
    return Wanted(entry.name, entry.version_id, entry.size, entry.kind == "file")


class _Job:
    def __init__(self, store: Store, request: Request, result: GetResult) -> None:
        self._store, self._request, self._result = store, request, result
        self._shelves: dict[str, Shelf] = {}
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
            self._shelves[collection] = Shelf(
                self._store, self._request.names, self._request.version
            )
        return self._shelves[collection]

    @property
    def has_found_something(self) -> bool:
        return any(shelf.chosen for shelf in self._shelves.values())

    def unmatched(self) -> list[str]:
        matching = [shelf for shelf in self._shelves.values() if shelf.chosen]
        return [t for t in self._request.names if all(t in shelf.unmatched for shelf in matching)]

    def _outstanding(self) -> Iterator[tuple[Shelf, Entry]]:
        for shelf in self._shelves.values():
            for entry in shelf.chosen:
                if entry.version_id not in self._done and not entry.is_lost:
                    yield shelf, entry

    def _to_be_read(self) -> Iterator[Entry]:
        """A library can load the cartridge, so nothing but a digest spares it that."""
        request = self._request
        for shelf, entry in self._outstanding():
            is_provable = entry.kind == "folder" or digests.usable(entry.digests)
            if is_provable and not request.overwrite and entry.version_id not in self._looked_for:
                self._looked_for.add(entry.version_id)
                if is_restored(entry, request.to, by_hash=True):
                    self._note_done(entry, shelf)
                    self._result.already_there += entry.kind != "folder"
                    continue
            yield entry

    def _seems_restored(self, entry: Entry) -> bool:
        by_hash = self._request.overwrite or entry.version_id in self._looked_for
        return is_restored(entry, self._request.to, by_hash=by_hash)

    def _note_done(self, entry: Entry, shelf: Shelf) -> None:
        self._done.add(entry.version_id)
        if entry.kind != "folder":
            self._in_place[shelf].add(entry.name)

    def next_of(self, tracked: Mapping[str, Copy]) -> str | None:
        if not tracked:
            return None
        with open_aid() as aid:
            pulls, _ = pull_list(aid, map(_wanted, self._to_be_read()), list(tracked.values()))
        return next((n for copy, _ in pulls for n in tracked if tracked[n] is copy), None)

    def visit(self, container: Container, *, alone: bool) -> None:
        request, result, local = self._request, self._result, Result()
        shelf = self.shelf(container.description.collection_id)
        if container.description.span_number and container.medium.cartridge:
            _track(container, result)
        exact = set(map(as_name, request.names))
        files = {e.name for e in container.contents.find(sorted(exact)) if e.has_bytes}
        is_all_here = bool(exact) and exact <= files
        shelf.learn_from(
            container, result, history=bool(container.description.span_number) and not is_all_here
        )
        try:
            entries = chosen_versions(container, request.names, request.version, local)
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

    def _may_replace(self, entry: Entry, shelf: Shelf) -> bool:
        """A version that this run has written may go, unless it is of another collection."""
        if any(entry.name in names for s, names in self._in_place.items() if s is not shelf):
            return False
        is_ours = entry.name in self._made and entry.name in self._in_place[shelf]
        return self._request.overwrite or is_ours

    def _take(self, entries: EntryMap, part: GetResult, shelf: Shelf) -> None:
        result = self._result
        failed = {f.version_id: f.status for f in part.findings}
        for entry in entries:
            status = failed.get(entry.version_id)
            # A file without a digest is a finding though it has been restored.
            if not status or (
                status == "unchecked" and not entry.digests and is_restored(entry, self._request.to)
            ):
                self._note_done(entry, shelf)
        result.files += part.files
        result.links += part.links
        result.folders = max(result.folders, part.folders)
        result.already_there += part.already_there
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
        for later in (entry for entry in chosen if entry.name in older):
            if is_restored(later, request.to):
                kept.append(later.name)
            elif not (alone and request.overwrite) and _is_on_a_tape(later):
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
        findings, self._result.findings = self._result.findings, []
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

    def conclude(self, preferred: Sequence[Copy]) -> None:
        """Say what is still wanted, and from which cartridges."""
        result, failed = self._result, {f.version_id for f in self._result.findings}
        # Another cartridge can help with a bad copy, but not with a file that is in the way.
        hopeless = {f.version_id for f in result.findings if not f.condition}
        wanted = [
            _wanted(entry)
            for _, entry in self._outstanding()
            if entry.version_id not in hopeless and not self._seems_restored(entry)
        ]
        pulls, unplaced = list[tuple[Copy, Pull]](), wanted
        with trouble_is_a_warning(), open_aid() as aid:
            others = [copy for key in self._shelves for copy in _tapes(aid, key)]
            pulls, unplaced = pull_list(aid, wanted, preferred, others)
        unplaced = [item for item in unplaced if item.version_id not in failed]
        result.cartridges = [pull for _, pull in pulls]
        files = sum(item.is_file for item in unplaced) + sum(p.files for p in result.cartridges)
        result.remaining = files or len(unplaced) + sum(len(p.names) for p in result.cartridges)
        if unplaced:
            result.notes.append(
                f"the finding aid knows no good cartridge for {count(len(unplaced), 'file')}, so "
                f"try the set's other tapes: {some_of([item.name for item in unplaced])}"
            )
