"""Counting what a container holds."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable

from msgspec import field

from sirf_core.container.container import Container
from sirf_core.container.contents import Contents
from sirf_core.container.objects import with_size
from sirf_core.container.parity.groups import share_of
from sirf_core.model.counts import Counts
from sirf_core.model.entry import Entry
from sirf_core.results import Result
from sirf_core.store import Store

_Census = tuple[Counter[str], str | None]
"""Numbers that add up over names, and the time of the oldest check."""
_FORM = b"3"
"""It rises when more is counted, so that a count without it is not taken."""


class ContainerInfo(Result, kw_only=True):
    location: str
    id: str
    identifier: str
    """The standard's container identifier. On tape it holds the volume's serial and UUID."""
    collection: str
    collection_id: str
    state: str
    specification: str | None
    format: int | None
    """The sirf-storage format version; None for a container that other software wrote."""
    medium: str
    label: str | None
    free_bytes: int | None
    span_number: int | None
    files: int = 0
    """Names of files, however many versions each has."""
    folders: int = 0
    links: int = 0
    versions: int = 0
    bytes: int = 0
    """The size of all versions of all files."""
    removed: int = 0
    removed_by_kind: Counts = field(default_factory=Counts)
    composites: int = 0
    packs: int = 0
    parity: float | None = None
    """The share of parity that this copy keeps, in per cent."""
    parity_bytes: int = 0
    commits: int = 0
    oldest_check: str | None = None
    created: bool = False
    """``init`` has just made it."""
    damaged: int = 0
    """Objects that are known to be damaged or missing."""
    written_off: int = 0
    catalog_behind: int = 0
    """Commits that the stored catalog lacks."""
    recipients: list[str] = []
    """The public keys to which it is encrypted, if it is."""


def describe(container: Container) -> ContainerInfo:
    description, medium = container.description, container.medium
    specification = description.information.specification
    result = ContainerInfo(
        location=container.name,
        id=description.id,
        identifier=description.identifier,
        collection=description.collection_name,
        collection_id=description.collection_id,
        state=container.state.name,
        specification=specification.identifier if specification else None,
        format=description.format if description.last_commits else container.magic.format,
        medium=medium.kind,
        label=medium.label,
        free_bytes=medium.space.free if medium.space else None,
        span_number=description.span_number,
        recipients=list(container.magic.recipients),
    )
    counts, result.oldest_check = _census(container)
    result.files, result.folders, result.links = counts["file"], counts["folder"], counts["link"]
    result.versions, result.bytes = counts["versions"], counts["bytes"]
    result.removed, result.written_off = counts["removed"], counts["written off"]
    result.removed_by_kind = Counts(*(counts[f"removed {k}"] for k in ("file", "folder", "link")))
    result.composites, result.packs = counts["composites"], counts["packs"]
    result.parity, result.parity_bytes = share_of(container) or None, counts["parity bytes"]
    result.commits = counts["commits"]
    result.damaged = counts["hurt"] or counts["hurt packs"]  # a pack only where no member counts
    result.catalog_behind = 0 if container.faults else len(container.unwritten)
    return result


def _census(container: Container) -> _Census:
    """With an index, count that once and then only the names that have changed since."""
    store, contents, index = container.store, container.contents, container.index
    if index is None or contents.sightings:
        return _count(store, contents)
    older = Contents(index=index)
    older.checks, label = contents.checks, index.first_line + contents.checks.fingerprint()
    if kept := index.folder.read("census", _FORM + label):
        counts, oldest = json.loads(kept)
    else:
        counts, oldest = _count(store, older)
        if not index.stand_in:
            index.folder.write("census", json.dumps([counts, oldest]).encode(), _FORM + label)
    ids = {entry.version_id for entry in contents.changes()}
    names = {entry.name for entry in contents.changes() if entry.role in ("content", "manifest")}

    def of_changed(state: Contents) -> _Census:
        found = state.find((), [*ids, *names])
        return _count(store, (e for e in found if e.version_id in ids or e.name in names))

    (before, oldest_before), (after, oldest_after) = of_changed(older), of_changed(contents)
    if index.stand_in or (oldest_before == oldest != oldest_after and oldest):
        return _count(store, contents)
    return Counter(counts) + after - before, min(filter(None, (oldest, oldest_after)), default=None)


def _count(store: Store, entries: Iterable[Entry]) -> _Census:
    counts, composites, oldest = Counter[str](), set(), None
    kinds: dict[str, tuple[int, str]] = {}
    for entry in entries:
        if entry.is_lost and entry.role != "pack":
            counts["written off"] += 1
        if entry.damage:
            counts["hurt packs" if entry.role == "pack" else "hurt"] += 1
        if entry.removed:
            counts["removed"] += entry.role == "content"
            counts[f"removed {entry.kind}"] += entry.role == "content"
        elif entry.role == "content":
            kinds[entry.name] = max(kinds.get(entry.name, (0, "")), (entry.version, entry.kind))
            if entry.kind == "file":
                counts["versions"] += 1
                counts["bytes"] += with_size(store, entry).size or 0
                if entry.checked and entry.checked < (oldest or "~"):
                    oldest = entry.checked
        elif entry.role == "manifest":
            composites.add(entry.name)
        else:
            counts["parity bytes"] += (entry.size or 0) * (entry.role == "parity")
            counts["packs"] += entry.role == "pack"
            counts["commits"] += entry.role == "log" and entry.key.startswith("log/")
    counts.update(kind for _, kind in kinds.values())
    counts["composites"] = len(composites)
    return counts, oldest
