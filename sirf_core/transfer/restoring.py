"""Restoring entries beneath a folder, with their digests checked on the way."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from functools import partial

from msgspec import Struct, field
from msgspec.structs import replace

from sirf_core import digests, durability
from sirf_core.container import objects
from sirf_core.container.cold import Cold, Restorer
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.reading_order import in_reading_order
from sirf_core.container.remains import remains
from sirf_core.container.rereading import Rereader, note_bad_replicas
from sirf_core.errors import (
    Refused,
    SirfError,
    Unreachable,
    from_os_error,
)
from sirf_core.execution.batches import size_of
from sirf_core.execution.progress import Meter, OnProgress
from sirf_core.execution.workers import Outcome, Workers
from sirf_core.model import names as naming
from sirf_core.model.counts import Counts
from sirf_core.model.entry import Entry
from sirf_core.results import Problem, Pull, Result
from sirf_core.store import Readable, Store
from sirf_core.streams import Gaps, PieceReader
from sirf_core.transfer.attributes import Attributes
from sirf_core.transfer.target_folder import TargetFolder
from sirf_core.units import some_of


class GetResult(Result, kw_only=True):
    files: int = 0
    folders: int = 0
    links: int = 0
    already_there: int = 0
    already_there_by_kind: Counts = field(default_factory=Counts)
    bytes_restored: int = 0
    left: int = 0
    """Restored files that had left the source."""
    restoring: int = 0
    """Stored objects that are offline, and being restored."""
    remaining: int = 0
    """What was asked for, is on other tapes, and is not in the folder yet."""
    cartridges: list[Pull] = []
    """The tapes to go on with."""

    @property
    def exit_code(self) -> int:
        return super().exit_code or (4 if self.remaining else 0)


class _Settings(Struct, frozen=True):
    path: str
    overwrite: bool
    keep_damaged: bool
    sync_each: bool
    twins: frozenset[str]

    def target(self) -> closing[TargetFolder]:
        return closing(TargetFolder(self.path, overwrite=self.overwrite, sync_each=self.sync_each))


class _Restored(Outcome, kw_only=True):
    files: int = 0
    already_there: int = 0
    size: int = 0
    attributes: Attributes


def write_out(
    container: Container,
    entries: Iterable[Entry],
    to: str | os.PathLike[str],
    result: GetResult,
    overwrite: bool = False,
    keep_damaged: bool = False,
    jobs: int | None = None,
    progress: OnProgress | None = None,
    restorer: Restorer | None = None,
) -> None:
    """Write entries, given in name order, beneath a folder."""
    path, store, restorer = os.path.abspath(to), container.store, restorer or Restorer()
    require_outside(container, to)
    files, folders, links, twins = sort_out(entries, result)
    size = sum(entry.size or 0 for entry in files)
    try:
        durability.make_folders(path)
        settings = _Settings(
            path, overwrite, keep_damaged, not durability.can_sync_at_once(path), twins
        )
        with settings.target() as target:
            ours = [
                entry.version_id
                for entry in folders
                if _noting(result, entry, partial(target.start_folder, twin=entry.name in twins))
            ]
            result.folders = len(ours)
            with Workers([container], len(files), size, jobs=jobs) as workers:
                meter, wanted = Meter(progress, "restoring", size, len(files)), files
                while wanted:
                    offline = _write_files(
                        container, wanted, settings, workers, meter, target.attributes, result
                    )
                    back = restorer.settle(store, offline, result.findings)
                    wanted = EntryMap(map(files.__getitem__, back))
            for entry in links:
                made = _noting(result, entry, partial(target.write_link, twin=entry.name in twins))
                result.links += made is True
                result.already_there += made is False
                result.already_there_by_kind.links += made is False
            for key in reversed(ours):
                _noting(result, folders[key], target.finish_folder)
            target.sync()
            result.notes += target.attributes.notes(os.fspath(to))
    except OSError as error:
        raise from_os_error(error, os.fspath(to)) from error
    conclude(container, files, restorer, result)


def require_outside(container: Container, to: str | os.PathLike[str]) -> None:
    if container.medium.path and durability.is_within(os.path.abspath(to), container.medium.path):
        raise Refused(f"{os.fspath(to)} is inside the container; restore to another folder")


def conclude(container: Container, files: EntryMap, restorer: Restorer, result: GetResult) -> None:
    """Say what is still known against files that have been read, and what is offline."""
    failed = {finding.version_id for finding in result.findings}
    if hurt := [e.name for e in files if e.damage and e.version_id not in failed]:
        result.notes.append(
            f"an earlier check found damage in {container.name} that is not mended yet, though "
            f"the restored files are good: {some_of(hurt)}"
        )
    result.restoring = restorer.conclude(result)
    result.findings.sort(key=lambda finding: finding.name)


def _write_files(
    container: Container,
    files: EntryMap,
    settings: _Settings,
    workers: Workers,
    meter: Meter,
    attributes: Attributes,
    result: GetResult,
) -> dict[str, Cold]:
    """Return those that are offline."""
    store, offline, bad_replicas = container.store, dict[str, Cold](), []

    def take(done: _Restored) -> None:
        attributes.take(done.attributes)
        result.findings += done.findings
        result.files += done.files
        result.already_there += done.already_there
        result.already_there_by_kind.files += done.already_there
        result.bytes_restored += done.size
        if done.error:
            raise done.error

    hurt: list[Entry] = []
    batches = workers.batches(map(files.at, in_reading_order(store, files)), size_of)
    for _, done in workers.map(partial(_restore_batch, store, settings), batches, meter, size_of):
        container.notice([*done.findings, *done.bad_replicas])
        bad_replicas += done.bad_replicas
        offline |= done.offline
        hurt += (files[f.version_id] for f in done.findings if f.condition and f.version_id)
        take(done)
    note_bad_replicas(result, container.name, bad_replicas)
    if hurt:
        from sirf_core.transfer.parity.rescue import note_rescue, rebuilt_from_parity

        rescued: dict[str, str] = {}
        for good, entries in rebuilt_from_parity(container, hurt):
            rescued |= (some := {entry.version_id: entry.name for entry in entries})
            result.findings = [f for f in result.findings if f.version_id not in some]
            take(_restore_batch(good, settings, entries, Meter()))
        note_rescue(result, container, rescued.values())
        for key in rescued:  # so that it is not told of twice
            files.put(replace(files[key], condition=None))
    return offline


def sort_out(
    entries: Iterable[Entry], result: Result
) -> tuple[EntryMap, EntryMap, EntryMap, frozenset[str]]:
    """Return the files, folders and links that can be written, and the names that some disks
    cannot tell apart."""
    kinds = {"file": EntryMap(), "folder": EntryMap(), "link": EntryMap()}
    leaves: set[str] = set()
    looks: Counter[int] = Counter()
    for entry in entries:
        problem = None
        if not naming.is_relative_path(entry.name):
            problem = "its name would lead outside the target folder; sirf cat can read it"
        elif blocker := next((n for n in naming.ancestors(entry.name) if n in leaves), None):
            problem = f"it lies beneath {blocker}, which is not a folder"
        if problem:
            result.findings.append(Problem("failed", problem).finding(entry))
            continue
        if entry.kind != "folder":
            leaves.add(entry.name)
        looks[_look(entry.name)] += 1
        kinds[entry.kind].put(entry)
    twins: frozenset[str] = frozenset()
    if len(looks) < looks.total():
        twins = frozenset(
            e.name for kind in kinds.values() for e in kind if looks[_look(e.name)] > 1
        )
    return kinds["file"], kinds["folder"], kinds["link"], twins


def _look(name: str) -> int:
    return hash(name.lower() if name.isascii() else naming.normal(name.casefold()))


def _noting(result: Result, entry: Entry, action: Callable[[Entry], bool | None]) -> bool | None:
    try:
        return action(entry)
    except Problem as problem:
        result.findings.append(problem.finding(entry))
        return None


def _keep(store: Store, target: TargetFolder, entry: Entry, problem: Problem) -> Problem:
    """Keep what there is of a damaged file under another name. Return what to say of it."""
    aside, gaps = replace(entry, name=entry.name + ".damaged"), Gaps()
    with suppress(Problem, Unreachable):
        target.write_file(aside, lambda: PieceReader(remains(store, entry, gaps)))
        kept = f"kept as {aside.name}" + (f", in which {gaps}" if gaps else "")
        return Problem("damaged", f"{problem}; {kept}")
    return problem


def _restore_batch(
    store: Store, settings: _Settings, batch: list[Entry], meter: Meter
) -> _Restored:
    rereader = Rereader(store)
    with settings.target() as target, closing(objects.Fetcher(store, batch)) as fetcher:
        done = _Restored(bad_replicas=rereader.bad_replicas, attributes=target.attributes)

        def fetch(entry: Entry, again: bool) -> bytes | Readable:
            algorithms, accept = digests.usable(entry.digests), objects.matching(entry)
            source = fetcher.open(entry, again)
            return objects.hashed(source, entry.size, algorithms, accept, meter.advance)

        def write(entry: Entry, again: bool) -> bool:
            is_twin = entry.name in settings.twins
            return target.write_file(entry, partial(fetch, entry, again), twin=is_twin)

        for entry in batch:
            try:
                before = fetcher.transferred
                if rereader.insist(entry, partial(write, entry)):
                    done.files += 1
                    read = fetcher.transferred - before
                    done.size += read if entry.size is None else entry.size
                else:
                    done.already_there += 1
                if not digests.usable(entry.digests):
                    raise Problem(
                        "unchecked", "it was restored, but has no digest to check against"
                    )
            except Problem as problem:
                if problem.status == "damaged" and settings.keep_damaged:
                    problem = _keep(store, target, entry, problem)
                done.fail(entry, problem)
            except SirfError as error:
                done.error = error
                break
    return done
