"""Streaming a bag's payload from a container into an archive, with digests checked on the way."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain

from msgspec.structs import replace

from sirf_core import digests
from sirf_core.container import objects
from sirf_core.container.cold import Restorer
from sirf_core.container.container import Container
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.rereading import Rereader, note_bad_replicas
from sirf_core.execution.batches import size_of
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Outcome, grouped
from sirf_core.model.entry import Entry
from sirf_core.results import Problem
from sirf_core.streams import chunks
from sirf_core.transfer import restoring
from sirf_core.transfer.bag_archives import BagArchive
from sirf_core.transfer.restoring import GetResult
from sirf_core.units import some_of

_BATCH_OBJECTS, _BATCH_BYTES = 500, 32 << 20


class Payload:
    def __init__(
        self,
        container: Container,
        entries: Iterable[Entry],
        archive: BagArchive,
        folder: str,
        result: GetResult,
    ) -> None:
        """Names that the archive cannot hold beneath ``folder`` become findings at once."""
        self._container, self._archive = container, archive
        self._folder, self._result = folder, result
        self.files, self._folders, _, twins = restoring.sort_out(entries, result)
        self._caveats: dict[str, list[str]] = defaultdict(list)
        self._is_whole = True
        for entry in chain(self._folders, self.files):
            member = self._member(entry)
            if obstacle := archive.obstacle(member.name):
                problem = Problem("failed", f"{obstacle}; export a tar or a folder")
                result.findings.append(problem.finding(entry))
            for caveat in archive.caveats(member):
                self._caveats[caveat].append(entry.name)
        if twins:
            caveat = "these names differ only in case or Unicode form, which some disks ignore"
            self._caveats[caveat] = sorted(twins)

    def _member(self, entry: Entry) -> Entry:
        return replace(entry, name=f"{self._folder}/{entry.name}")

    def write(self, algorithm: str, progress: OnProgress | None) -> bool:
        """Say whether all of it is in the archive. ``files`` then have sizes, and that digest.

        Once a file has failed the rest are only checked, so that one run names all that is wrong.
        """
        if not self._archive.folders_come_last:
            self._write_folders(self._folders.ids)
        container, result, outcome = self._container, self._result, Outcome()
        store, files = container.store, self.files
        meter = Meter(progress, "restoring", sum(e.size or 0 for e in files), len(files))
        rereader, restorer = Rereader(store), Restorer()
        in_order = map(files.at, in_reading_order(store, files))
        try:
            for batch in grouped(in_order, size_of, _BATCH_OBJECTS, _BATCH_BYTES):
                with closing(objects.Fetcher(store, batch)) as fetcher:
                    for entry in batch:
                        self._take(entry, algorithm, fetcher, rereader, meter, outcome)
                        meter.advance(0, 1)
        finally:
            container.notice([*outcome.findings, *rereader.bad_replicas])
        result.findings += outcome.findings
        note_bad_replicas(result, container.name, rereader.bad_replicas)
        restorer.settle(store, outcome.offline, result.findings)
        restoring.conclude(container, files, restorer, result)
        if self._is_whole:
            if self._archive.folders_come_last:
                self._write_folders(reversed(list(self._folders.ids)))
            result.files, result.folders = len(files), len(self._folders)
            result.bytes_restored = sum(entry.size or 0 for entry in files)
            result.notes += (f"{what}: {some_of(names)}" for what, names in self._caveats.items())
        return self._is_whole

    def _write_folders(self, version_ids: Iterable[str]) -> None:
        for key in version_ids:
            self._archive.add(self._member(self._folders[key]))

    def _take(
        self,
        entry: Entry,
        algorithm: str,
        fetcher: objects.Fetcher,
        rereader: Rereader,
        meter: Meter,
        outcome: Outcome,
    ) -> None:
        sized, known = (
            objects.with_size(self._container.store, entry),
            digests.usable(entry.digests),
        )

        def accept(size: int, found: dict[str, str]) -> None:
            objects.matching(sized)(size, found)
            if algorithm not in entry.digests or entry.size is None:
                self.files.put(replace(sized, digests=found | entry.digests))

        def send(again: bool) -> None:
            source = fetcher.open(entry, again)
            if sized.size is None:
                raise Problem("unchecked", "the store does not give its size")
            algorithms = list(dict.fromkeys([*known, algorithm]))
            data = objects.hashed(source, sized.size, algorithms, accept, meter.advance)
            pieces = _at_most(sized.size, chunks(data))
            if self._is_whole:
                self._archive.add(self._member(sized), pieces)
            for _ in pieces:
                pass

        try:
            rereader.insist(entry, send)
        except Problem as problem:
            self._is_whole = False
            outcome.fail(entry, problem)
        else:
            if not known:
                outcome.fail(entry, Problem("unchecked", "it has no digest to check against"))


def _at_most(size: int, pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Read an object that has grown to its end, where it fails its check, but pass on no more."""
    for piece in pieces:
        if (size := size - len(piece)) >= 0:
            yield piece
