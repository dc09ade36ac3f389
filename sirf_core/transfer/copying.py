"""Carrying out the plan of a copy."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from msgspec.structs import replace

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.own_objects import store_provenance
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.records import Change
from sirf_core.container.writer import Writer
from sirf_core.execution import batches
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Outcome, Workers
from sirf_core.model import names
from sirf_core.model.events import Agent, new_event
from sirf_core.results import Finding
from sirf_core.transfer.moving import destined, move_batch, read_back, unplaced
from sirf_core.transfer.plan import CopyPlan, CopyResult
from sirf_core.units import count, format_size

if TYPE_CHECKING:
    from concurrent.futures import Executor


def named(container: Container) -> str:
    medium = container.medium
    where = f"{medium.kind} {medium.label}" if medium.label else medium.kind
    return f"container {container.description.id} ({where if medium.path else container.name})"


class Transfer:
    def __init__(
        self, origin: Container, writer: Writer, plan: CopyPlan, result: CopyResult, described: bool
    ) -> None:
        self._origin, self._writer, self._plan, self._result = origin, writer, plan, result
        self._described = described
        self._written = EntryMap()
        self._manifests = EntryMap()
        self._pending = set(plan.objects.ids)
        self._lacking = set(plan.left_out)
        self._small = self._offline = 0
        self._provenance = False

    def run(
        self, pack: bool, width: int | None, executor: Executor | None, progress: OnProgress | None
    ) -> None:
        source, store, wanted = self._origin.store, self._writer.store, self._plan.objects
        size, self._progress = sum(entry.size or 0 for entry in wanted), progress
        with Workers(
            [self._origin, self._writer.container], len(wanted), size, jobs=width, executor=executor
        ) as workers:
            self._workers = workers
            ordered = map(wanted.__getitem__, in_reading_order(source, wanted))
            moves = ((theirs, unplaced(theirs)) for theirs in ordered)
            outcomes = workers.map(
                partial(move_batch, source, store, pack),
                batches.batched(workers, moves, destined, pack=pack),
                Meter(progress, "copying", size, len(wanted)),
                lambda move: move[0].size,
            )
            batches.run(store, workers, (done for _, done in outcomes), self._take, self._commit)
            self._result.remaining += len(self._pending)
            self._lacking.update(wanted[key].name for key in self._pending)
            self._commit(False)
        if self._offline:
            detail = (
                f"{count(self._offline, 'object')} went offline as stored, and cannot be read back"
            )
            self._result.findings.append(
                Finding(self._writer.container.name, None, "unchecked", detail)
            )
        if not pack:
            self._result.notes += batches.packing_advice(store, self._small)

    def _take(self, outcome: Outcome) -> None:
        for finding in outcome.findings:
            self._fail(replace(finding, detail=f"it was not copied: {finding.detail}"))
        for entry in outcome.entries:
            self._pending.discard(entry.version_id)
            self._written.put(entry)

    def _fail(self, finding: Finding) -> None:
        self._pending.discard(finding.version_id or "")
        self._lacking.add(finding.name)
        self._result.findings.append(finding)

    def _commit(self, checkpoint: bool) -> None:
        writer, plan, result = self._writer, self._plan, self._result
        written, self._written = self._written, EntryMap()
        back = read_back(writer, self._workers, written, self._progress)
        intact, agents = back.intact, back.agents
        result.bytes_read_back += back.transferred
        self._offline += back.offline
        for finding in back.findings:
            self._fail(finding)
        new, size, files = plan.take_bare_entries(), 0, 0
        for entry in intact:
            (self._manifests if entry.role == "manifest" and not plan.spans else new).put(entry)
            if entry.role == "content":
                files, size = files + 1, size + (entry.size or 0)
                self._small += entry.offset is None and batches.packable(entry)
        if not checkpoint:  # a manifest never appears without its parts
            gaps = {above for name in self._lacking for above in names.ancestors(name)}
            for manifest in self._manifests:
                if manifest.name not in gaps:
                    new.put(manifest)
        updates, changes = plan.take_updates(), []
        source = named(self._origin)
        if new or self._described:
            event = new_event(
                "replication",
                f"copied {count(files, 'file')} ({format_size(size)}) from {source}",
                extra={"source": self._origin.description.id},
            )
            event.agents += [Agent(name, "software", "validator") for name in sorted(agents)]
            if not self._provenance:
                ids = (writer.container.description.id, self._origin.description.id)
                new.put(store_provenance(writer.store, event, *ids))
            changes.append(Change(event, new, new=True))
        if updates:
            detail = f"took over the metadata of {count(len(updates), 'entry', 'entries')}"
            changes.append(
                Change(new_event("metadata modification", f"{detail} from {source}"), updates)
            )
        description = writer.container.description
        if not self._origin.description.external_references() <= description.external_references():
            description.refer_like(self._origin.description)
            self._described = True
        if changes:
            writer.commit(*changes, described=self._described, checkpoint=checkpoint)
            self._provenance, self._described = self._provenance or bool(new), False
        result.files += files
        result.bytes_stored += size
        result.updated += len(updates)
