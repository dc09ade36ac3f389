"""Which version of each name a restore takes."""

from __future__ import annotations

from collections.abc import Sequence

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.manifests import composites_named, read_parts
from sirf_core.container.versions import Selection, pick
from sirf_core.errors import (
    NotFound,
    Removed,
    UnknownVersion,
)
from sirf_core.model import names as naming
from sirf_core.model.counts import Counts
from sirf_core.model.entry import Entry
from sirf_core.results import Finding, Result
from sirf_core.units import some_of


def chosen_versions(
    container: Container, wanted: Sequence[str], version: int | None, result: Result
) -> EntryMap:
    """Return one version of each selected name. Raises if the selection comes to nothing."""
    if version is not None and (composites := composites_named(container, wanted)):
        # A composite's versions are those of its manifest, whichever its parts have.
        chosen = composite_parts(container, list(composites), version, result)
        if rest := [text for text in wanted if text not in composites]:
            for entry in chosen_versions(container, rest, version, result):
                chosen.put(entry)
        return EntryMap(sorted(chosen, key=lambda entry: entry.name))
    selection, chosen = Selection(container, wanted), EntryMap()
    forks = []
    errors: list[tuple[str, NotFound]] = []
    not_folders: dict[str, Entry] = {}
    superseded = Counts()
    for versions in selection:
        try:
            entry = pick(versions, version)
        except (Removed, UnknownVersion) as error:
            errors.append((versions[0].name, error))
            continue
        # What was in a folder is not part of the latest state once the folder has become a file.
        if not_folders and any(name in not_folders for name in naming.ancestors(entry.name)):
            superseded.add(entry)
            continue
        if entry.kind != "folder" and any(earlier.kind == "folder" for earlier in versions):
            not_folders[entry.name] = entry
        if version is None and len(versions) > 1 and selection.versions.rivals(entry.name):
            forks.append(entry.name)
        chosen.put(entry)
    if forks:
        result.notes.append(
            f"these were changed in two copies, and sirf log shows both sides: {some_of(forks)}"
        )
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
            f"{superseded} lay in a folder that has since become a "
            "file or link, and can be restored by name"
        )
    return chosen


def composite_parts(
    container: Container, wanted: Sequence[str], version: int | None, result: Result
) -> EntryMap:
    selection = Selection(container, wanted, roles=("manifest",))
    if selection.unmatched:
        raise NotFound(f"{container.name} holds no bag or composite named {selection.unmatched[0]}")
    if version is None:
        result.notes += filter(None, map(selection.versions.fork, selection.versions.names))
    parts = {
        part.version_id: part.name
        for versions in selection
        for part in read_parts(container, pick(versions, version))
    }
    found = container.contents.find(list(selection.versions.names))
    entries = EntryMap(e for e in found if e.version_id in parts and not e.removed)
    for key in sorted(parts.keys() - entries.ids):
        result.findings.append(Finding(parts[key], key, "missing", "this container lacks the part"))
    return EntryMap(entries[key] for key in sorted(entries.ids, key=parts.__getitem__))
