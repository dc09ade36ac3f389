"""Keeping a container's parity in step with its objects.

New parity is durable before the old is erased, and the old is erased before the removed bytes
that it could bring back. Whatever a crash leaves undone, the next run finds from the entries.
"""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from itertools import chain

from sirf_core.container import erasure
from sirf_core.container.cold import Restorer
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.parity import groups, program
from sirf_core.container.parity.groups import Group
from sirf_core.container.parity.guard import why_needed
from sirf_core.container.parity.scheme import Scheme
from sirf_core.container.records import Change
from sirf_core.container.writer import Writer
from sirf_core.errors import Full, NoScratch, Refused
from sirf_core.execution.progress import OnProgress
from sirf_core.execution.workers import Checkpoints
from sirf_core.model.entry import Entry
from sirf_core.model.events import new_event
from sirf_core.results import Finding, Result
from sirf_core.spill import Keys
from sirf_core.transfer.parity.making import Maker
from sirf_core.transfer.parity.mending import ParityMending
from sirf_core.transfer.parity.outbox import Outbox
from sirf_core.transfer.parity.plan import ParityPlan, recently_changed
from sirf_core.units import count, format_size, some_of


class Upkeep:
    def __init__(
        self,
        writer: Writer,
        progress: OnProgress | None = None,
        restorer: Restorer | None = None,
        mending: ParityMending | None = None,
    ) -> None:
        """A caller that has done some ``mending`` itself also reports on all of that."""
        self._writer, self._container, self._progress = writer, writer.container, progress
        self._restorer = restorer
        self._mending = mending or ParityMending(writer.container, writer, restorer)
        self._is_told_elsewhere, self._proven = mending is not None, Keys()
        self._met: dict[str | None, Finding] = {}
        self._kept: dict[str, str] = {}
        self._refusals: list[Finding] = []
        self._hindrance: str | None = None
        self.protected = Keys()
        """The objects that have been given parity."""
        self.bytes_stored = 0
        self.retired: set[str] = set()

    def run(self, *, whole: bool) -> None:
        """Do all that is due. Unless ``whole``, trust the log to say what has changed."""
        if (share := self._settle_share(whole)) is None:
            return
        self._hindrance = None
        self._rounds(share, None if whole else recently_changed(self._container), None)
        if whole:
            self._erase_strays()

    def erase_what_is_removed(self, new_objects: Collection[str] = ()) -> None:
        """Erase the parity that could bring removed bytes back, once the rest has other parity.

        The writer must be alone. ``run`` should follow the erasure of the bytes themselves.
        """
        if (share := self._settle_share(True)) is not None:
            self._rounds(share, None, new_objects)
            self._erase_strays()

    def _settle_share(self, whole: bool) -> float | None:
        container = self._container
        if whole and groups.share_of(container) is None:
            return groups.forgotten_share(groups.parity_entries(container))
        record_share(self._writer)
        return groups.share_of(container)

    def _rounds(
        self, share: float, scope: Collection[str] | None, only: Collection[str] | None
    ) -> None:
        """Damage that shows only as the members are read is mended in a second round."""
        container = self._container
        for _ in range(2) if share or any(groups.parity_entries(container)) else ():
            as_of, met = container.next_commit, len(self._met)
            plan = ParityPlan(container, share, scope, only_erasing=only)
            if untried := plan.hurt - self._mending.tried:
                self._mending.run(untried)
                plan = ParityPlan(container, share, scope, only_erasing=only)
            # Retiring a group costs a reading of the catalog, which an index is there to spare.
            if container.store.capabilities.erases and not (container.index or container.alert):
                plan.take_in_small_groups()
            self._carry_out(plan, share, as_of if only is None else None)
            if len(self._met) == met:
                return

    def _carry_out(self, plan: ParityPlan, share: float, as_of: int | None) -> None:
        new = self._make(plan, share) if plan.wanted else []
        if new and as_of and not self._hindrance:
            new[-1] = groups.vouching(new[-1], as_of)
        going = self._retirable(plan, new, is_dropped=not share)
        try:
            self._commit(new, going)
        except Full as error:
            if self._writer.failed:
                raise
            erasure.take_back(self._writer, new)
            self._hindrance = str(error)
            self._kept |= {
                g.key: "there is no room to record that" for g in going if g.key in plan.must_go
            }
            return
        keys = [group.key for group in going]
        self._erase(keys, accounted_for=keys)

    def _make(self, plan: ParityPlan, share: float) -> list[Entry]:
        """Return the new parity that has yet to be committed."""
        writer, checkpoints = self._writer, Checkpoints(self._writer.store)
        maker = Maker(
            self._container, Scheme.on(writer.store.describe(), share), fresh=bool(plan.outdated)
        )
        if self._restorer and self._restorer.is_wanted:
            self._restorer.bring_if_offline(writer.store, (entry.key for entry in plan.wanted))
        outbox, sound = None, set[str]()
        try:
            program.require()
            with program.scratch_folder() as folder:
                outbox = Outbox(writer, folder, share)
                for _ in maker.run(plan.wanted, outbox, folder, self._progress):
                    if checkpoints.due():
                        outbox.flush()
                        self._commit(outbox.sent, [], checkpoint=True)
                        outbox.sent = []
                        checkpoints.made()
                    if outbox.is_flushed:
                        sound = outbox.mark()
                outbox.flush()
        except (Full, Refused, NoScratch) as error:
            if writer.failed:
                raise
            self._hindrance = str(error)
            if outbox:
                outbox.give_up(sound)
        if plan.outdated:
            self._proven |= maker.proven
        self._met |= {finding.version_id: finding for finding in maker.findings}
        return outbox.sent if outbox else []

    def _retirable(self, plan: ParityPlan, new: list[Entry], *, is_dropped: bool) -> list[Group]:
        """Return the outdated groups that can go once this new parity is committed."""
        doubt, going = None, []
        try:
            if plan.outdated:
                erasure.require_certain(self._container)
        except Refused as refusal:
            doubt = str(refusal)
        protected = Keys(chain(self.protected, *(Group.of(entry).keys for entry in new)))
        for group in plan.outdated:
            self._kept.pop(group.key, None)
            if group.key not in plan.must_go and plan.waits_for_parity(group, protected):
                continue
            why = doubt or why_needed(
                self._container, group, plan.holders, self._proven, unread_is_good=is_dropped
            )
            if not why:
                going.append(group)
            elif group.key in plan.must_go:
                self._kept[group.key] = why
        return going

    def _commit(self, new: list[Entry], going: list[Group], *, checkpoint: bool = False) -> None:
        keys, size = Keys(k for e in new for k in Group.of(e).keys), sum(e.size or 0 for e in new)
        changes = []
        if new:
            detail = f"made {format_size(size)} of parity for {count(len(keys), 'stored object')}"
            changes.append(Change(new_event("modification", detail), EntryMap(new), new=True))
        if stones := EntryMap(groups.retired(group.entry) for group in going if group.entry):
            detail = f"retired {count(len(stones), 'parity object')}"
            changes.append(Change(new_event("modification", detail), stones))
        if changes:
            self._writer.commit(*changes, checkpoint=checkpoint)
        self.protected |= keys
        self.bytes_stored += size
        self.retired.update(stones.ids)

    def _erase_strays(self) -> None:
        """An interrupted run leaves parity that no live entry stands for."""
        if self._writer.lease and not self._writer.lease.alone:  # another may be about to commit it
            return
        live = {entry.key for entry in groups.parity_entries(self._container)}
        if strays := set(groups.stored_parity(self._writer.store)) - live:
            with suppress(Refused):
                erasure.require_certain(self._container)
                self._erase(strays, accounted_for=self.retired)

    def _erase(self, keys: Collection[str], accounted_for: Collection[str]) -> None:
        if keys:
            plan = erasure.plan_erasure(
                self._container, keys, proven=self._proven, accounted_for=accounted_for
            )
            self._kept = {k: why for k, why in self._kept.items() if k not in keys} | plan.kept
            self._refusals = [finding for finding in self._refusals if finding.name not in keys]
            self._refusals += erasure.erase(self._writer, plan)

    def report(self, result: Result, *, erasing: bool = False) -> None:
        """An erasure has failed if parity stays, and any other command if none could be made."""
        mended = self._mending.mended
        if not self._is_told_elsewhere:
            result.findings += self._mending.findings
            if names := sorted(entry.name for entry in mended if entry.role != "pack"):
                result.notes.append(f"found damaged, and mended from parity: {some_of(names, 20)}")
        result.findings += self._refusals
        for key, why in sorted(self._kept.items()):
            detail = f"this parity stays, with all that it could bring back, because {why}"
            _tell(result, Finding(key, None, "conflict", detail), is_fault=erasing)
        met = [f for key, f in self._met.items() if (key or "") not in mended.ids]
        named = {finding.version_id for finding in result.findings}
        result.findings += (f for f in met if f.condition and f.version_id not in named)
        if unread := [finding for finding in met if not finding.condition]:
            result.notes.append(
                f"{count(len(unread), 'stored object')} could not be read, and got no parity "
                f"({unread[0].detail}); sirf parity tries again"
            )
        if self._hindrance:
            detail = f"some could not be made: {self._hindrance}; sirf parity tries again"
            _tell(result, Finding("parity", None, "failed", detail), is_fault=not erasing)


def _tell(result: Result, finding: Finding, *, is_fault: bool) -> None:
    if is_fault:
        result.findings.append(finding)
    else:
        result.notes.append(f"{finding.name}: {finding.detail}")


def record_share(writer: Writer) -> None:
    """Commit the share that was asked for. It is on record before any parity is stored."""
    container = writer.container
    storage, share = container.description.storage, container.asked_parity
    if share is not None and f"{share:g}" != (storage.parity or "0"):
        storage.parity = f"{share:g}"
        detail = f"set the share of parity to {share:g}%" if share else "dropped parity"
        writer.commit(Change(new_event("policy assignment", detail), EntryMap()), described=True)
