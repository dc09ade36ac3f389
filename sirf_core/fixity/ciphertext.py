"""Checking an encrypted container's objects as they are stored, against its sums, with no key."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING

from msgspec.structs import replace

from sirf_core.aid.rows import place_of
from sirf_core.budget import Budget
from sirf_core.container import layout
from sirf_core.container.checks import Sighting
from sirf_core.container.cold import Cold, Restorer
from sirf_core.container.container import Container
from sirf_core.container.encryption.sums import Mark, Sum, Sums, objects_of_ours
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.magic import Magic, fault_in_either_form, read_magic
from sirf_core.container.opening import guess_catalog_key
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.settling import ADVICE
from sirf_core.errors import CatalogError
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Workers
from sirf_core.fixity import health
from sirf_core.fixity.hashing import Checked, Method, Unit, check_batch, unit_size
from sirf_core.fixity.ring import Ring
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, ObjectCheck, VerifyResult
from sirf_core.spill import Marks, numbers
from sirf_core.store import Store

if TYPE_CHECKING:
    from concurrent.futures import Executor

_UNRECORDED = f"it has no sum; unless a writer is at work, {ADVICE}"
_CHANGING = f"it was being replaced; unless a writer is at work, {ADVICE}"
_GAP = f"a file of sums is lost, and objects may have been lost with it; {ADVICE}"
_BAD = "its sum was lost, and it was then found damaged or missing; run sirf repair with the key"
_EARLIER = "it was found {} earlier, and is not mended yet; see sirf repair"


def as_entry(key: str, found: Sum) -> Entry:
    """Describe a stored object as if it were a file, so that it is checked as any other."""
    return Entry(key, key, key, size=found.size, digests={"sha256": found.sha256})


class Audit:
    """One check of the store beneath an encrypted container. It writes only to the finding aid.

    A finding's name and version identifier are both the key of a stored object.
    """

    def __init__(self, raw: Store, result: VerifyResult, method: Method, restorer: Restorer):
        self._store, self._result, self._method, self._restorer = raw, result, method, restorer
        self._container = Container(raw, raw.describe(), Magic.new(guess_catalog_key(raw)))
        self._place = place_of(self._container)
        self._after = max(map(layout.sequence_of, layout.list_records(raw)), default=0)
        self.entries = EntryMap()
        """What should be stored, by key."""
        self._since = numbers()
        self._read_sums()
        raw.has_parity = any(map(layout.is_parity, self.entries.ids))
        self._good = Marks[str](self.entries.ids)
        self._bad: dict[str, str] = {}
        self._offline: dict[str, Cold] = {}

    def run(
        self,
        budget: Budget | None = None,
        jobs: int | None = None,
        executor: Executor | None = None,
        progress: OnProgress | None = None,
    ) -> None:
        result = self._result
        known = health.ciphertext_sightings(self._place)
        ring = Ring(self.entries, self._since, known)
        chosen = in_reading_order(self._store, self.entries) if not budget else ring.take(budget)
        if budget and budget.seconds is not None and chosen:
            deadline, first = time.time() + budget.seconds, self.entries.ids.at(chosen[0])
            self._method = replace(self._method, deadline=deadline, first=first)
        elif budget:
            chosen = in_reading_order(self._store, self.entries, chosen)
        size = sum(self.entries.at(number).size or 0 for number in chosen)
        meter = Meter(progress, "verifying", size, len(chosen))
        with Workers([self._container], len(chosen), size, jobs=jobs, executor=executor) as workers:
            self._check(workers, map(self.entries.at, chosen), meter)
            self._method = replace(self._method, deadline=None)
            back = self._restorer.settle(self._store, self._offline, result.findings)
            self._check(workers, map(self.entries.__getitem__, back), meter)
            self._look_again(workers, meter)
        named = {finding.version_id for finding in result.findings}
        place = ring.place_after(
            lambda key: key in self._good or key in named or key not in self.entries.ids
        )
        reached = len(self._good) + sum(key in self.entries.ids for key in named if key)
        result.deferred = len(self.entries) - reached
        result.findings += self._doubts()
        self._keep(known, place)
        self._tally()

    def _read_sums(self) -> None:
        store, findings = self._store, self._result.findings
        # Listed first, so that what is stored from now on is no concern of this check.
        listed = EntryMap(Entry(key, "", "") for key in objects_of_ours(store))
        with closing(Sums(store)) as sums:
            for key, why in sums.unreadable.items():
                findings.append(Finding(key, None, "damaged", f"{why}; {ADVICE}"))
            if sums.has_gap and not sums.unreadable:
                findings.append(Finding(layout.SUMS, None, "missing", _GAP))
            for key, mark, known, since in sums:
                if mark is Mark.BAD:
                    findings.append(Finding(key, None, "damaged", _BAD))
                elif known and mark is not Mark.GONE:
                    self.entries.put(as_entry(key, known[0]))
                    self._since.append(since)
                if known or mark is not Mark.CHANGING:
                    listed.ids.discard(key)
        findings += (Finding(key, key, "unchecked", _UNRECORDED) for key in listed.ids)

    def _doubts(self) -> Iterator[Finding]:
        """Yield what is wrong with the container as a whole, which every run looks at."""
        store, name = self._store, self._container.name
        try:
            magic = read_magic(store)
            absent = Finding(layout.MAGIC, None, "missing", "the magic object is missing")
            fault = fault_in_either_form(store, magic) if magic else absent
        except CatalogError as error:
            fault = Finding(layout.MAGIC, None, "damaged", str(error))
        if fault and all(finding.name != layout.MAGIC for finding in self._result.findings):
            yield fault
        for trouble in self._container.medium.faults:
            yield Finding("the medium", None, "damaged", trouble)
        copy = health.last_seen(self._place)
        for key in filter(layout.RECORD.fullmatch, copy.mark.split() if copy else ()):
            if key not in self.entries.ids and not layout.exists(store, key):
                seen = f"commit {layout.sequence_of(key)} was seen here, and is gone"
                yield Finding(name, None, "damaged", f"it was rolled back or swapped: {seen}")

    def _check(self, workers: Workers, entries: Iterable[Entry], meter: Meter) -> None:
        method, work = self._method, partial(check_batch, self._store, self._method)
        units: Iterator[Unit] = ((e, []) for e in entries if method.has_time_for(e))
        for _, checked in workers.map(work, workers.batches(units, unit_size), meter, unit_size):
            self._take(checked)
            if checked.error:
                self._keep({}, {})
                raise checked.error

    def _take(self, checked: Checked) -> None:
        result = self._result
        self._good.update(checked.good)
        self._bad |= checked.bad
        self._offline |= checked.offline
        result.findings += checked.findings
        result.bytes_transferred += checked.transferred
        note = f"fell back to downloading: {checked.fell_back}"
        if checked.fell_back and note not in result.notes:
            result.notes.append(note)

    def _look_again(self, workers: Workers, meter: Meter) -> None:
        """Hold what failed against all its sums as they are now, since writers may be at work."""
        result = self._result
        failed = {f.version_id: f for f in result.findings if f.version_id and f.condition}
        if not failed:
            return
        with closing(Sums(self._store)) as sums:
            now = [recorded for recorded in sums if recorded.key in failed]
        rest = [f for f in result.findings if f.version_id not in failed]
        for key, mark, known, _ in now:
            tried = self.entries[key]
            for other in (as_entry(key, found) for found in known):
                if other != tried and mark is not Mark.GONE and key not in self._good:
                    self._check(workers, [other], meter)
            if mark is Mark.GONE:
                self.entries.ids.discard(key)
            if mark is Mark.GONE or key in self._good:
                del failed[key]
            elif mark is Mark.CHANGING:
                failed[key] = Finding(key, key, "unchecked", _CHANGING)
        result.findings[:] = [*rest, *failed.values()]
        self._bad = {k: how for k, how in self._bad.items() if k in failed and failed[k].condition}

    def _keep(self, known: dict[str, Sighting], place: dict[str, Sighting]) -> None:
        """Keep damage known, and the ``place`` to which a budget has come."""
        result, after = self._result, self._after
        seen = {f.version_id: f.condition for f in result.findings if f.version_id and f.condition}
        news, settled = {key: Sighting(after, how) for key, how in seen.items()}, []
        for key, (_, condition) in known.items():
            if condition is None:
                settled += [key] if place else []
            elif key in self._good or key not in self.entries.ids:
                settled.append(key)
            elif key not in seen:
                result.findings[:] = [f for f in result.findings if f.version_id != key]
                result.findings.append(Finding(key, key, condition, _EARLIER.format(condition)))
        if not health.tell_of_ciphertext(self._place, news | place, settled) and result.deferred:
            detail = (
                "how far this check came could not be kept in the finding aid, so the next would "
                "take the same objects again"
            )
            result.findings.append(Finding(self._container.name, None, "unchecked", detail))
        health.tell_verdict(self._place, result.findings, replace=False)

    def _tally(self) -> None:
        result = self._result
        result.findings.sort(key=lambda finding: finding.name)
        for finding in result.findings:
            setattr(result, finding.status, getattr(result, finding.status) + 1)
        result.ok, result.ciphertext = len(self._good), True
        for outcome, found in (("ok", self._good), ("damaged", self._bad)):
            for key, method in found.items():
                result.methods[method] = result.methods.get(method, 0) + 1
                if result.objects is not None:
                    result.objects.append(ObjectCheck(key, key, outcome, method))
        if result.objects is not None:
            others = (f for f in result.findings if f.version_id and f.name not in self._bad)
            result.objects += (ObjectCheck(f.name, f.name, f.status, None) for f in others)
            result.objects.sort(key=lambda item: item.name)
        result.notes.append(
            "the container is encrypted, and this checked its ciphertext against the digests that "
            "were recorded when it was written; nothing was decrypted"
        )
