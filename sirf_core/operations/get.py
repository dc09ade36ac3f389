"""``get`` and ``cat``."""

from __future__ import annotations

import logging
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from sirf_core import digests, durability
from sirf_core.container import objects
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.container.versions import Selection, pick
from sirf_core.errors import (
    Damaged,
    NotFound,
    Offline,
    Refused,
    Removed,
    SirfError,
    UnknownVersion,
    Unreachable,
    from_os_error,
)
from sirf_core.model import names as naming
from sirf_core.model.entry import Entry
from sirf_core.operations.access import reading
from sirf_core.operations.jobs import in_reading_order, size_of
from sirf_core.operations.progress import Meter, OnProgress
from sirf_core.operations.target_folder import TargetFolder
from sirf_core.operations.workers import Outcome, Workers
from sirf_core.results import Finding, Problem, Result
from sirf_core.store import Readable, Store, chunks
from sirf_core.units import count


class GetResult(Result, kw_only=True):
    files: int = 0
    folders: int = 0
    links: int = 0
    already_there: int = 0
    bytes_restored: int = 0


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


def get(
    location: Location,
    names: Sequence[str] | str = (),
    *,
    to: str | os.PathLike[str],
    version: int | None = None,
    composite: bool = False,
    overwrite: bool = False,
    keep_damaged: bool = False,
    jobs: int | None = None,
    progress: OnProgress | None = None,
) -> GetResult:
    """Restore everything, or ``names``, beneath the folder ``to``, checking digests.

    Nothing is replaced without ``overwrite``, and no damaged file is left under its real name.
    With ``composite`` each name is a bag or composite, restored as its manifest lists it.
    """
    result, wanted = GetResult(), [names] if isinstance(names, str) else names
    if (version is not None or composite) and not wanted:
        raise Refused("name what to restore when asking for a version or a composite")
    with reading(location, result.findings) as container:
        container.require_readable()
        if (number := container.description.span_number) and not wanted:
            result.notes.append(
                f"this is tape {number} of a set; get the others into the same folder"
            )
        choose = composite_parts if composite else chosen_versions
        entries = choose(container, wanted, version, result)
        restore(container, entries, to, result, overwrite, keep_damaged, jobs, progress)
    return result


def chosen_versions(
    container: Container, wanted: Sequence[str], version: int | None, result: Result
) -> EntryMap:
    """Return one version of each selected name. Raises if the selection comes to nothing."""
    selection, chosen = Selection(container, wanted), EntryMap()
    errors: list[tuple[str, NotFound]] = []
    not_folders: dict[str, Entry] = {}
    superseded = 0
    for versions in selection:
        try:
            entry = pick(versions, version)
        except (Removed, UnknownVersion) as error:
            errors.append((versions[0].name, error))
            continue
        # What was in a folder is not part of the latest state once the folder has become a file.
        if not_folders and any(name in not_folders for name in naming.ancestors(entry.name)):
            superseded += 1
            continue
        if entry.kind != "folder" and any(earlier.kind == "folder" for earlier in versions):
            not_folders[entry.name] = entry
        chosen.put(entry)
    if wanted and not chosen:
        if errors:
            raise errors[0][1]
        selection.require_all()
    for name, why in errors:
        if name in wanted or isinstance(why, UnknownVersion):
            result.findings.append(Finding(name, None, "failed", str(why)))
    for text in selection.unmatched:
        result.findings.append(Finding(text, None, "failed", "the container holds no such name"))
    if superseded:
        result.notes.append(
            f"{count(superseded, 'entry', 'entries')} lay in a folder that has since become a "
            "file or link, and can be restored by name"
        )
    return chosen


def composite_parts(
    container: Container, wanted: Sequence[str], version: int | None, result: Result
) -> EntryMap:
    from sirf_core.operations.composite import read_parts

    selection = Selection(container, wanted, roles=("manifest",))
    if selection.unmatched:
        raise NotFound(f"{container.name} holds no bag or composite named {selection.unmatched[0]}")
    parts = {
        part.version_id: part.name
        for versions in selection
        for part in read_parts(container, pick(versions, version))
    }
    found = container.contents.find(list(selection.versions.names))
    entries = EntryMap(e for e in found if e.version_id in parts and not e.removed)
    for key in sorted(parts.keys() - entries.ids.keys()):
        result.findings.append(Finding(parts[key], key, "missing", "this container lacks the part"))
    return EntryMap(entries[key] for key in sorted(entries.ids, key=parts.__getitem__))


def restore(
    container: Container,
    entries: Iterable[Entry],
    to: str | os.PathLike[str],
    result: GetResult,
    overwrite: bool = False,
    keep_damaged: bool = False,
    jobs: int | None = None,
    progress: OnProgress | None = None,
) -> None:
    """Write entries, given in name order, beneath a folder."""
    path, store = os.path.abspath(to), container.store
    if container.medium.path and durability.is_within(path, container.medium.path):
        raise Refused(f"{os.fspath(to)} is inside the container; restore to another folder")
    files, folders, links, twins = _sort_out(entries, result)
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
                ordered = map(files.__getitem__, in_reading_order(store, files))
                for _, done in workers.map(
                    partial(_restore_batch, store, settings),
                    workers.batches(ordered, size_of),
                    Meter(progress, "restoring", size, len(files)),
                    size_of,
                ):
                    result.findings += done.findings
                    result.files += done.files
                    result.already_there += done.already_there
                    result.bytes_restored += done.size
                    if done.error:
                        raise done.error
            for entry in links:
                made = _noting(result, entry, partial(target.write_link, twin=entry.name in twins))
                result.links += made is True
                result.already_there += made is False
            for key in reversed(ours):
                _noting(result, folders[key], target.finish_folder)
            target.sync()
    except OSError as error:
        raise from_os_error(error, os.fspath(to)) from error
    result.findings.sort(key=lambda finding: finding.name)


def _sort_out(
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


def _restore_batch(
    store: Store, settings: _Settings, batch: list[Entry], meter: Meter
) -> _Restored:
    done = _Restored()
    with settings.target() as target, closing(objects.Fetcher(store, batch)) as fetcher:

        def fetch(entry: Entry) -> bytes | Readable:
            algorithms, accept = digests.usable(entry.digests), objects.matching(entry)
            return objects.hashed(
                fetcher.open(entry), entry.size, algorithms, accept, meter.advance
            )

        for entry in batch:
            try:
                before = fetcher.transferred
                if target.write_file(
                    entry, partial(fetch, entry), twin=entry.name in settings.twins
                ):
                    done.files += 1
                    done.size += entry.size or fetcher.transferred - before
                else:
                    done.already_there += 1
                if not digests.usable(entry.digests):
                    raise Problem(
                        "unchecked", "it was restored, but has no digest to check against"
                    )
            except Problem as problem:
                if problem.status == "damaged" and settings.keep_damaged:
                    aside = replace(entry, name=entry.name + ".damaged")
                    with suppress(Problem):
                        target.write_file(aside, partial(fetcher.open, entry))
                        problem = Problem("damaged", f"{problem}; kept as {aside.name}")
                done.findings.append(problem.finding(entry))
            except SirfError as error:
                done.error = error
                break
    return done


def cat(location: Location, name: str, *, version: int | None = None) -> Iterator[bytes]:
    """Yield a file's bytes. If they are damaged this raises ``Damaged`` before the last piece."""
    with reading(location) as container, closing(objects.Fetcher(container.store)) as fetcher:
        container.require_readable()
        entry = _one_file(container, name, version)
        algorithms = digests.usable(entry.digests)
        if not algorithms:
            logging.getLogger("sirf").warning("%s has no digest, so it is not checked", entry.name)
        try:
            source = fetcher.open(entry)
            yield from chunks(digests.HashingReader(source, algorithms, objects.matching(entry)))
        except Problem as problem:
            if problem.status != "unchecked":
                advice = "sirf repair mends it from another copy"
                raise Damaged(f"{entry.name} is {problem.status}: {problem}; {advice}") from problem
            kind = Offline if isinstance(problem.__cause__, Offline) else Unreachable
            raise kind(f"{entry.name} cannot be read: {problem}") from problem
        container.require_sound()


def _one_file(container: Container, name: str, version: int | None) -> Entry:
    selection = Selection(container, [name], patterns=False)
    if selection.unmatched:
        roles = ("manifest", "provenance", "log", "pack", "readme", "salvage")
        selection = Selection(container, [name], roles=roles, patterns=False)
    if selection.unmatched:
        container.require_sound()
        selection.require_all()
    versions = next(iter(selection))
    if len(selection.versions.names) > 1 and versions[0].name != name:
        raise Refused(f"{name} is not one file; sirf get restores folders")
    entry = pick(versions, version)
    if entry.kind != "file":
        raise Refused(f"{entry.name} is a {entry.kind}, not a file; sirf get restores it")
    return entry
