"""Counting what a container holds."""

from __future__ import annotations

from collections import Counter

from sirf_core.container.container import Container
from sirf_core.container.objects import with_size
from sirf_core.container.versions import Versions
from sirf_core.results import Result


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
    composites: int = 0
    packs: int = 0
    commits: int = 0
    oldest_check: str | None = None
    created: bool = False
    """``init`` has just made it."""
    damaged: int = 0
    """Objects that are known to be damaged or missing."""
    written_off: int = 0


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
    )
    kinds: dict[str, tuple[int, str]] = {}
    composites = Versions()
    hurt = Counter[bool]()
    for entry in container.contents:
        result.written_off += entry.is_lost and entry.role != "pack"
        if entry.damage:
            hurt[entry.role == "pack"] += 1
        if entry.removed:
            result.removed += entry.role == "content"
        elif entry.role == "content":
            kinds[entry.name] = max(kinds.get(entry.name, (0, "")), (entry.version, entry.kind))
            if entry.kind == "file":
                result.versions += 1
                result.bytes += with_size(container.store, entry).size or 0
                if entry.checked and entry.checked < (result.oldest_check or "~"):
                    result.oldest_check = entry.checked
        elif entry.role == "manifest":
            composites.add(entry)
        else:
            result.packs += entry.role == "pack"
            result.commits += entry.role == "log" and entry.key.startswith("log/")
    newest = [kind for _, kind in kinds.values()]
    result.files, result.folders, result.links = map(newest.count, ("file", "folder", "link"))
    result.damaged = hurt[False] or hurt[True]  # a pack counts only where no member does
    result.composites = len(composites.names)
    return result
