"""One fixity job: running its plan, keeping its results, and counting them."""

from __future__ import annotations

import time
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from itertools import filterfalse
from typing import TYPE_CHECKING

from msgspec.structs import replace

from sirf_core.aid.rows import place_of
from sirf_core.budget import Budget
from sirf_core.container.checks import Sighting
from sirf_core.container.cold import Cold, Restorer
from sirf_core.container.container import Container, Health
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.records import Change, is_own_record
from sirf_core.errors import CatalogError, SirfError, Unreachable
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Checkpoints, Workers
from sirf_core.fixity import health, media
from sirf_core.fixity.chain import ChainCheck
from sirf_core.fixity.hashing import Checked, Method, Unit, check_batch, entries_in, unit_size
from sirf_core.fixity.plan import CheckPlan
from sirf_core.fixity.recording import check_changes, commit_checks
from sirf_core.model.counts import with_own_objects
from sirf_core.model.entry import BULK, Condition, Entry
from sirf_core.model.events import new_event
from sirf_core.results import Finding, ObjectCheck, VerifyResult
from sirf_core.spill import Marks, numbers
from sirf_core.units import count, some_of

if TYPE_CHECKING:
    from concurrent.futures import Executor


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
        restorer: Restorer | None = None,
        only_known_damage: bool = False,
    ) -> None:
        self._container, self._result, self._method = container, result, method
        self._recording, self._restorer = recording, restorer or Restorer()
        self._offline: dict[str, Cold] = {}
        self._plan = CheckPlan(container, names, singly=bool(method.add))
        self._chain = None if names or only_known_damage else ChainCheck(container)
        if only_known_damage:
            self._plan.leave_out_the_unsuspected()
        self.entries = self._plan.entries
        self.good = Marks[str](self.entries.ids)
        """The method that checked each good version."""
        self.problems: list[Finding] = []
        self.readable: set[str] = set()
        """The damaged versions of which one replica is good."""
        self._bad: dict[str, str] = {}
        self._unsaved, self._unsaved_good = Checked(), Marks[str](self.entries.ids)
        self._digests_added = EntryMap()
        self._as_of = self._first_as_of = container.next_commit
        self._unaudited = Marks[str](self.entries.ids)
        self._has_budget = self._fell_back = self._audited = False
        self._gone: set[str] = set()
        self.standing: list[Finding] = []
        """Known damage that this check could not judge."""
        self.lost: set[str] = set()
        """Objects that are written off, and were not found good."""
        self.cleared: set[str] = set()
        """Objects that were known to be damaged or missing, and are good."""
        self.hurt_elsewhere = 0
        """Objects with known damage that are not among the names that were asked for."""
        self.doubts: list[Finding] = []
        """What is wrong with the catalog, the magic object or the medium."""

    def run(
        self,
        budget: Budget | None,
        jobs: int | None,
        executor: Executor | None,
        progress: OnProgress | None,
    ) -> None:
        plan, result = self._plan, self._result
        # Only a check that is recorded moves their turn on, and only a whole one clears a doubt.
        own_may_wait = bool(budget) and self._recording and not self._is_doubted()
        units = plan.first_round(budget, own_may_wait=own_may_wait)
        self._has_budget = budget is not None
        if budget and budget.seconds is not None and units:
            deadline, first = time.time() + budget.seconds, self.entries.ids.at(units[0])
            self._method = replace(self._method, deadline=deadline, first=first)
        size = sum(map(plan.size_of, units))
        meter = Meter(progress, "verifying", size, len(units))
        with Workers([self._container], len(units), size, jobs=jobs, executor=executor) as workers:
            try:
                while units:
                    known = len(self.problems)
                    gave_up = self._round(workers, units, meter)
                    self._account_for_the_rest(units, gave_up)
                    if gave_up:
                        break
                    units = self._next_round(units, self.problems[known:])
            except (KeyboardInterrupt, SirfError):
                workers.stop()
                self._save(last=True)
                raise
        self._defer(plan.waiting)
        if any(finding.status == "missing" for finding in self.problems):
            self._forgive_concurrent_removals()
        if self._chain:
            if plan.own:
                result.notes.append("the commit records, and the catalog's audit, wait their turn")
            with closing(self._chain):
                if doubts := self._chain.findings(self.entries):
                    self._recording = False
                    self.doubts += doubts
                result.notes += self._chain.notes()
            for fault in self._container.medium.faults:
                self.doubts.append(Finding("the medium", None, "damaged", fault))
        self._audited = True
        self._save(last=True)
        self._tell_verdict()
        self._add_known_damage()
        if self._chain and self._container.is_plain:
            self.standing += media.vanished(self._container)
        self._tally()

    def _next_round(self, units: Iterable[int], met: list[Finding]) -> array[int]:
        plan, restorer, store = self._plan, self._restorer, self._container.store
        offline, self._offline = self._offline, {}
        if offline and restorer.waits:
            self._save(last=False)
        back = set(restorer.settle(store, offline, self.problems))
        again = numbers(n for n in units if self.entries.ids.at(n) in back) if back else numbers()
        # Making up for what waits for its restore would have the whole container restored.
        waiting = offline.keys() if restorer.tier else back
        unchecked = (f.version_id for f in met if f.status == "unchecked")
        further = plan.make_up_for(key for key in unchecked if key and key not in waiting)
        return again + further or plan.own_round(self.good.numbers())

    def _is_doubted(self) -> bool:
        container = self._container
        return container.health is not Health.SOUND or health.has_verdict(place_of(container))

    def _round(self, workers: Workers, units: Sequence[int], meter: Meter) -> SirfError | None:
        """Return the store's last error if it stopped answering."""
        store, silent = self._container.store, 0
        work, checkpoints = (
            partial(check_batch, store, self._method),
            Checkpoints(store, slowing=True),
        )
        batches = self._batches(workers, units)
        for _, checked in workers.map(work, batches, meter, unit_size, entries_in):
            self._take(checked)
            silent = silent + 1 if checked.error and not checked.good else 0
            if silent > min(workers.width, 2):
                return checked.error
            if checkpoints.due():
                self._save(last=False)
                checkpoints.made()
        return None

    def _batches(self, workers: Workers, units: Sequence[int]) -> Iterator[list[Unit]]:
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

    def _defer(self, units: Iterable[int]) -> None:
        self._result.deferred += sum(map(len, map(self._plan.parts, units)))

    def _add_known_damage(self) -> None:
        """Damage stands until a check finds the object good, however little this run took."""
        plan = self._plan
        judged = {finding.version_id for finding in self.problems if finding.condition}
        left = plan.hurt - self.good.keys() - self._bad.keys() - self._gone - judged
        # A pack is named only where none of its members is.
        named = {self.entries[key].key for key in plan.hurt if self.entries[key].role != "pack"}
        standing = [
            e
            for e in map(self.entries.__getitem__, sorted(left))
            if e.version_id not in named or e.role != "pack"
        ]
        asked = [e for e in standing if plan.chosen is None or e.version_id in plan.chosen]
        self.standing = list(map(health.known_damage, asked))
        self.lost = plan.lost - self.good.keys()
        names = sorted(e.name for e in map(self.entries.__getitem__, self.lost) if e.role != "pack")
        self._result.written_off = len(names)
        if names:
            self._result.notes.append(f"lost, and written off: {some_of(names)}")
        self.hurt_elsewhere = len(standing) - len(asked)
        if self.hurt_elsewhere:
            self._result.notes.append(
                f"{count(self.hurt_elsewhere, 'other object')} here found damaged or missing "
                "earlier, and not mended yet; see sirf repair"
            )

    def _tell_verdict(self) -> None:
        trouble = self.doubts + [finding for finding in self.problems if not finding.condition]
        if self._chain and not self._plan.own:
            health.tell_verdict(place_of(self._container), trouble)
        elif trouble:  # a check of some objects cannot take back what a whole one found
            health.tell_verdict(place_of(self._container), trouble, replace=False)

    def _take(self, checked: Checked) -> None:
        result, unsaved = self._result, self._unsaved
        if lost := self._plan.lost:
            checked.findings = [f for f in checked.findings if f.version_id not in lost]
            checked.bad = {key: how for key, how in checked.bad.items() if key not in lost}
        if self._plan.hurt and self._container.store.capabilities.replicas > 1:
            self._keep_doubting(checked)
        self.readable |= checked.readable
        self._offline |= checked.offline
        for key, how in checked.good.items():
            if (number := self.entries.ids.number(key)) is not None:
                self.good.mark(number, how)
                self._unsaved_good.mark(number, how)
        self._bad.update(checked.bad)
        self.problems += checked.findings
        result.bytes_transferred += checked.transferred
        unsaved.bad.update(checked.bad)
        unsaved.findings += checked.findings
        unsaved.agents |= checked.agents
        for entry in checked.entries:
            self._digests_added.put(entry)
        if checked.fell_back and not self._fell_back:
            self._fell_back = True
            result.notes.append(f"fell back to downloading: {checked.fell_back}")

    def _keep_doubting(self, checked: Checked) -> None:
        """A good read does not show that the replica which was found bad is good again."""
        for key in checked.good.keys() & self._plan.hurt:
            checked.bad[key] = checked.good.pop(key)
            checked.readable.add(key)
            detail = "it reads well, but a replica was found bad earlier; sirf repair mends that"
            checked.findings.append(Finding(self.entries[key].name, key, "damaged", detail))

    def _account_for_the_rest(self, units: Sequence[int], gave_up: SirfError | None) -> None:
        plan, key_at = self._plan, self.entries.ids.at
        named = {finding.version_id for finding in self.problems}
        detail = f"the store stopped answering: {gave_up}" if gave_up else "its batch broke off"
        for number in filterfalse(self.good.has, units):
            key, parts = key_at(number), plan.parts(number)
            if key in named or key in self._bad or key in plan.lost:
                continue
            if not named.isdisjoint(map(key_at, parts)):
                continue
            if gave_up or not self._method.deadline:
                for part in map(self.entries.at, parts):
                    self.problems.append(Finding(part.name, part.version_id, "unchecked", detail))
            elif self.entries.at(number).role in BULK:
                self._defer([number])

    def _forgive_concurrent_removals(self) -> None:
        with suppress(Unreachable):
            if self._container.catch_up():
                gone = self._gone = {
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
        container, plan = self._container, self._plan
        unsaved, self._unsaved = self._unsaved, Checked()
        good, self._unsaved_good = self._unsaved_good, Marks[str](self.entries.ids)
        audited = self._hold_back_records(good)
        failed: dict[str, Condition] = dict.fromkeys(unsaved.bad, "damaged")
        failed |= {f.version_id or "": f.condition for f in unsaved.findings if f.condition}
        for key, condition in list(failed.items()):
            if (entry := self.entries.get(key)) and entry.key in plan.members:
                failed[entry.key] = condition
        if self._recording:
            earlier = check_changes(plan, audited, {}, self._first_as_of)
            checks = check_changes(plan, good, failed, self._as_of, unsaved.agents)
            self._record([*earlier, *checks], last)
        good.update(audited)
        cleared = good.keys() & (plan.hurt | plan.lost | container.contents.sightings.keys())
        self.cleared |= cleared
        container.news |= dict.fromkeys(cleared) | failed
        if self._recording:
            health.tell_aid(container)
            return
        for key, how in container.news.items():
            container.contents.sightings[key] = Sighting(container.next_commit - 1, how)
        found = Marks[Condition | None](self.entries.ids)
        for number in good.numbers():
            found.mark(number, None)
        found.update(failed)
        kept = health.tell_aid(container, found, enter=self._has_budget)
        self._keep_first_digests()
        if last and not kept and self._result.deferred:
            detail = (
                "how far this check came could be kept neither in the container nor in the "
                "finding aid, so the next would take the same objects again"
            )
            self.doubts.append(Finding(container.name, None, "unchecked", detail))

    def _keep_first_digests(self) -> None:
        """A plain tape cannot be given them, so the finding aid is."""
        added, self._digests_added = self._digests_added, EntryMap()
        if added and self._container.is_plain and media.keep_digests(self._container, added):
            self._result.digests_added += len(added)

    def _hold_back_records(self, good: Marks[str]) -> Marks[str]:
        """Keep good records out of checkpoints, and return them once the catalog is audited.

        Otherwise an audit that fails, or is cut off, would lose its turn.
        """
        if self._audited:
            return self._unaudited
        for key in good.keys() & self._plan.records:
            self._unaudited[key] = good.pop(key)
        return Marks(self.entries.ids)

    def _record(self, checks: Iterable[Change], last: bool) -> None:
        changes, result = list(checks), self._result
        added, self._digests_added = self._digests_added, EntryMap()
        if added:
            detail = f"added {', '.join(self._method.add)} to {with_own_objects(added)}"
            changes.append(Change(new_event("message digest calculation", detail), added))
        try:
            commit_checks(self._container, changes, last=last)
        except SirfError as error:
            if self._method.add:
                raise
            self._recording = result.recorded = False
            result.notes.append(f"the result could not be recorded: {error}")
            if isinstance(error, CatalogError):  # which an index had kept out of sight
                key = self._container.magic.catalog_key
                self.doubts.append(Finding(key, None, "damaged", str(error)))
        else:
            result.recorded = True
            result.digests_added += len(added)
            self._as_of = self._container.next_commit

    def _tally(self) -> None:
        result = self._result
        result.findings += self.doubts
        result.findings += sorted(self.problems + self.standing, key=lambda finding: finding.name)
        for finding in result.findings:
            setattr(result, finding.status, getattr(result, finding.status) + 1)
        good = ((number, self.good.at(number)) for number in self.good.numbers())
        bad = ((self.entries.ids.number(key) or 0, how) for key, how in self._bad.items())
        for outcome, found in (("ok", good), ("damaged", bad)):
            for number, method in found:
                if number in self._plan.not_files:
                    result.own += outcome == "ok"
                    continue
                result.ok += outcome == "ok"
                result.methods[method] = result.methods.get(method, 0) + 1
                if result.objects is not None:
                    entry = self.entries.at(number)
                    result.objects.append(
                        ObjectCheck(entry.name, entry.version_id, outcome, method)
                    )
        if result.objects is not None:
            result.objects += [
                ObjectCheck(f.name, f.version_id or "", f.status, None)
                for f in self.problems
                if f.status != "damaged"
            ]
            result.objects.sort(key=lambda item: item.name)
