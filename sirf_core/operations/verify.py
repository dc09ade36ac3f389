"""``verify``: the fixity of objects, of the catalog, and of the chain of commit records."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING

from msgspec import Struct

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.container.records import Change, is_own_record
from sirf_core.container.versions import Selection
from sirf_core.digests import parse_algorithms
from sirf_core.errors import Refused, SirfError, Unreachable
from sirf_core.model.entry import Entry
from sirf_core.model.events import new_event
from sirf_core.operations import check_log
from sirf_core.operations.access import reading, tell_aid
from sirf_core.operations.budget import Budget
from sirf_core.operations.chain_check import ChainCheck
from sirf_core.operations.fixity import READ, Checked, Method, Unit, Where, check_batch, unit_size
from sirf_core.operations.jobs import in_reading_order
from sirf_core.operations.progress import Meter, OnProgress
from sirf_core.operations.workers import Checkpoints, Workers
from sirf_core.results import Finding, Result
from sirf_core.units import count

if TYPE_CHECKING:
    from concurrent.futures import Executor


class ObjectCheck(Struct, frozen=True):
    name: str
    version_id: str
    status: str
    method: str | None


class VerifyResult(Result, kw_only=True):
    ok: int = 0
    """Good versions of files. The objects that a container keeps about itself are in ``own``."""
    damaged: int = 0
    missing: int = 0
    unchecked: int = 0
    own: int = 0
    deferred: int = 0
    """Objects that the budget leaves to later runs."""
    methods: dict[str, int] = {}
    bytes_transferred: int = 0
    digests_added: int = 0
    recorded: bool = False
    objects: list[ObjectCheck] | None = None


def verify(
    location: Location,
    names: Sequence[str] | str = (),
    *,
    where: Where = "auto",
    budget: str | None = None,
    add_digests: Iterable[str] | str = (),
    record: bool | None = None,
    itemize: bool = False,
    report: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: OnProgress | None = None,
) -> VerifyResult:
    """Hash every version's bytes now, or those of ``names``, and compare them with the catalog.

    ``record`` None keeps the result in the container unless it is on tape or from other software.
    An interrupted job keeps what it has done.
    """
    if where not in ("auto", "server", "client"):
        raise Refused(f"'{where}' is not one of auto, server and client")
    result = VerifyResult(methods={READ: 0, "storlet": 0}, objects=[] if itemize else None)
    limit = Budget.parse(budget) if budget else None
    method = Method(where=where, add=parse_algorithms(add_digests))
    if report is not None:
        from sirf_core.reports import page

        page.require_writable(report)
    with reading(location, result.findings) as container:
        container.require_readable()
        if where == "server" and container.store.capabilities.remote_hash_from is None:
            raise Unreachable(f"{container.name} cannot hash objects where they are stored")
        why_not = check_log.why_not_recorded(container, True if method.add else record)
        if why_not and (method.add or record):
            raise Refused(f"nothing can be recorded in {container.name}: {why_not}")
        job = Verification(container, result, method, recording=not why_not)
        job.plan([names] if isinstance(names, str) else names, limit)
        job.run(jobs, executor, progress)
        if why_not and record is None:
            result.notes.append(f"the result is not recorded in the container: {why_not}")
        if report is not None:
            from sirf_core.reports.fixity_report import write_fixity_report

            write_fixity_report(report, container, job.entries, job.good, result)
    return result


class Verification:
    def __init__(
        self, container: Container, result: VerifyResult, method: Method, *, recording: bool
    ) -> None:
        self._container, self._result, self._method = container, result, method
        self._recording = recording
        self.entries = EntryMap(container.contents)
        self.good: dict[str, str] = {}
        """The method that checked each good version."""
        self._bad: dict[str, str] = {}
        self.problems: list[Finding] = []
        self._members: dict[str, list[str]] = {}
        self._order: list[str] = []
        self._in_turn: Sequence[str] = ()
        self._stored: list[str] = []
        self._chain: ChainCheck | None = None
        self._size = 0
        self._unsaved = Checked()
        self._digests_added = EntryMap()

    def plan(self, names: Sequence[str], budget: Budget | None) -> None:
        container, entries = self._container, self.entries
        chosen = None
        if names:
            selection = Selection(container, names)
            selection.require_all()
            chosen = {entry.version_id for versions in selection for entry in versions}
        else:
            self._chain = ChainCheck(container)
        turns: list[str] = []
        always: list[str] = []
        for entry in entries:
            if not entry.has_bytes:
                continue
            self._stored.append(entry.version_id)
            if chosen is not None and entry.version_id not in chosen:
                continue
            whole_packs = chosen is None and not self._method.add
            if entry.offset is not None and whole_packs and self._is_live(entry.key):
                self._members.setdefault(entry.key, []).append(entry.version_id)
            else:
                (turns if entry.role in ("content", "pack") else always).append(entry.version_id)
        self._stored.sort()
        if budget:
            turns = self._take_turns(turns, budget)
        timed = budget is not None and budget.seconds is not None
        if timed:
            self._order = in_reading_order(container.store, entries, always) + turns
        elif container.store.capabilities.sequential or names or self._method.add:
            self._order = in_reading_order(container.store, entries, always + turns)
        else:
            self._order = always + turns
        self._size = sum(entries[key].size or 0 for key in self._order)

    def _is_live(self, version_id: str) -> bool:
        entry = self.entries.get(version_id)
        return entry is not None and entry.has_bytes

    def _take_turns(self, units: list[str], budget: Budget) -> list[str]:
        """Return what the budget covers of the objects that were checked longest ago."""
        entries, cursor = self.entries, self._container.description.check_cursor
        elsewhere = {} if self._recording else self._checks_in_aid()

        def waiting_since(key: str) -> tuple[str, bool, str]:
            members = self._members.get(key, [key])
            known = min(elsewhere.get(member, "") for member in members) if elsewhere else ""
            # Times are kept to the second, so ties go on from where the last run stopped.
            return max((entries[key].checked or "").rstrip("Z"), known), key <= cursor, key

        # An object without a digest can never be checked, and would be first in line for ever.
        hopeless = [key for key in units if not entries[key].digests and not self._method.add]
        units = sorted(set(units).difference(hopeless), key=waiting_since)
        self._in_turn = budget.choose(units, lambda key: entries[key].size or 0)
        self._defer(units[len(self._in_turn) :])
        if budget.seconds is not None and units:
            deadline = time.time() + budget.seconds
            self._method = Method(
                where=self._method.where, add=self._method.add, deadline=deadline, first=units[0]
            )
        return [*hopeless, *self._in_turn]

    def _checks_in_aid(self) -> dict[str, str]:
        from sirf_core.aid import database, tracking

        tell_aid(self._container, enter=True)
        with database.connect() as db:
            row = tracking.tracked(db, self._container)
            return tracking.last_checks(db, row["id"]) if row else {}

    def _defer(self, units: Iterable[str]) -> None:
        left = [member for key in units for member in self._members.get(key, [key])]
        self._result.deferred += len(left)
        if known_bad := sum(self.entries[key].condition is not None for key in left):
            self._result.notes.append(
                f"{count(known_bad, 'object')} that an earlier check found damaged or missing "
                "did not come up in this run; sirf repair mends them"
            )

    def run(self, jobs: int | None, executor: Executor | None, progress: OnProgress | None) -> None:
        store, checkpoints = self._container.store, Checkpoints(self._container.store)
        gave_up: SirfError | None = None
        with Workers(
            [store], len(self._order), self._size, jobs=jobs, executor=executor
        ) as workers:
            work = partial(check_batch, store, self._method)
            meter = Meter(progress, "verifying", self._size, len(self._order))
            silent = 0
            try:
                for _, checked in workers.map(work, self._batches(workers), meter, unit_size):
                    self._take(checked)
                    silent = silent + 1 if checked.error and not checked.good else 0
                    if silent > min(workers.width, 2):
                        gave_up = checked.error
                        break
                    if checkpoints.due():
                        self._save(last=False)
                        checkpoints.made()
            except KeyboardInterrupt:
                workers.stop()
                self._save(last=True)
                raise
        self._account_for_the_rest(gave_up)
        if self._chain:
            with closing(self._chain):
                if doubts := self._chain.findings(self.entries):
                    self._recording = False
                    self._result.findings += doubts
                self._result.notes += self._chain.notes()
        self._save(last=True)
        self._tally()

    def _batches(self, workers: Workers) -> Iterator[list[Unit]]:
        """Yield batches. Commit records are read here on the way, so a tape never turns back."""
        order, deadline = iter(self._order), self._method.deadline

        def until_a_record() -> Iterator[Unit]:
            for key in order:
                entry = self.entries[key]
                if entry.role == "log" and self._chain and is_own_record(entry):
                    records.append(key)
                    return
                if not deadline or time.time() <= deadline or key == self._method.first:
                    yield entry, self._members_of(key) if key in self._members else []

        while True:
            records: list[str] = []
            yield from workers.batches(until_a_record(), unit_size)
            if not records or not self._chain:
                return
            self._take(self._chain.read(self.entries[records[0]]))

    def _members_of(self, pack: str) -> list[Entry]:
        members = map(self.entries.__getitem__, self._members[pack])
        return sorted(members, key=lambda member: member.offset or 0)

    def _take(self, checked: Checked) -> None:
        result, unsaved = self._result, self._unsaved
        self.good.update(checked.good)
        self._bad.update(checked.bad)
        self.problems += checked.findings
        result.bytes_transferred += checked.transferred
        unsaved.good.update(checked.good)
        unsaved.bad.update(checked.bad)
        unsaved.findings += checked.findings
        unsaved.agents |= checked.agents
        for entry in checked.entries:
            self._digests_added.put(entry)
        note = f"fell back to downloading: {checked.fell_back}"
        if checked.fell_back and not any(n.startswith("fell back") for n in result.notes):
            result.notes.append(note)

    def _account_for_the_rest(self, gave_up: SirfError | None) -> None:
        named = {finding.version_id for finding in self.problems}
        rest = [
            key
            for key in self._order
            if key not in self.good
            and key not in named
            and key not in self._bad
            and named.isdisjoint(self._members.get(key, ()))
        ]
        if self._method.deadline and not gave_up:
            self._defer(key for key in rest if self.entries[key].role in ("content", "pack"))
        else:
            detail = f"the store stopped answering: {gave_up}" if gave_up else "its batch broke off"
            for key in (member for unit in rest for member in self._members.get(unit, [unit])):
                self.problems.append(Finding(self.entries[key].name, key, "unchecked", detail))
        if any(finding.status == "missing" for finding in self.problems):
            self._forgive_concurrent_removals()

    def _forgive_concurrent_removals(self) -> None:
        with suppress(Unreachable):
            if self._container.catch_up():
                gone = {
                    entry.version_id
                    for entry in self._container.contents.differences()
                    if (was := self.entries.get(entry.version_id))
                    and (entry.removed or entry.key != was.key)
                }
                self.problems = [f for f in self.problems if f.version_id not in gone]
                self._unsaved.findings = [
                    f for f in self._unsaved.findings if f.version_id not in gone
                ]

    def _save(self, *, last: bool) -> None:
        unsaved, self._unsaved = self._unsaved, Checked()
        added, self._digests_added = self._digests_added, EntryMap()
        failed = dict.fromkeys(unsaved.bad, "damaged")
        failed |= {
            f.version_id or "": f.status for f in unsaved.findings if f.status != "unchecked"
        }
        for key, status in list(failed.items()):
            if (entry := self.entries.get(key)) and entry.key in self._members:
                failed[entry.key] = status
        if self._recording:
            done = [key for key in self._in_turn if key in unsaved.good or key in failed]
            extra = {"cursor": done[-1]} if done else {}
            changes = [
                *check_log.check_changes(
                    self._stored, unsaved.good, failed, unsaved.agents, **extra
                )
            ]
            if added:
                detail = f"added {', '.join(self._method.add)} to {count(len(added), 'object')}"
                changes.append(Change(new_event("message digest calculation", detail), added))
            try:
                check_log.commit_checks(self._container, changes, last=last)
                self._result.recorded = True
                self._result.digests_added += len(added)
            except SirfError as error:
                if self._method.add:
                    raise
                self._recording = self._result.recorded = False
                self._result.notes.append(f"the result could not be recorded: {error}")
        tell_aid(self._container, good=unsaved.good, failed=failed)

    def _tally(self) -> None:
        result = self._result
        result.findings += sorted(self.problems, key=lambda finding: finding.name)
        for finding in result.findings:
            setattr(result, finding.status, getattr(result, finding.status) + 1)
        for outcome, found in (("ok", self.good), ("damaged", self._bad)):
            for key, method in found.items():
                entry = self.entries[key]
                # What other software stored counts as the user's, whatever its role.
                if entry.role != "content" and entry.original is None:
                    result.own += outcome == "ok"
                    continue
                result.ok += outcome == "ok"
                result.methods[method] = result.methods.get(method, 0) + 1
                if result.objects is not None:
                    result.objects.append(ObjectCheck(entry.name, key, outcome, method))
        if result.objects is not None:
            result.objects += [
                ObjectCheck(f.name, f.version_id or "", f.status, None)
                for f in self.problems
                if f.status != "damaged"
            ]
            result.objects.sort(key=lambda item: item.name)
