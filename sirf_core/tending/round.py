"""One collection's turn: copy, check, repair, and what is then left for a person."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from sirf_core.aid import tended
from sirf_core.aid.database import open_aid
from sirf_core.aid.status import CollectionStatus
from sirf_core.config.values import WHEN_DUE, Collection
from sirf_core.errors import Damaged, Refused, SirfError, Unreachable
from sirf_core.execution.progress import OnProgress
from sirf_core.fixity import health
from sirf_core.model import names
from sirf_core.operations.copy import copy
from sirf_core.operations.repair import repair
from sirf_core.operations.track import track
from sirf_core.operations.update_catalog import update_catalog
from sirf_core.operations.verify import verify
from sirf_core.results import Finding, Problem
from sirf_core.tending import standing
from sirf_core.tending.members import Member, Presence, Taken
from sirf_core.tending.outcome import Action, Step, Trouble
from sirf_core.tending.records import Journal
from sirf_core.transfer.plan import CopyResult
from sirf_core.units import count, parse_duration, some_of

_LEAST = "1B"
"""A budget that takes one object, and the container's own if they are in doubt."""


class Round:
    def __init__(
        self,
        collection: Collection,
        journal: Journal,
        elsewhere: Taken,
        *,
        dry_run: bool,
        on_step: Callable[[Step], object],
        progress: OnProgress | None,
    ) -> None:
        """``elsewhere`` are the places that belong to other collections."""
        self._collection, self._memory, self._journal = collection, journal.memory, journal
        self._dry_run, self._on_step, self._progress = dry_run, on_step, progress
        self._elsewhere = elsewhere
        self._members = [
            Member(named, self._memory.seen.get(named.name) or tended.seen_as(named.name))
            for named in collection.locations
        ]
        self._source, *self._copies = self._members
        self._open: dict[tuple[str, str], list[Trouble]] = {}
        """By member and kind of step. Doing a step again replaces what it found."""
        self._hurt: set[str] = set()
        self.incidents: list[Trouble] = []
        self.notes: list[str] = []
        self.status: CollectionStatus | None = None

    def run(self) -> list[Trouble]:
        """Return what needs a person. Whatever goes wrong with one member stops only that."""
        with open_aid():  # without which every step would fail in the same words
            pass
        for member in self._members:
            self._look(member)
        self._stamp(self._source, new_files=True)
        for member in self._copies:
            if member.presence is Presence.NEW and not self._dry_run:
                self._look(member)  # another member may have been made there since
            self._copy(member)
            self._stamp(member, new_files=False)
        for member in self._here():
            self._verify(member)
        mended = [self._repair(member) for member in self._here() if member.name in self._hurt]
        for member in self._copies if any(mended) else ():
            if self._open.get((member.name, "copy")):
                self._copy(member)
        for member in self._here():
            self._update_catalog(member)
        return self._conclude()

    def _here(self) -> list[Member]:
        return [member for member in self._members if member.presence is Presence.HERE]

    def _look(self, member: Member, *, is_joined: bool = False) -> None:
        was_known, source = member.seen is not None, self._source
        others = (other for other in self._members if other is not member)
        taken = {**self._elsewhere, **{m.seen.place: m.name for m in others if m.seen}}
        with self._step(member, "look"):
            member.look(source.collection_id, taken, is_source=member is source)
            self._found(member, "look", member.faults)
            is_other = source.collection_id not in (None, member.collection_id)
            if member.presence is Presence.HERE and is_other and not (was_known or is_joined):
                member.presence, member.seen = Presence.NEW, None  # until ``copy`` accepts it
            if member.presence in (Presence.HERE, Presence.SHELVED):
                self._track(member)
        self._memory.seen.pop(member.name, None)
        if member.seen:
            self._memory.seen[member.name] = member.seen
        self._journal.save()

    def _track(self, member: Member) -> None:
        named = member.named
        if member.row() is None and member.presence is Presence.HERE and not member.faults:
            detail = "would be tracked"
            if not self._dry_run:
                with member.opened() as store:
                    detail = f"tracked from now on, with the label {track(store).label}"
            self._did(member, "track", detail)
        interval = named.interval and parse_duration(named.interval)
        given = {"site": named.site and names.readable(named.site), "interval": interval}
        for row in () if self._dry_run else member.tapes():
            with open_aid() as aid:
                aid.change_copy(row, **{key: value for key, value in given.items() if value})
        if member.presence is Presence.SHELVED and member.tapes():
            self._did(member, "none", standing.on_the_shelf(member))

    def _stamp(self, member: Member, *, new_files: bool) -> None:
        """A copy needs this only for what the source cannot renew for it."""
        tsa = self._collection.tsa
        if not tsa or member.presence is not Presence.HERE or member.faults or member.read_only:
            return
        with self._step(member, "stamp"):
            from sirf_core.tending.time_stamps import is_renewal_due, stamp_and_renew

            if not (new_files or is_renewal_due(member.row())):
                return
            if self._dry_run:
                detail = "any new files would be time-stamped, and evidence renewed if it is due"
                if new_files:
                    self._did(member, "stamp", detail)
                return
            with member.opened() as store:
                result = stamp_and_renew(store, tsa.value(), new_files, self._progress)
            if result.files:
                detail = f"{count(result.files, 'file')} time-stamped"
                self._did(member, "stamp", detail, files=result.files)
            if result.renewed:
                self._did(member, "stamp", f"{count(result.renewed, 'stamp')} renewed")
            if result.lapsed:
                detail = (
                    f"a certificate had expired on {result.lapsed[:10]}, before its time-stamps "
                    "were renewed, so a third party may trust only today's time for some files"
                )
                self._happened(member, Finding("", None, "lapsed", detail))
            # Damage is known from now on, so the steps that follow mend it or tell of it.
            self._found(member, "stamp", (f for f in result.findings if not f.condition))

    def _copy(self, member: Member) -> None:
        source = self._source
        if member.presence not in (Presence.HERE, Presence.NEW) or member.faults:
            return
        if source.presence is not Presence.HERE or source.faults:
            self._did(member, "none", f"nothing is copied to it without @{source.name}")
            return
        is_new, is_joined = member.presence is Presence.NEW, False
        with self._step(member, "copy"):
            # A tape gets a new index and catalog with every write, so history alone can wait.
            if self._dry_run or member.closed or (member.is_tape and not is_new):
                plan = self._copying(member, dry_run=True)
                if self._dry_run or member.closed or not _carries_something(plan):
                    self._note_copy(member, plan)
                    return
            result = self._copying(member, dry_run=False)
            is_joined = True
            self._note_copy(member, result)
        if is_new and not self._dry_run:
            self._look(member, is_joined=is_joined)

    def _copying(self, member: Member, *, dry_run: bool) -> CopyResult:
        def refuse(question: str) -> NoReturn:
            by_hand = f"sirf copy @{self._source.name} @{member.name} --merge"
            raise Refused(
                f"it holds another collection; correct the configuration, or join them with "
                f"{by_hand}"
            )

        with self._source.opened() as origin, member.opened() as store:
            return copy(
                origin,
                store,
                span=bool(member.span_set) and member.is_tape,
                span_set=(member.is_tape and (member.span_set or "").partition("/")[2]) or None,
                dry_run=dry_run,
                confirm=refuse,
                progress=self._progress,
            )

    def _note_copy(self, member: Member, result: CopyResult) -> None:
        what, findings = standing.carried(result), result.findings
        if member.closed:
            result.stamps = 0  # it takes none, and has its own evidence renewed instead
        remaining = result.remaining or result.would_remain
        if not _carries_something(result):
            self._did(member, "copy", "nothing more fits" if remaining else "up to date")
        elif member.closed:
            detail = f"it lacks {what}, and cannot take more since {member.closed}"
            findings.append(Finding("", None, "short", detail))
        else:
            to_make = f"be made at {member.address}, and " if result.created else ""
            self._did(member, "copy", f"got {what}", f"would {to_make}get {what}", result.files)
        if remaining:
            left = count(remaining, "object")
            detail = standing.when_full(self._collection, member, left, member.span_set)
            findings.append(Finding("", None, "short", detail))
        member.note_room(is_full=bool(remaining))
        self._found(member, "copy", findings)
        self._note(member, result.notes)
        if not (self._dry_run or member.closed):
            if result.created:  # which may be on the wrong disk, if tend's notes were lost
                detail = f"a new container at {member.address}"
                self._happened(member, Finding("", None, "made", detail))
            if result.mended:
                detail = f"{count(result.mended, 'file')}, from @{self._source.name}"
                self._happened(member, Finding("", None, "mended", detail))
            if result.forks:
                detail = f"it and the source had both changed {some_of(result.forks)}; all is kept"
                self._happened(member, Finding("", None, "forked", detail))

    def _verify(self, member: Member, budget: str | None = None) -> None:
        with self._step(member, "verify", stops=True):
            budget = budget or member.named.budget or self._collection.budget
            row, is_due = member.row(), False
            if row:
                with open_aid() as aid:
                    totals, can_regain = aid.status.totals(row), aid.can_regain(row)
                is_due = bool(totals.overdue)
                if totals.damaged or totals.missing or can_regain:
                    self._hurt.add(member.name)
            if is_due and (budget == WHEN_DUE or member.is_tape):
                budget = None  # a tape that was fetched should be able to go back
            elif budget == WHEN_DUE:
                if not (row and health.has_verdict(row.place)):
                    self._did(member, "none", "no check is due")
                    return
                budget = _LEAST
            if self._dry_run:
                extent = f"within a budget of {budget}" if budget else "whole"
                self._did(member, "verify", f"would be checked {extent}")
                return
            with member.opened() as store:
                result = verify(store, budget=budget, progress=self._progress)
            self._did(member, "verify", standing.checked(result), files=result.ok)
            self._found(member, "verify", result.findings)
            if any(finding.condition for finding in result.findings):
                self._hurt.add(member.name)
            if (bad := result.damaged + result.missing) >= max(result.ok, 1) and result.deferred:
                detail = (
                    f"{bad:,} of the {count(bad + result.ok, 'file')} in this run's budget failed, "
                    f"so the rest is in doubt; sirf repair @{member.name} checks and mends it all"
                )
                self._found(member, "sample", [Finding("", None, "suspect", detail)])

    def _repair(self, member: Member) -> bool:
        """Say whether anything was mended."""
        if member.faults:
            return False
        with self._step(member, "repair"):
            with member.opened() as store:
                result = repair(store, known=True, dry_run=self._dry_run, progress=self._progress)
            number = len(result.repaired)
            said = f"{count(number, 'file')} mended", f"would have {count(number, 'file')} mended"
            self._did(member, "repair", *said, files=number)
            self._note(member, result.notes)
            for item in () if self._dry_run else result.repaired:
                detail = f"it was {item.was}, and was taken from {item.source}"
                self._happened(
                    member, Finding(item.name, item.version_id or None, "mended", detail)
                )
            checked = self._open.get((member.name, "verify"), [])
            checked[:] = [f for f in checked if not (f.condition and f.version_id)]
            self._found(member, "repair", result.findings)
            if number and not self._dry_run:
                if (row := member.row()) and health.has_verdict(row.place):
                    self._verify(member, _LEAST)
                return True
        return False

    def _update_catalog(self, member: Member) -> None:
        if member.catalog_lags and not (member.faults or member.closed):
            with self._step(member, "catalog"), member.opened() as store:
                if self._dry_run or update_catalog(store).commits:
                    said = "its catalog was brought up to date", "would get its catalog written"
                    self._did(member, "catalog", *said)

    def _conclude(self) -> list[Trouble]:
        once: dict[object, Trouble] = {}
        # What is damaged in the source has failed to reach every copy, but is told only once.
        at_source = {f.version_id for f in self._open.get((self._source.name, "repair"), ())}
        for (_, kind), found in self._open.items():
            if kind == "copy":
                found = [f for f in found if not (f.version_id and f.version_id in at_source)]
            once |= {(f.location, f.version_id or f.detail): f for f in found}
        findings = list(once.values())
        with self._step(self._source, "status"):
            self.status, more = standing.judge(
                self._collection, self._members, findings, dry_run=self._dry_run
            )
            findings += more
            self.notes += standing.outsiders(self._members)
        return findings + self._open[self._source.name, "status"]

    @contextmanager
    def _step(self, member: Member, kind: str, *, stops: bool = False) -> Iterator[None]:
        self._open[member.name, kind] = []
        try:
            yield
        except Exception as error:  # even a fault in a plug-in must not keep the others waiting
            self._found(member, kind, [as_finding(error)])
            if stops or kind == "look":
                member.presence = Presence.STOPPED

    def _did(
        self, member: Member, action: Action, done: str, planned: str = "", files: int = 0
    ) -> None:
        detail = (self._dry_run and planned) or done
        self._on_step(Step(self._collection.name, member.name, action, detail, files))

    def _found(self, member: Member, kind: str, findings: Iterable[Finding]) -> None:
        found = [self._trouble(member, finding) for finding in findings]
        self._open.setdefault((member.name, kind), []).extend(found)
        self._journal.add(found)

    def _happened(self, member: Member, finding: Finding) -> None:
        self.incidents.append(self._trouble(member, finding))

    def _note(self, member: Member, notes: Iterable[str]) -> None:
        self.notes += (f"@{member.name}: {note}" for note in notes)

    def _trouble(self, member: Member, finding: Finding) -> Trouble:
        name, collection = finding.name or f"@{member.name}", self._collection.name
        return Trouble(
            name, finding.version_id, finding.status, finding.detail, collection, member.name
        )


def as_finding(error: Exception, name: str = "") -> Finding:
    status = "failed"
    if isinstance(error, Problem):
        status = error.status
    elif isinstance(error, Unreachable | Damaged):
        status = "damaged" if isinstance(error, Damaged) else "unchecked"
    is_ours = isinstance(error, SirfError)
    return Finding(name, None, status, str(error) if is_ours else f"unexpected error: {error!r}")


def _carries_something(result: CopyResult) -> bool:
    changes = (result.files, result.folders, result.links, result.moved, result.updated)
    return result.created or any(changes) or bool(result.mended or result.stamps)
