"""The second half of ``add``: storing what was planned, and committing it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from sirf_core.container.entry_map import EntryMap
from sirf_core.container.points import looked_at
from sirf_core.container.records import Change
from sirf_core.container.writer import Writer
from sirf_core.errors import Full, SirfError
from sirf_core.execution import batches
from sirf_core.intake.ingest_batch import Ingested
from sirf_core.intake.planning import AddPlan
from sirf_core.model import names
from sirf_core.model.counts import Counts
from sirf_core.model.entry import Entry, same_object
from sirf_core.model.events import new_event
from sirf_core.results import Finding
from sirf_core.units import count, format_size


class Ingest:
    def __init__(self, writer: Writer, plan: AddPlan) -> None:
        self._writer, self._plan, self.result = writer, plan, plan.result
        self._small, self._is_begun = 0, False
        hurt = writer.container.contents.hurt()
        self._hurt = {item for entry in hurt for item in entry.digests.items()}
        self._spares = EntryMap()
        """Objects that are stored only to mend others with, or turned out to be stored already."""
        self._donors: list[Entry] = []
        self._new = plan.bare

    def transfer(self, *, whole: bool) -> None:
        """Store the planned files. With ``whole`` nothing is committed on the way."""
        plan, pack = self._plan, self._plan.passes.settings.pack
        run = partial(plan.passes.run, commit=None if whole else self.commit)
        self.result.remaining += run("storing", plan.jobs, self._take, pack=pack)
        self.result.remaining += run("mending", plan.originals, self._take_spares)
        if not pack:
            self.result.notes += batches.packing_advice(self._writer.store, self._small)

    def _take(self, outcome: Ingested) -> None:
        plan = self._plan
        is_stream = not plan.passes.source.rereadable
        for entry in outcome.entries:
            rival = plan.rivals.get(entry.parent_id or "") if is_stream else None
            if rival and same_object(entry, rival):  # which a stream shows only once it is stored
                self._spares.put(entry)
                plan.refresh(entry, rival)
                continue
            self._new.put(entry)
            if entry.role == "content":
                self._small += entry.offset is None and batches.packable(entry)
                if plan.parts is not None:
                    plan.parts.put(entry)

    def _take_spares(self, outcome: Ingested) -> None:
        for entry in outcome.entries:
            self._spares.put(entry)

    def add_manifest(self, name: str, packaging: str | None, message: str | None) -> list[Change]:
        """Make a composite of all that was taken in. Return what commits it."""
        from sirf_core.container.manifests import store_manifest

        assert self._plan.parts is not None
        manifest, stored = store_manifest(
            self._writer.container, name, self._plan.parts, packaging, message
        )
        self.result.composite = manifest.version_id
        if stored is not manifest:
            if stored:
                self._spares.put(stored)
            return []
        detail = f"{manifest.packaging} of {count(len(self._plan.parts), 'part')}"
        event = new_event("information package creation", detail)
        return [Change(event, EntryMap([manifest]), new=True)]

    def commit(self, checkpoint: bool = False) -> None:
        """Commit what has been stored, or as much of it as there is room to record."""
        new, self._new = self._new, EntryMap()

        def record(some: EntryMap) -> None:
            finished = some is new and not (checkpoint or self.result.remaining)
            self._record(some, (), checkpoint=checkpoint, finished=finished)

        committed = batches.commit_what_fits(self._writer, new, record)
        if committed is not new:
            given_up = (e for e in new if e.version_id not in committed.ids and e.role == "content")
            self.result.remaining += sum(1 for _ in given_up)

    def commit_whole(self, more: Sequence[Change]) -> None:
        """Commit all that has been stored with further changes, or take all of it back."""
        try:
            self._record(self._new, more, checkpoint=False, finished=True)
        except Full:
            if self._writer.failed:
                raise
            self.result.remaining += len(self._new) or 1
            self.result.composite = None
            self.abandon(entry for change in more for entry in change.entries)

    def _record(
        self, new: EntryMap, more: Sequence[Change], *, checkpoint: bool, finished: bool
    ) -> None:
        plan, added = self._plan, Added(new)
        changes = list(_changes(new, added, plan))
        if self._is_begun and finished and not changes:
            changes.append(Change(new_event("ingestion", "finished adding"), EntryMap()))
        if changes:
            changes[0].event.extra = looked_at(plan.passes.source.tops, finished=finished)
        if changes or more:
            self._writer.commit(*changes, *more, checkpoint=checkpoint)
        self._is_begun |= bool(changes)
        if self._hurt:
            files = (entry for entry in new if entry.role == "content")
            self._donors += (e for e in files if not self._hurt.isdisjoint(e.digests.items()))
        added.count_in(plan)
        plan.updated, plan.moved, plan.gone = EntryMap(), EntryMap(), EntryMap()

    def mend(self) -> None:
        """Give every damaged object its bytes again, if they were among what was taken in."""
        container, donors = self._writer.container, [*self._spares, *self._donors]
        at_hand = self._hurt.intersection(item for e in donors for item in e.digests.items())
        if at_hand:
            from sirf_core.transfer.mending import Mending

            hurt = container.contents.hurt()
            targets = EntryMap(e for e in hurt if not at_hand.isdisjoint(e.digests.items()))
            mending = Mending(container, targets)
            self._writer.barrier()
            mending.look_in(container, donors, "the original, added again")
            mending.apply(self._writer)
            self.result.mended = sum(key in mending.sources for key in targets.ids)
            self.result.findings += mending.findings
            self.result.notes += mending.notes
            for entry in targets:
                if entry.version_id not in mending.sources:
                    why = f"it could not be mended: {mending.why_not(entry.version_id)}"
                    self.result.findings.append(
                        Finding(entry.name, entry.version_id, "failed", why)
                    )
        self._take_back(self._spares)

    def abandon(self, more: Iterable[Entry] = ()) -> None:
        """Take back the objects that were stored but not committed."""
        self._take_back([*self._new, *self._spares, *more])
        self._spares = EntryMap()
        self.result.updated, self.result.updated_by_kind = 0, Counts()
        self.result.notes.append("nothing was committed")

    def _take_back(self, stored: Iterable[Entry]) -> None:
        if stored:
            from sirf_core.container.erasure import take_back

            with suppress(SirfError):
                take_back(self._writer, stored)


class Added:
    """How much some new entries come to."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self.kinds, self.size, self._versions = Counter[str](), 0, 0
        for entry in entries:
            if entry.role == "content":
                self.kinds[entry.kind] += 1
                self.size += entry.size or 0
                self._versions += entry.version > 1

    def count_in(self, plan: AddPlan) -> None:
        """Add them to a plan's result, with what it has as moved and gone."""
        result = plan.result
        result.files += self.kinds["file"]
        result.folders += self.kinds["folder"]
        result.links += self.kinds["link"]
        result.new_versions += self._versions
        result.bytes_stored += self.size
        result.moved += sum(not entry.has_left for entry in plan.moved)
        result.gone += sum(entry.kind != "folder" for entry in plan.gone)
        result.gone_by_kind += Counts.of(plan.gone)


def _changes(new: EntryMap, added: Added, plan: AddPlan) -> Iterator[Change]:
    if new:
        kinds = added.kinds
        what = Counts(kinds["file"], kinds["folder"], kinds["link"])
        detail = f"added {what} ({format_size(added.size)})"
        if message := next(iter(new)).message:
            detail += f": {names.readable(message)}"
        yield Change(new_event("ingestion", detail), new, new=True)
    if plan.moved:
        moved = count(max(Counter(entry.has_left for entry in plan.moved).values()), "file")
        yield Change(new_event("filename change", f"found {moved} under a new name"), plan.moved)
    for entries, detail in (
        (plan.updated, "noted new times or metadata of {}"),
        (plan.gone, "noted that {} had left the source"),
    ):
        if entries:
            counts = Counts.of(entries)
            yield Change(new_event("metadata modification", detail.format(counts)), entries)
