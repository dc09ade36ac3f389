"""Moving the objects of a copy, reading them back and committing them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from itertools import filterfalse

from msgspec.structs import replace

from sirf_core.container import erasure
from sirf_core.container.cold import Cold, Restorer
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.objects import unplaced
from sirf_core.container.own_objects import store_provenance
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.records import Change
from sirf_core.container.rereading import note_bad_replicas
from sirf_core.container.sharing import Holders, placed_with
from sirf_core.container.writer import Writer
from sirf_core.errors import Full
from sirf_core.execution import batches
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Outcome, Workers
from sirf_core.model import names
from sirf_core.model.counts import Counts
from sirf_core.model.entry import HISTORY, Entry
from sirf_core.model.events import Agent, new_event
from sirf_core.results import Finding
from sirf_core.spill import Keys, Marks
from sirf_core.transfer.moving import destined, move_batch, read_back
from sirf_core.transfer.plan import CopyResult, Share
from sirf_core.units import count, format_size


def named(container: Container) -> str:
    medium = container.medium
    where = f"{medium.kind} {medium.label}" if medium.label else medium.kind
    return f"container {container.description.id} ({where if medium.path else container.name})"


class Shipment:
    def __init__(
        self,
        origin: Container,
        writer: Writer,
        share: Share,
        result: CopyResult,
        workers: Workers,
        progress: OnProgress | None,
        *,
        described: bool,
        spans: bool,
    ) -> None:
        self._origin, self._writer, self._share, self._result = origin, writer, share, result
        self._workers, self._progress = workers, progress
        self._described, self._spans = described, spans
        self._written, self._manifests, self._sharing = EntryMap(), EntryMap(), EntryMap()
        self._tried = Marks[bool](share.objects.ids)
        self._lacking = Keys(share.left_out)
        self._small = self._offline = 0
        self._cold: dict[str, Cold] = {}
        self._cold_findings: list[Finding] = []
        self._bad_replicas: list[Finding] = []
        self._hurt: dict[str, Finding] = {}
        """What is damaged in the source, until its parity has been tried."""
        self._has_provenance = False
        self.arrived = Keys()

    def run(self, restorer: Restorer, *, pack: bool) -> None:
        source, store, wanted = self._origin.store, self._writer.store, self._share.objects
        self._move(wanted, pack)
        if self._cold and len(self._tried) == len(wanted):  # or else there is no room for them
            if restorer.waits:
                self._commit(True)
            back = restorer.settle(source, self._cold, self._cold_findings)
            for key in back:
                del self._tried[key]
            self._move(EntryMap(map(wanted.__getitem__, back)), pack)
        self._account_for_the_rest()
        self._place_moved(pack)
        note_bad_replicas(self._result, self._origin.name, self._bad_replicas)
        self._commit(False)
        if self._offline:
            detail = (
                f"{count(self._offline, 'object')} went offline as stored, and cannot be read "
                "back; sirf verify --restore TIER checks that later"
            )
            self._result.findings.append(
                Finding(self._writer.container.name, None, "unchecked", detail)
            )
        if not pack:
            self._result.notes += batches.packing_advice(store, self._small)

    def _place_moved(self, pack: bool) -> None:
        """Enter moved files where their bytes are. Send those whose bytes did not arrive."""
        share, container = self._share, self._writer.container
        if not share.moved:
            return
        if any(entry.role == "content" for entry in self._written):
            self._commit(True)
        logical_ids = Keys(entry.logical_id for entry in share.moved)
        holders = Holders(logical_ids, container.contents.find((), list(logical_ids)))
        share.objects = EntryMap()
        for theirs in share.moved:
            if holder := holders.of(theirs):
                self._sharing.put(placed_with(unplaced(theirs, 0), holder))
            else:
                share.objects.put(theirs)
        self._tried, self._cold_findings = Marks[bool](share.objects.ids), []
        self._move(share.objects, pack)
        self._account_for_the_rest()

    def _account_for_the_rest(self) -> None:
        wanted = self._share.objects
        for finding in self._cold_findings:
            self._fail(replace(finding, detail=f"it was not copied: {finding.detail}"))
        for entry in map(wanted.at, filterfalse(self._tried.has, wanted.ids.numbers())):
            self._result.remaining += 1
            self._lacking.add(entry.name)
            self._share.awaited.add(entry)

    def _move(self, wanted: EntryMap, pack: bool) -> None:
        source, store = self._origin.store, self._writer.store
        workers, commit = self._workers, self._writer.container.next_commit
        ordered = map(wanted.at, in_reading_order(source, wanted))
        moves = ((theirs, unplaced(theirs, commit)) for theirs in ordered)
        outcomes = workers.map(
            partial(move_batch, source, store, pack),
            batches.batched(workers, moves, destined, pack=pack),
            Meter(self._progress, "copying", size_of_all(wanted), len(wanted)),
            lambda move: move[0].size,
        )
        batches.run(store, workers, (done for _, done in outcomes), self._take, self._commit)
        if self._hurt:
            self._rescue(wanted, commit, pack)

    def _rescue(self, wanted: EntryMap, commit: int, pack: bool) -> None:
        from sirf_core.transfer.parity.rescue import note_rescue, rebuilt_from_parity

        hurt, self._hurt, names = self._hurt, {}, []
        for good, entries in rebuilt_from_parity(self._origin, map(wanted.__getitem__, hurt)):
            moves = [(theirs, unplaced(theirs, commit)) for theirs in entries]
            is_packed = pack and all(map(batches.packable, entries))
            outcome = move_batch(good, self._writer.store, is_packed, moves, Meter())
            for entry in outcome.entries:
                self._written.put(entry)
                names += [entry.name] if hurt.pop(entry.version_id, None) else []
            if outcome.error:
                break
        note_rescue(self._result, self._origin, names)
        for finding in hurt.values():
            self._fail(replace(finding, detail=f"it was not copied: {finding.detail}"))

    def _take(self, outcome: Outcome) -> None:
        self._origin.notice([*outcome.findings, *outcome.bad_replicas])
        self._bad_replicas += outcome.bad_replicas
        self._cold |= outcome.offline
        for finding in outcome.findings:
            if (key := finding.version_id or "") in outcome.offline:
                self._tried[key] = True
                self._cold_findings.append(finding)
            elif finding.condition and key in self._share.objects.ids:
                self._tried[key] = True
                self._hurt[key] = finding
            else:
                self._fail(replace(finding, detail=f"it was not copied: {finding.detail}"))
        for entry in outcome.entries:
            if entry.role != "pack":
                self._tried[entry.version_id] = True
            self._written.put(entry)

    def _fail(self, finding: Finding) -> None:
        self._lacking.add(finding.name)
        if entry := self._share.objects.get(finding.version_id or ""):
            self._tried[entry.version_id] = True
            self._share.awaited.add(entry)
        self._result.findings.append(finding)

    def _commit(self, checkpoint: bool) -> None:
        result, share = self._result, self._share
        written, self._written = self._written, EntryMap()
        back = read_back(self._writer, self._workers, written, self._progress)
        result.bytes_read_back += back.transferred
        self._offline += back.offline
        for finding in back.findings:
            self._fail(finding)
        bare, share.bare, new, stones = share.bare, EntryMap(), EntryMap(), EntryMap()
        for entry in bare:
            # Passed on without its successor, a tombstone could erase the last good bytes later.
            if entry.removed and checkpoint:
                share.bare.put(entry)
            elif not entry.removed:
                new.put(entry)
            elif not share.awaited.successor_of(entry):
                stones.put(entry)
        for entry in back.intact:
            (self._manifests if entry.role == "manifest" and not self._spans else new).put(entry)
        sharing, self._sharing = self._sharing, EntryMap()
        for entry in sharing:
            new.put(entry)
        for entry in stones:  # last, so that a full disk gives them up first
            new.put(entry)
        if not checkpoint:  # a manifest never appears without its parts
            gaps = {above for name in self._lacking for above in names.ancestors(name)}
            for manifest in self._manifests:
                if manifest.name not in gaps:
                    new.put(manifest)
        updates, share.updates = share.updates, EntryMap()
        record = partial(self._record, updates, sharing, back.agents, checkpoint)
        committed = batches.commit_what_fits(self._writer, new, record)
        result.updated_by_kind += Counts.of(updates)
        result.updated = result.updated_by_kind.total
        for entry in new:
            if committed is not new and entry.version_id not in committed.ids:
                result.remaining += entry.role != "pack"
                self._lacking.add(entry.name)
            elif entry.has_bytes and not entry.is_lost:
                self.arrived.add(entry.version_id)
                if entry.version_id in sharing.ids:
                    result.moved += 1
                elif entry.role == "evidence":
                    result.stamps += 1
                elif entry.role == "content":
                    result.files += 1
                    result.bytes_stored += entry.size or 0
                    self._small += entry.offset is None and batches.packable(entry)
            elif entry.role == "content" and not entry.removed:
                result.folders += entry.kind == "folder"
                result.links += entry.kind == "link"

    def _record(
        self,
        updates: EntryMap,
        sharing: EntryMap,
        agents: set[str],
        checkpoint: bool,
        new: EntryMap,
    ) -> None:
        writer, origin, source = self._writer, self._origin.description, named(self._origin)
        description, changes, provenance = writer.container.description, [], None
        if not origin.external_references() <= description.external_references():
            description.refer_like(origin)
            self._described = True
        if new or self._described:
            counts, size = content_among(e for e in new if e.version_id not in sharing.ids)
            moved = f" and {count(len(sharing), 'moved file')}" if sharing else ""
            detail = f"copied {counts} ({format_size(size)}){moved} from {source}"
            event = new_event("replication", detail, extra={"source": origin.id})
            event.agents += [Agent(name, "software", "validator") for name in sorted(agents)]
            if not self._has_provenance and not all(entry.role in HISTORY for entry in new):
                provenance = store_provenance(writer.store, event, description.id, origin.id)
                provenance.checked_in = writer.container.next_commit
                new.put(provenance)
            changes.append(Change(event, new, new=True))
        if updates:
            detail = f"took over the metadata of {Counts.of(updates) or 'stamps'}"
            changes.append(
                Change(new_event("metadata modification", f"{detail} from {source}"), updates)
            )
        if not changes:
            return
        try:
            writer.commit(*changes, described=self._described, checkpoint=checkpoint)
        except Full:
            if provenance and not writer.failed:  # the next try stores its own
                new.ids.remove(provenance.version_id)
                erasure.take_back(writer, [provenance])
            raise
        self._has_provenance, self._described = self._has_provenance or bool(provenance), False


def content_among(entries: Iterable[Entry]) -> tuple[Counts, int]:
    """Count the user's files, folders and links that are neither removed nor lost, and the size."""
    counts, size = Counts(), 0
    for entry in entries:
        if entry.role == "content" and not entry.removed and not entry.is_lost:
            counts.add(entry)
            size += (entry.size or 0) if entry.has_bytes else 0
    return counts, size


def size_of_all(entries: EntryMap) -> int:
    return sum(entry.size or 0 for entry in entries)
