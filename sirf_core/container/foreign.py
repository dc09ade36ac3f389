"""Reading a catalog that other software wrote or changed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO

from msgspec.structs import replace

from sirf_core.catalog.codec import scan_catalog
from sirf_core.catalog.compact import within_range
from sirf_core.catalog.mapping import ORGANIZATION, from_information
from sirf_core.container.description import Description
from sirf_core.container.entry_map import EntryMap
from sirf_core.errors import CatalogError, Refused, Unsupported
from sirf_core.model.entry import Entry, Role
from sirf_core.model.sirf import ObjectInformation
from sirf_core.store import check_key


def read_unsealed(file: IO[bytes]) -> tuple[Description, EntryMap]:
    """Read any catalog, and work out the roles and version numbers that it leaves unsaid."""
    entries, strangers = EntryMap(), []

    def take(info: ObjectInformation) -> None:
        entry = within_range(from_information(info))
        if entry.version_id in entries.ids:
            raise CatalogError(f"two entries have the version identifier {entry.version_id}")
        entries.put(entry)
        if all(block.organization != ORGANIZATION for block in info.extensions):
            strangers.append(entry.version_id)

    file.seek(0)
    try:
        description = Description(scan_catalog(file, take))
    except Unsupported as error:  # a later release would have sealed it
        raise CatalogError("its seal does not hold, and its format is unknown") from error
    roles: dict[str | None, Role] = {item.value: "log" for item in description.audit_logs()}
    roles |= {item.value: "provenance" for item in description.provenance()}
    depths: dict[str, int] = {}
    owners: dict[str, str] = {}
    # Sorted, so that who keeps a shared name does not depend on the order of the catalog.
    for version_id in sorted(strangers):
        entry = entries[version_id]
        role, name = roles.get(version_id, "content"), entry.name
        # Names need not be unique, but two objects cannot be restored under one.
        if role == "content" and owners.setdefault(name, entry.logical_id) != entry.logical_id:
            name = f"{name}~{entry.logical_id.replace('/', '_')}"
        entries.put(
            replace(
                entry,
                role=role,
                name=name,
                version=_depth(entry, entries, depths),
                stored_as=_early_provenance_key(entry) if role == "provenance" else None,
            )
        )
    return description, entries


def _depth(entry: Entry, entries: EntryMap, known: dict[str, int]) -> int:
    line = list(_lineage(entry, entries, known))
    top = entries[line[-1]] if line else entry
    depth = known.get(top.parent_id or "", 0)
    for version_id in reversed(line):
        known[version_id] = depth = depth + 1
    return known[entry.version_id]


def _lineage(entry: Entry | None, entries: EntryMap, known: dict[str, int]) -> Iterator[str]:
    seen = set()
    while entry and entry.version_id not in known and entry.version_id not in seen:
        seen.add(entry.version_id)
        yield entry.version_id
        entry = entries.get(entry.parent_id or "")


def _early_provenance_key(entry: Entry) -> str | None:
    """Until 2016 OpenSIRF gave the provenance a URL as identifier and stored it under its name."""
    try:
        check_key(entry.version_id)
    except Refused:
        return entry.name
    return None
