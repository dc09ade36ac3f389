"""Holding a source against a container, to say whether the source could be wiped."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property, partial

from sirf_core import digests
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.versions import Versions, latest, same_content
from sirf_core.errors import NotFound
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Workers
from sirf_core.fixity.hashing import Method, Unit, check_batch, unit_size
from sirf_core.fixity.health import known_damage
from sirf_core.intake.ingest_batch import Ingested, Settings
from sirf_core.intake.passes import Passes
from sirf_core.intake.source import Source
from sirf_core.model import names
from sirf_core.model.entry import Entry
from sirf_core.results import DiffResult, Finding
from sirf_core.units import count, some_of


class SourceCheck:
    def __init__(
        self,
        container: Container,
        source: Source,
        result: DiffResult,
        jobs: int | None,
        progress: OnProgress | None,
    ) -> None:
        self._container, self._source, self._result = container, source, result
        self._passes = Passes(container, source, Settings(algorithms=()), result, jobs, progress)
        found = container.contents.find(source.tops)
        self._known = Versions(entry for entry in found if entry.role == "content")
        self._stored, self._unmatched = EntryMap(), EntryMap()
        self._older = self._restamped = 0
        self._links: list[str] = []

    def run(self) -> None:
        files = EntryMap()
        for number, entry in enumerate(
            self._source.walk(self._result, self._container.medium.path)
        ):
            entry.version_id = str(number)
            if entry.kind == "file":
                files.put(entry)
            else:
                self._match(entry)
        if not (files or self._links or self._result.findings):
            raise NotFound(f"{self._source.tops[0]} holds no container and no file; is it mounted?")
        self._passes.run("hashing", files, self._take, against=self._with_all_algorithms)
        self._explain_unmatched()
        self._check_stored()
        for number, what in (
            (self._older, "stored as an older version than the latest"),
            (self._restamped, "stored with another time or mode"),
        ):
            if number:
                self._result.notes.append(f"{count(number, 'file')} {what}")
        if self._links:
            self._result.notes.append(
                f"what these links lead to was not looked at: {some_of(self._links)}"
            )

    def _with_all_algorithms(self, entry: Entry) -> Entry:
        wanted = {name for stored in self._known.of(entry.name) for name in stored.digests}
        return Entry("", "", "", digests=dict.fromkeys((digests.DEFAULT, *sorted(wanted)), ""))

    def _take(self, outcome: Ingested) -> None:
        for seen in outcome.hashed:
            self._match(seen)

    def _match(self, seen: Entry) -> None:
        live = [entry for entry in self._known.of(seen.name) if not entry.removed]
        same = [e for e in live if same_content(e, seen) and e.size in (None, seen.size)]
        if not same:
            # A folder needs no entry of its own if something is stored in it.
            if seen.kind != "folder" or live or seen.name not in self._implied:
                self._unmatched.put(seen)
            return
        stored = max(reversed(same), key=lambda entry: not entry.condition)
        if seen.kind == "file":
            self._stored.put(stored)
            self._older += stored is not live[-1]
            self._restamped += (seen.mtime_ns, seen.mode) != (stored.mtime_ns, stored.mode)
        elif seen.kind == "link":
            self._links.append(seen.name)

    @cached_property
    def _implied(self) -> set[str]:
        live = (name for name in self._known.names if latest(self._known.of(name)))
        return {folder for name in live for folder in names.ancestors(name)}

    def _explain_unmatched(self) -> None:
        elsewhere: dict[str, list[str]] = defaultdict(list)
        sought = {e.digests[digests.DEFAULT] for e in self._unmatched if e.size}
        for entry in self._container.contents.find((), sorted(sought)) if sought else ():
            if entry.has_bytes and (digest := entry.digests.get(digests.DEFAULT)) in sought:
                elsewhere[digest].append(entry.name)
        for seen in self._unmatched:
            versions = self._known.of(seen.name)
            status, detail = "not stored", f"no such {seen.kind} is in the container"
            if any(e.removed and same_content(e, seen) for e in versions):
                detail = "it was removed from the container"
            elif any(not e.removed for e in versions):
                status, detail = "differs", "it is not any of the stored versions of that name"
            if others := elsewhere.get(seen.digests.get(digests.DEFAULT, "")):
                detail += f"; the same bytes are listed as {others[0]}"
            self._result.findings.append(Finding(seen.name, None, status, detail))
        if not any(top in self._known.names for top in self._source.tops) and elsewhere:
            self._result.notes.append("if it was added under another name, give that with --name")
        if self._unmatched and self._container.description.span_number:
            self._result.notes.append("this is one tape of a set, and others may have the rest")

    def _check_stored(self) -> None:
        container, stored, result = self._container, self._stored, self._result
        units: Iterable[Unit] = (
            (stored.at(n), []) for n in in_reading_order(container.store, stored)
        )
        size, passes = sum(entry.size or 0 for entry in stored), self._passes
        meter = Meter(passes.progress, "verifying", size, len(stored))
        work = partial(check_batch, container.store, Method())
        with Workers([container], len(stored), size, jobs=passes.jobs) as workers:
            batches = workers.batches(units, unit_size)
            for _, checked in workers.map(work, batches, meter, unit_size):
                if checked.error:
                    raise checked.error
                container.notice(checked.findings)
                result.findings += checked.findings
                for entry in map(stored.__getitem__, checked.good):
                    # One good read does not take back what a check has found.
                    result.findings += [known_damage(entry)] if entry.condition else []
                    result.same += not entry.condition
                    result.same_by_kind.files += not entry.condition
