"""Disposing of entries. The tombstone is committed first, and the bytes go after it."""

from __future__ import annotations

from collections.abc import Iterable

from msgspec.structs import replace

from sirf_core.container import layout
from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.manifests import read_parts
from sirf_core.container.records import Change, is_unapplied
from sirf_core.container.writer import Writer
from sirf_core.errors import Refused
from sirf_core.model import names as naming
from sirf_core.model import times
from sirf_core.model.entry import Entry, Tombstone
from sirf_core.model.events import new_event, operator
from sirf_core.results import Finding, Result
from sirf_core.store import check_key
from sirf_core.transfer.moving import move_now, unplaced
from sirf_core.units import count, format_size

NOT_ERASED = (
    "on this medium a removal frees no space and erases nothing: the bytes stay readable until "
    "the medium is reformatted or its older versions are purged"
)


def tombstone(reason: str) -> Tombstone:
    return Tombstone(times.now(), operator(), reason)


def summary(entries: EntryMap) -> str:
    size = format_size(sum(entry.size or 0 for entry in entries))
    names = {entry.name for entry in entries}
    what = next(iter(names)) if len(names) == 1 else count(len(names), "name")
    return f"{count(len(entries), 'version')} ({size}) of {what}"


def require_unprotected(container: Container, entries: Iterable[Entry]) -> None:
    if lost := next(filter(is_unapplied, container.contents.find([layout.LOG])), None):
        raise Refused(
            f"{lost.name} is lost, and may have placed a hold; take it from a copy with sirf "
            "repair, or accept its loss with sirf recover --write-off"
        )
    for entry in entries:
        if why := entry.protection():
            raise Refused(f"{entry.name} (version {entry.version}) cannot be removed: {why}")


def broken_manifests(container: Container, chosen: EntryMap, *, allowed: bool) -> list[Entry]:
    """Return the manifests that list a chosen entry. Refuse to take only some of their parts."""
    doomed = {entry.name for entry in chosen}
    above = {folder for name in doomed for folder in naming.ancestors(name)} | doomed
    tops = {name.partition("/")[0] for name in doomed}
    found = container.contents.find(sorted(tops))
    manifests = [entry for entry in found if entry.role == "manifest" and entry.name in above]
    broken = []
    for manifest in manifests:
        if manifest.name in doomed:
            broken.append(manifest)
        elif not manifest.removed:
            parts = (p for p in read_parts(container, manifest) if p.version_id in chosen.ids)
            if part := next(parts, None):
                if not allowed:
                    raise Refused(
                        f"{part.name} is part of the composite {manifest.name}; remove all of it, "
                        "or give --break-composites to remove its manifest and keep the other parts"
                    )
                broken.append(manifest)
    return broken


def dispose(
    writer: Writer, doomed: EntryMap, detail: str, result: Result, news: Iterable[str] | None = None
) -> int:
    """Commit the tombstones among ``news``, or all, and erase the bytes of all that are doomed.

    A pack is written again without its doomed members. Returns the number of new tombstones.
    """
    erases = writer.store.capabilities.erases
    stones = doomed if news is None else EntryMap(map(doomed.__getitem__, news))
    changes = [Change(new_event("deletion", detail), stones)] if stones else []
    keys = {entry.key for entry in doomed if entry.kind == "file" and entry.offset is None}
    if erases and any(entry.offset is not None for entry in doomed):
        packs, moved = _repack(writer, doomed)
        keys |= packs
        if moved:
            changes.append(Change(new_event("refreshment", "wrote packs again"), moved))
    if changes:
        writer.commit(*changes)
    erase(writer, keys, result)
    if stones and not erases:
        result.notes.append(NOT_ERASED)
    return len(stones)


def _repack(writer: Writer, doomed: EntryMap) -> tuple[set[str], EntryMap]:
    """Return the packs that hold doomed bytes, and the entries that change if they are to go."""
    spent = {entry.key for entry in doomed if entry.offset is not None}
    survivors, packs, in_use = EntryMap(), EntryMap(), set()
    for entry in writer.container.contents:
        if entry.role == "pack" and not entry.removed:
            packs.put(entry)
        elif entry.offset is not None and entry.has_bytes and entry.version_id not in doomed.ids:
            in_use.add(entry.key)
            if entry.key in spent:
                survivors.put(entry)
    # Racing copies can leave a pack that no entry uses, with the same bytes in it.
    spent |= packs.ids.keys() - in_use
    order = sorted(survivors.ids, key=lambda key: (survivors[key].key, survivors[key].offset))
    moves = (
        (entry, unplaced(entry, entry.moves + 1)) for entry in map(survivors.__getitem__, order)
    )
    moved, findings = move_now(writer, writer.store, moves, pack=True)
    if findings:
        for entry in moved:
            if entry.role == "pack":
                writer.delete(entry.key)
        name, status, detail = findings[0].name, findings[0].status, findings[0].detail
        advice = "make it readable" if status == "unchecked" else "repair it, or remove it too"
        raise Refused(f"{name} shares a pack with what is to be removed, but {detail}; {advice}")
    stone = tombstone("written again without removed members")
    for key in sorted(spent & packs.ids.keys()):
        moved.put(replace(packs[key], removed=stone))
    return spent, moved


def erase(writer: Writer, keys: Iterable[str], result: Result) -> None:
    """Delete stored objects, but none that any entry still needs or protects."""
    doomed, container = set(keys), writer.container
    if not doomed:
        return
    for entry in container.contents.find(sorted(doomed)):
        if entry.key in doomed and (entry.has_bytes or entry.protection()):
            doomed.remove(entry.key)
            if entry.removed:  # only a listing that lagged lets a hold and a removal cross
                detail = (
                    f"it has a tombstone, but {entry.protection()}; its bytes stay in {entry.key}"
                )
                result.findings.append(Finding(entry.name, entry.version_id, "conflict", detail))
    for key in sorted(doomed - {layout.MAGIC, container.magic.catalog_key}):
        try:
            check_key(key)
        except Refused:
            continue
        writer.delete(key)
