"""One pass of the workers over some files of a source."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.execution import batches
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Workers
from sirf_core.intake.ingest_batch import Ingested, Settings, entry_of, ingest_batch
from sirf_core.intake.source import Source
from sirf_core.model.entry import Entry
from sirf_core.results import Result

Commit = Callable[[bool], None]


class Passes(Struct):
    container: Container
    source: Source
    settings: Settings
    result: Result
    jobs: int | None
    progress: OnProgress | None

    def run(
        self,
        task: str,
        entries: EntryMap,
        take: Callable[[Ingested], None],
        *,
        against: Callable[[Entry], Entry] | None = None,
        pack: bool = False,
        commit: Commit | None = None,
    ) -> int:
        """Store these files, or only hash copies of their entries ``against`` stored ones.

        Return how many were not reached, because the medium is full.
        """
        store, settings = self.container.store, replace(self.settings, pack=pack)
        size, left = sum(entry.size or 0 for entry in entries), len(entries)
        ordered = self.source.in_order(entries)
        jobs = ((replace(e), against(e)) if against else (e, None) for e in ordered)

        def count_and_take(outcome: Ingested) -> None:
            nonlocal left
            left -= len(outcome.findings) + len(outcome.hashed)
            left -= sum(entry.role == "content" for entry in outcome.entries)
            self.result.findings += [replace(f, version_id=None) for f in outcome.findings]
            take(outcome)

        with Workers(
            [self.container],
            len(entries),
            size,
            jobs=self.jobs if self.source.parallel else 1,
            processes=not settings.identify,
        ) as workers:
            outcomes = workers.map(
                partial(ingest_batch, store, self.source, settings),
                batches.batched(workers, jobs, entry_of, pack=pack),
                Meter(self.progress, task, size, len(entries)),
                lambda job: job[0].size,
            )
            batches.run(store, workers, (o for _, o in outcomes), count_and_take, commit)
        return left
