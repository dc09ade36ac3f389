"""One fixity job: running its plan, keeping its results, and counting them."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING

from msgspec import Struct
from msgspec.structs import replace

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.records import Change, is_own_record
from sirf_core.errors import SirfError, Unreachable
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Checkpoints, Workers
from sirf_core.fixity.budget import Budget
from sirf_core.fixity.chain import ChainCheck
from sirf_core.fixity.hashing import Checked, Method, Unit, check_batch, unit_size
from sirf_core.fixity.plan import CheckPlan
from sirf_core.fixity.recording import check_changes, commit_checks
from sirf_core.fixity.visits import tell_aid
from sirf_core.model.entry import Entry
from sirf_core.model.events import new_event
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


class Verification:
    """Runs a plan, keeps its results as it goes, and fills in ``result``."""

    def __init__(
        self,
        container: Container,
        result: VerifyResult,
        method: Method,
        names: Sequence[str] = (),
        *,
        recording: bool,
    ) -> None:
        self._container, self._result, self._method = container, result, method
        self._recording = recording
        self._plan = CheckPlan(container, names, singly=bool(method.add))
        self._chain = None if names else ChainCheck(container)
        self.entries = self._plan.entries
        self.good: dict[str, str] = {}
        """The method that checked each good version."""
        self.problems: list[Finding] = []
        self._bad: dict[str, str] = {}
        self._unsaved = Checked()
        self._digests_added = EntryMap()

    def run(
        self,
        budget: Budget | None,
        jobs: int | None,
        executor: Executor | None,
        progress: OnProgress | None,
    ) -> None:
        plan, result = self._plan, self._result
        units = plan.first_round(budget, recording=self._recording)
        if budget and budget.seconds is not None and plan.in_turn:
            deadline = time.time() + budget.seconds
            self._method = replace(self._method, deadline=deadline, first=plan.in_turn[0])
        size = sum(map(plan.size_of, units))
        meter = Meter(progress, "verifying", size, len(units))
        with Workers([self._container], len(units), size, jobs=jobs, executor=executor) as workers:
            try:
                while units:
                    known = len(self.problems)
                    gave_up = self._round(workers, units, meter)
                    self._account_for_the_rest(units, gave_up)
                    unchecked = (
                        f.version_id for f in self.problems[known:] if f.status == "unchecked"
                    )
                    units = [] if gave_up else plan.make_up_for(filter(None, unchecked))
            except (KeyboardInterrupt, SirfError):
                workers.stop()
                self._save(last=True)
                raise
        self._defer(plan.waiting)
        if any(finding.status == "missing" for finding in self.problems):
            self._forgive_concurrent_removals()
        if self._chain:
            with closing(self._chain):
                if doubts := self._chain.findings(self.entries):
                    self._recording = False
                    result.findings += doubts
                result.notes += self._chain.notes()
            for fault in self._container.medium.faults:
                result.findings.append(Finding("the medium", None, "damaged", fault))
        self._save(last=True)
        self._tally()

    def _round(self, workers: Workers, units: list[str], meter: Meter) -> SirfError | None:
        """Return the store's last error if it stopped answering."""
        store, silent = self._container.store, 0
        work, checkpoints = partial(check_batch, store, self._method), Checkpoints(store)
        for _, checked in workers.map(work, self._batches(workers, units), meter, unit_size):
            self._take(checked)
            silent = silent + 1 if checked.error and not checked.good else 0
            if silent > min(workers.width, 2):
                return checked.error
            if checkpoints.due():
                self._save(last=False)
                checkpoints.made()
        return None

    def _batches(self, workers: Workers, units: list[str]) -> Iterator[list[Unit]]:
        """Yield batches. Commit records are read here on the way, so a tape never turns back."""
        order, method = iter(units), self._method

        def until_a_record() -> Iterator[Unit]:
            for unit in map(self._plan.unit, order):
                if unit[0].role == "log" and self._chain and is_own_record(unit[0]):
                    records.append(unit[0])
                    return
                if not method.deadline or method.has_time_for(unit[0]):
                    yield unit

        while True:
            records: list[Entry] = []
            yield from workers.batches(until_a_record(), unit_size)
            if not records or not self._chain:
                return
            self._take(self._chain.read(records[0]))

    def _defer(self, units: Iterable[str]) -> None:
        left = self._plan.parts(units)
        self._result.deferred += len(left)
        if known_bad := sum(self.entries[key].condition is not None for key in left):
            self._result.notes.append(
                f"{count(known_bad, 'object')} that an earlier check found damaged or missing "
                "did not come up in this run; sirf repair mends them"
            )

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

    def _account_for_the_rest(self, units: list[str], gave_up: SirfError | None) -> None:
        named, members = {finding.version_id for finding in self.problems}, self._plan.members
        rest = [
            key
            for key in units
            if not (key in self.good or key in named or key in self._bad)
            and named.isdisjoint(members.get(key, ()))
        ]
        if self._method.deadline and not gave_up:
            self._defer(key for key in rest if self.entries[key].role in ("content", "pack"))
            return
        detail = f"the store stopped answering: {gave_up}" if gave_up else "its batch broke off"
        for key in self._plan.parts(rest):
            self.problems.append(Finding(self.entries[key].name, key, "unchecked", detail))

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
            if (entry := self.entries.get(key)) and entry.key in self._plan.members:
                failed[entry.key] = status
        if self._recording:
            done = [key for key in self._plan.in_turn if key in unsaved.good or key in failed]
            extra = {"cursor": done[-1]} if done else {}
            changes = [
                *check_changes(self._plan.stored, unsaved.good, failed, unsaved.agents, **extra)
            ]
            if added:
                detail = f"added {', '.join(self._method.add)} to {count(len(added), 'object')}"
                changes.append(Change(new_event("message digest calculation", detail), added))
            try:
                commit_checks(self._container, changes, last=last)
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
