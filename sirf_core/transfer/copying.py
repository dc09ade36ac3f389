"""One copy from its plan to its end: new objects, then mending, and removals last."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from typing import TYPE_CHECKING

from sirf_core.container import erasure
from sirf_core.container.changes import Confirm, ask, summary
from sirf_core.container.cold import Restorer
from sirf_core.container.container import Container
from sirf_core.container.creation import is_claimed
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.indexed import read_from_store
from sirf_core.container.removal import Awaited
from sirf_core.container.room import Room
from sirf_core.container.versions import numbered
from sirf_core.container.writer import Writer
from sirf_core.errors import SirfError
from sirf_core.execution.progress import OnProgress
from sirf_core.execution.workers import Workers
from sirf_core.fixity import health
from sirf_core.fixity.visits import looking_ahead, writing
from sirf_core.model.counts import Counts
from sirf_core.results import Finding
from sirf_core.store import Store
from sirf_core.transfer.disposal import dispose
from sirf_core.transfer.mending import Mending
from sirf_core.transfer.parity.asking import ask_for, estimate
from sirf_core.transfer.parity.upkeep import Upkeep, record_share
from sirf_core.transfer.plan import CopyPlan, CopyResult
from sirf_core.transfer.shipment import Shipment, content_among, named, size_of_all
from sirf_core.transfer.spanning import Spanning, settle, stand_in
from sirf_core.units import count, some_of

if TYPE_CHECKING:
    from concurrent.futures import Executor


_NOT_NEEDED = "the set already has every file that can be copied; this tape was not needed"


class Copying:
    def __init__(
        self,
        origin: Container,
        spanning: Spanning | None,
        restorer: Restorer,
        *,
        pack: bool,
        removals: bool,
        merge: bool,
        parity: float | None = None,
    ) -> None:
        self._parity = parity
        self._origin, self._spanning, self._restorer = origin, spanning, restorer
        self._pack, self._removals, self._merge = pack, removals, merge

    def _plan(self, destination: Container) -> CopyPlan:
        ask_for(destination, self._parity, erasing=self._removals)
        plan = CopyPlan(self._origin, destination, removals=self._removals)
        plan.look_at_names(destination, merging=self._merge)
        return plan

    def _is_stranger(self, plan: CopyPlan) -> bool:
        return not (plan.is_related or plan.is_empty or self._merge)

    def _joining(self, destination: Container) -> str:
        return (
            f"{destination.name} holds the collection {destination.description.collection_name}, "
            f"and the source is of another, {self._origin.description.collection_name}"
        )

    def preview(self, store: Store) -> CopyResult:
        """Return what a copy would do, writing nothing."""
        with looking_ahead(store) as destination:
            plan = self._plan(destination)
            result = plan.result
            if self._spanning:
                result.tapes_needed = self._spanning.survey(destination)
            share = plan.fit(Room.of(destination), self._spanning, pack=self._pack)
            counts, result.bytes_stored = content_among(chain(share.objects, share.bare))
            result.files, result.folders, result.links = counts.files, counts.folders, counts.links
            result.parity_bytes = estimate(destination, result.bytes_stored, result.files)
            result.updated_by_kind = Counts.of(share.updates)
            result.updated, result.moved = result.updated_by_kind.total, len(share.moved)
            result.stamps = sum(entry.role == "evidence" for entry in share.objects)
            mending = Mending(destination, plan.hurt)
            mending.look_in(self._origin)
            _count_mended(mending, result)
            self._removal(plan, destination, [share.objects.ids, share.moved.ids, mending.sources])
            if self._is_stranger(plan):
                result.notes.append(self._joining(destination))
            result.created = not destination.catalog_size
            if share.remaining:
                result.would_remain = share.remaining
                result.notes.append(f"{count(share.remaining, 'object')} would not fit here")
        return result

    def run(
        self,
        store: Store,
        confirm: Confirm | None,
        jobs: int | None,
        executor: Executor | None,
        progress: OnProgress | None,
    ) -> CopyResult:
        origin, spanning = self._origin, self._spanning
        is_blank = spanning is not None and not is_claimed(store)
        if spanning and is_blank and (untouched := self._without_a_new_tape(store, spanning)):
            return untouched
        with (
            writing(
                store,
                create=True,
                like=origin.description,
                alone=self._removals,
                indexed=not self._removals,
            ) as writer,
            self._entering_the_set(writer),
        ):
            destination = writer.container
            plan = self._plan(destination)
            result = plan.result
            result.created = writer.created
            if spanning and not is_blank:
                spanning.survey(destination)
                if spanning.complete:
                    return CopyResult(notes=[_NOT_NEEDED])
            if self._is_stranger(plan):
                ask(confirm, f"{self._joining(destination)}. Copy into it?")
                result.notes.append(f"{self._joining(destination)}; it now holds both")
            if plan.doomed:
                erasure.require_certain(destination)
                if confirm:
                    self._ask_about_removals(plan, destination, confirm)
            if not plan.is_only_history:
                read_from_store(destination)
            record_share(writer)
            arrived = self._transfer(writer, plan, jobs, executor, progress)
            mending = Mending(destination, self._room_to_mend(plan, destination))
            mending.look_in(origin)
            mending.bring_what_is_offline(self._restorer)
            mending.apply(writer)
            _count_mended(mending, result)
            stones = self._removal(plan, destination, [arrived, mending.sources])
            earlier, upkeep = plan.unfinished(destination), Upkeep(writer, progress, self._restorer)
            if stones or earlier:
                erasure.require_certain(destination)
                detail = f"removed {result.removed_by_kind}, following {named(origin)}"
                dispose(writer, stones, detail, result, earlier=earlier, parity=upkeep)
            upkeep.run(whole=True)
            upkeep.report(result, erasing=bool(stones or earlier))
            result.parity_bytes = upkeep.bytes_stored
            settle(writer, result)
            writer.deferring = destination.lag_is_harmless()
        return result

    @contextmanager
    def _entering_the_set(self, writer: Writer) -> Iterator[None]:
        """What a tape has taken, the next must not repeat, however this run ends."""
        container, first = writer.container, writer.container.next_commit
        try:
            yield
            if self._spanning and container.description.span_number:
                writer.finish()
                health.tell_aid(container, enter=True)
        except (SirfError, KeyboardInterrupt):
            if self._spanning and container.next_commit > first:
                with suppress(SirfError):
                    writer.finish()
                if writer.is_durable:
                    health.tell_aid(container, enter=True)
            raise

    def _without_a_new_tape(self, store: Store, spanning: Spanning) -> CopyResult | None:
        """Return the result if a blank tape is not needed or takes nothing, so it stays blank."""
        with looking_ahead(store) as blank:
            ask_for(blank, self._parity, erasing=self._removals)
            spanning.survey(blank)
        if spanning.complete:
            return CopyResult(notes=[_NOT_NEEDED])
        return CopyResult(remaining=spanning.left) if spanning.takes_nothing else None

    def _transfer(
        self,
        writer: Writer,
        plan: CopyPlan,
        jobs: int | None,
        executor: Executor | None,
        progress: OnProgress | None,
    ) -> Collection[str]:
        """Return the objects that arrived."""
        origin, destination, result = self._origin, writer.container, plan.result
        share = plan.fit(Room.of(destination), self._spanning, pack=self._pack)
        result.remaining, described = share.remaining, False
        if share.remaining and not (share.objects or share.moved or share.updates):
            return ()
        if plan.is_empty and not plan.is_related and not destination.description.span_number:
            destination.description.join_collection(origin.description)
            result.notes.append(
                f"{destination.name} was empty, and is now a copy of the collection "
                f"{origin.description.collection_name}"
            )
            described = True
        if self._spanning:
            described |= self._spanning.join(destination, result)
            result.span_number = destination.description.span_number
        elif (
            plan.is_empty
            and origin.description.span_number
            and not destination.description.span_number
        ):
            stand_in(origin, destination)
            described = True
        size = size_of_all(share.objects)
        with Workers(
            [origin, destination], len(share.objects), size, jobs=jobs, executor=executor
        ) as workers:
            shipment = Shipment(
                origin,
                writer,
                share,
                result,
                workers,
                progress,
                described=described,
                spans=bool(self._spanning),
            )
            shipment.run(self._restorer, pack=self._pack)
        return shipment.arrived

    def _room_to_mend(self, plan: CopyPlan, destination: Container) -> EntryMap:
        """Return the hurt entries, without those that a medium which frees nothing cannot take."""
        if not plan.hurt or destination.store.capabilities.erases:
            return plan.hurt
        room, targets = Room.of(destination), EntryMap()
        theirs = self._origin.contents.named(plan.hurt.ids)
        offered = {entry.version_id for entry in theirs if entry.has_bytes and not entry.condition}
        for entry in plan.hurt:
            if entry.version_id not in offered or room.take(room.cost(entry)):
                targets.put(entry)
            elif not self._spanning or self._spanning.lacks(entry):
                plan.result.remaining += 1
        return targets

    def _allowed(
        self, plan: CopyPlan, destination: Container, arrived: Sequence[Collection[str]]
    ) -> tuple[EntryMap, list[Finding]]:
        """Return the tombstones that may be followed once these objects are there."""
        spanning = self._spanning
        wanted = chain(plan.lacking.objects, plan.hurt, plan.unobtainable) if plan.doomed else ()
        awaited = Awaited(
            entry
            for entry in wanted
            if not any(entry.version_id in some for some in arrived)
            if not spanning or spanning.lacks(entry)
        )
        for entry in destination.contents if plan.doomed else ():
            # It went offline as it was stored, so nobody has seen that it arrived whole.
            is_unread = entry.has_bytes and entry.checked is None and entry.original is None
            if is_unread and entry.version_id not in plan.doomed.ids:
                awaited.add(entry)
        return plan.removal(destination, awaited)

    def _removal(
        self, plan: CopyPlan, destination: Container, arrived: Sequence[Collection[str]]
    ) -> EntryMap:
        """Return the tombstones to follow, and note them in the result."""
        stones, findings = self._allowed(plan, destination, arrived)
        plan.result.findings += findings
        plan.result.removals, plan.result.removed = numbered(destination, stones), len(stones)
        plan.result.removed_by_kind = Counts.of(stones)
        return stones

    def _ask_about_removals(self, plan: CopyPlan, destination: Container, confirm: Confirm) -> None:
        stones, _ = self._allowed(plan, destination, [plan.lacking.objects.ids, plan.hurt.ids])
        if names := sorted({entry.name for entry in stones}):
            listed = f": {some_of(names, 20)}" if names[1:] else ""
            ask(confirm, f"Remove {summary(stones)} from {destination.name}{listed}?")


def _count_mended(mending: Mending, result: CopyResult) -> None:
    result.findings += mending.findings
    result.notes += mending.notes
    lacking = [e for e in mending.targets if e.version_id not in mending.sources]
    result.mended = sum(
        e.role != "pack" for e in mending.targets if e.version_id in mending.sources
    )
    for entry in lacking:
        if entry.role != "pack" and not entry.is_lost:
            why = mending.why_not(entry.version_id)
            detail = f"it is not good in the destination, and could not be mended ({why})"
            result.findings.append(
                Finding(entry.name, entry.version_id, entry.damage or "failed", detail)
            )
