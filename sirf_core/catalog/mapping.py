"""Between an entry and the standard's ``objectInformation``.

An entry from elsewhere that has more than the fields of ``Entry`` keeps its whole tree in
``original``, and is written by adding to that tree what has changed since.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import msgspec

from sirf_core import digests
from sirf_core.catalog.binding import from_tree, to_tree
from sirf_core.errors import CatalogError
from sirf_core.model import names, times
from sirf_core.model.entry import Entry, Extension, Identifier, Relation, union
from sirf_core.model.sirf import (
    DigestInformation,
    ExtensionPair,
    ObjectExtension,
    ObjectFixity,
    ObjectIdentifier,
    ObjectIdentifiers,
    ObjectInformation,
    ObjectRetention,
    PackagingFormat,
    Reference,
    RelatedObject,
)

ORGANIZATION = "sirf-storage"

# Fields of an entry that the standard has no member for, and their keys in our extension.
_KEYS = {
    "role": "role",
    "kind": "kind",
    "version": "version",
    "size": "size",
    "mtime_ns": "mtimeNs",
    "fingerprint": "fingerprint",
    "mode": "mode",
    "media_type": "mediaType",
    "format_id": "formatId",
    "target": "target",
    "message": "message",
    "revision": "revision",
    "stored_as": "storedAs",
    "offset": "offset",
    "moves": "moves",
    "condition": "condition",
    "reinstated": "reinstated",
    "absences": "absences",
    "moved_from": "movedFrom",
    "checked_in": "checkedIn",  # last, where a check finds it without decoding the line
}
_BLANK = Entry(version_id="", logical_id="", name="")
_EXACT = "Bytes"


def to_information(entry: Entry) -> ObjectInformation:
    if entry.original is None:
        info = _skeleton(entry)
    else:
        info = from_tree(ObjectInformation, entry.original)
    written = _standard_fields(info)
    _write_identifiers(info, entry, written)
    _write_fixity(info, entry, written)
    for relation in sorted(set(entry.relations) - set(written.relations)):
        reference = Reference(role=relation.role, type=relation.type, value=relation.value)
        info.related_objects.append(RelatedObject(reference=reference))
    for related in info.related_objects:
        related.reference = related.reference or related.renamed_reference
        related.renamed_reference = related.renamed_reference or related.reference
    if entry.packaging != written.packaging:
        info.packaging_format = info.packaging_format or PackagingFormat()
        info.packaging_format.name = entry.packaging
    if entry.retain_until != written.retain_until:
        info.retention = info.retention or ObjectRetention()
        info.retention.type = "time_period" if entry.retain_until == times.FOREVER else "until"
        info.retention.value = entry.retain_until
    _write_extensions(info, entry, written)
    info.version_identifier_uuid = info.version_identifier_uuid or entry.version_id
    return info


def from_information(info: ObjectInformation) -> Entry:
    entry = _standard_fields(info)
    own: dict[str, Any] = {}
    by_key = {key: field for field, key in _KEYS.items()} | {"name": "name"}
    try:
        for block in filter(_is_ours, info.extensions):
            pairs = _read_pairs(block)
            if block.description == "hold":
                own.setdefault("holds", []).append(pairs)
            elif block.description == "tombstone":
                own["removed"] = pairs
            elif block.description == "revisions":
                own["revisions"] = sorted(pairs.items())
            elif block.description == "entry":
                own |= {by_key[key]: value for key, value in pairs.items() if key in by_key}
        if "mode" in own:
            own["mode"] = int(own["mode"], 8)
        typed = msgspec.convert(
            {"version_id": "", "logical_id": "", "name": "", **own}, Entry, strict=False
        )
    except ValueError as error:
        raise CatalogError(f"the entry of {entry.version_id} is malformed: {error}") from error
    entry = msgspec.structs.replace(entry, **{name: getattr(typed, name) for name in own})
    if to_information(entry) != info:
        entry.original = to_tree(info)
    return entry


def _skeleton(entry: Entry) -> ObjectInformation:
    authority = "UUID" if entry.role in ("content", "manifest") else ORGANIZATION
    group = ObjectIdentifiers(
        names=[_identifier("name", names.readable(entry.name))],
        logical=_identifier(authority, entry.logical_id),
        parent=_identifier(authority, entry.parent_id) if entry.parent_id else None,
        version=_identifier(authority, entry.version_id),
    )
    return ObjectInformation(
        identifiers=[group],
        creation_date=entry.created,
        last_modified_date=entry.created,
        last_accessed_date=entry.created,
        packaging_format=PackagingFormat(name="none"),
    )


def _identifier(authority: str, value: str) -> ObjectIdentifier:
    return ObjectIdentifier(locale="en", type=authority, value=value)


def _value(identifier: ObjectIdentifier | None) -> str | None:
    """OpenSIRF writes "null" or an empty string where there is no identifier."""
    return identifier.value if identifier and identifier.value not in ("", "null") else None


def _primary(info: ObjectInformation) -> ObjectIdentifiers:
    groups = [group for group in info.identifiers if _value(group.version)] or info.identifiers
    named = (group for group in groups if _value(group.version) == info.version_identifier_uuid)
    return next(named, groups[0] if groups else ObjectIdentifiers())


def _standard_fields(info: ObjectInformation) -> Entry:
    """Return the entry that the standard's own members describe."""
    primary = _primary(info)
    # Where the two disagree, OpenSIRF stores the object under the first, and so it is the name.
    version_id = info.version_identifier_uuid or _value(primary.version)
    if not version_id:
        raise CatalogError("an entry has no version identifier")
    logical_id = _value(primary.logical) or version_id
    all_names = [name for group in (primary, *info.identifiers) for name in group.names]
    first_name = next((name for name in all_names if name.value), None)
    further = {
        Identifier(name.type or "", name.value, "name")
        for name in all_names
        if name.value and name is not first_name
    }
    for group in info.identifiers:
        if group.logical and (value := _value(group.logical)) and group.logical != primary.logical:
            further.add(Identifier(group.logical.type or "", value, "logical"))
        if group.version and (value := _value(group.version)) and value != version_id:
            further.add(Identifier(group.version.type or "", value, "version"))
    fixity = info.fixity or ObjectFixity()
    found, originators = _read_digests(fixity, version_id)
    created = times.read_date(info.creation_date)
    return Entry(
        version_id=version_id,
        logical_id=logical_id,
        parent_id=_value(primary.parent),
        name=(first_name and first_name.value) or version_id,
        created=created,
        digests=found,
        originators=originators,
        checked=times.read_date(fixity.last_check_date),
        identifiers=tuple(sorted(further)),
        relations=union(tuple(_read_relations(info))),
        packaging=(info.packaging_format and info.packaging_format.name) or "none",
        retain_until=_read_retention(info.retention, created),
        extensions=union(tuple(_read_extensions(info))),
    )


def _read_digests(
    fixity: ObjectFixity, version_id: str
) -> tuple[dict[str, str], tuple[tuple[str, str], ...]]:
    found: dict[str, str] = {}
    originators = set()
    for item in fixity.digests:
        if item.algorithm and item.value:
            name = digests.known_algorithm(item.algorithm)
            value = item.value.strip().lower() if name else item.value
            name = name or item.algorithm
            if found.setdefault(name, value) != value:
                raise CatalogError(f"the entry of {version_id} has two different {name} digests")
            if item.originator and item.originator != ORGANIZATION:
                originators.add((name, item.originator))
    return found, tuple(sorted(originators))


def _read_relations(info: ObjectInformation) -> Iterator[Relation]:
    for related in info.related_objects:
        for reference in (related.reference, related.renamed_reference):
            if reference and reference.value:
                yield Relation(reference.role or "", reference.value, reference.type or "")


def _read_retention(retention: ObjectRetention | None, created: str | None) -> str | None:
    value = (retention.value or "").strip() if retention else ""
    if value.lower() == times.FOREVER:
        return times.FOREVER
    # The standard does not say when a period starts. With no date to count from, it never ends.
    if times.after_period(times.now(), value):
        return times.after_period(created, value) if created else times.FOREVER
    return times.read_date(value)


def _read_extensions(info: ObjectInformation) -> Iterator[Extension]:
    for block in info.extensions:
        if not _is_ours(block):
            for pair in block.pairs:
                yield Extension(block.organization or "", pair.key or "", pair.value or "")


def _is_ours(block: ObjectExtension) -> bool:
    return block.organization == ORGANIZATION


def _write_identifiers(info: ObjectInformation, entry: Entry, written: Entry) -> None:
    primary = _primary(info)
    for item in sorted(set(entry.identifiers) - set(written.identifiers)):
        identifier = _identifier(item.type, item.value)
        if item.scope == "name":
            group = ObjectIdentifiers([identifier], primary.logical, None, primary.version)
        elif item.scope == "logical":
            group = ObjectIdentifiers([], identifier, None, primary.version)
        else:
            group = ObjectIdentifiers([], primary.logical, None, identifier)
        info.identifiers.append(group)


def _write_fixity(info: ObjectInformation, entry: Entry, written: Entry) -> None:
    fixity = info.fixity or ObjectFixity()
    for name, value in entry.digests.items():
        sources = [
            originator
            for algorithm, originator in entry.originators
            if algorithm == name and (algorithm, originator) not in written.originators
        ]
        for originator in sources or ([] if name in written.digests else [ORGANIZATION]):
            algorithm = digests.CATALOG_NAMES.get(name, name)
            fixity.digests.append(DigestInformation(algorithm, originator, value))
    if entry.checked != written.checked:
        fixity.last_check_date = entry.checked
    if fixity != ObjectFixity():
        info.fixity = fixity


def _write_extensions(info: ObjectInformation, entry: Entry, written: Entry) -> None:
    known = {*_KEYS.values(), "name"}
    later_keys = [
        pair
        for block in info.extensions
        if _is_ours(block) and block.description == "entry"
        for pair in block.pairs
        if (pair.key or "").removesuffix(_EXACT) not in known
    ]
    blocks = [
        block
        for block in info.extensions
        if not (
            _is_ours(block) and block.description in ("entry", "revisions", "hold", "tombstone")
        )
    ]
    replaced = set(written.extensions) - set(entry.extensions)
    for block in blocks:
        block.pairs = [
            pair
            for pair in block.pairs
            if Extension(block.organization or "", pair.key or "", pair.value or "") not in replaced
        ]
    added = sorted(set(entry.extensions) - set(written.extensions))
    for organization, items in groupby(added, lambda item: item.organization):
        pairs = [ExtensionPair(item.key, item.value) for item in items]
        blocks.append(ObjectExtension(pairs, "", organization))

    own = {"name": entry.name} if entry.name != written.name else {}
    for field, key in _KEYS.items():
        value = getattr(entry, field)
        if value != getattr(_BLANK, field) or field == "version":
            own[key] = f"{value:04o}" if field == "mode" else str(value)
    blocks.append(_own_block("entry", own))
    blocks[-1].pairs += later_keys
    if entry.revisions:
        blocks.append(_own_block("revisions", {key: str(n) for key, n in entry.revisions}))
    blocks += [_own_block("hold", msgspec.structs.asdict(hold)) for hold in entry.holds]
    if entry.removed:
        blocks.append(_own_block("tombstone", msgspec.structs.asdict(entry.removed)))
    info.extensions = blocks


def _own_block(description: str, values: dict[str, str]) -> ObjectExtension:
    pairs = []
    for key, value in values.items():
        pairs.append(ExtensionPair(key, names.readable(value)))
        if names.readable(value) != value:
            pairs.append(ExtensionPair(key + _EXACT, names.percent_encode(value)))
    return ObjectExtension(pairs, description, ORGANIZATION)


def _read_pairs(block: ObjectExtension) -> dict[str, str]:
    pairs = {pair.key or "": pair.value or "" for pair in block.pairs}
    for key in [key for key in pairs if key.endswith(_EXACT)]:
        pairs[key.removesuffix(_EXACT)] = names.percent_decode(pairs.pop(key))
    return pairs
