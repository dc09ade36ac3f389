"""``rm`` and ``destroy``. The tombstone is committed first, and the bytes go after it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import nullcontext

from msgspec.structs import replace

from sirf_core.container.container import Container
from sirf_core.container.entry_map import EntryMap
from sirf_core.container.opening import Location
from sirf_core.container.records import Change
from sirf_core.container.versions import Selection
from sirf_core.container.writer import Writer
from sirf_core.errors import Refused
from sirf_core.model import names as naming
from sirf_core.model import times
from sirf_core.model.entry import Entry, Tombstone
from sirf_core.model.events import new_event, operator
from sirf_core.model.states import State
from sirf_core.operations.access import writing
from sirf_core.operations.composite import read_parts
from sirf_core.operations.protection import (
    ChangeResult,
    Confirm,
    as_names,
    as_others_left_them,
    ask,
    checked_text,
    every_version,
)
from sirf_core.operations.transfer import move_now, unplaced
from sirf_core.results import Finding, Result
from sirf_core.store import check_key
from sirf_core.units import count, format_size

NOT_ERASED = (
    "on this medium a removal frees no space and erases nothing: the bytes stay readable until "
    "the medium is reformatted or its older versions are purged"
)


def tombstone(reason: str) -> Tombstone:
    return Tombstone(times.now(), operator(), reason)


def rm(
    location: Location,
    names: Sequence[str] | str,
    reason: str,
    *,
    version: int | None = None,
    break_composites: bool = False,
    confirm: Confirm | None = None,
) -> ChangeResult:
    """Remove every version of these names, or one, and of all beneath them, leaving tombstones.

    Names are never taken as patterns. If any version is retained or held, or is part of a
    composite that stays, nothing is removed.
    """
    result, stone = ChangeResult(), tombstone(checked_text(reason, "the reason"))
    with writing(location) as writer:
        container = writer.container
        chosen = every_version(Selection(container, as_names(names), patterns=False), version)
        for manifest in _broken_manifests(container, chosen, allowed=break_composites):
            chosen.put(manifest)
        live = EntryMap(entry for entry in chosen if not entry.removed)
        _require_unprotected(live)
        if live:
            ask(confirm, f"Remove {_summary(live)} from {container.name}? This cannot be undone.")
        else:
            result.notes.append("it had been removed already")
        doomed = EntryMap(replace(entry, removed=entry.removed or stone) for entry in chosen)
        dispose(writer, doomed, f"removed: {reason}", result, live.ids)
        result.changed = len(live)
    return result


def _summary(entries: EntryMap) -> str:
    size = format_size(sum(entry.size or 0 for entry in entries))
    names = {entry.name for entry in entries}
    what = next(iter(names)) if len(names) == 1 else count(len(names), "name")
    return f"{count(len(entries), 'version')} ({size}) of {what}"


def _require_unprotected(entries: Iterable[Entry]) -> None:
    for entry in entries:
        if why := entry.protection():
            raise Refused(f"{entry.name} (version {entry.version}) cannot be removed: {why}")


def _broken_manifests(container: Container, chosen: EntryMap, *, allowed: bool) -> list[Entry]:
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
    packed = erases and any(entry.offset is not None for entry in doomed)
    with writer.alone("repack") if packed else nullcontext():
        changes = [Change(new_event("deletion", detail), stones)] if stones else []
        keys = {e.key: e.version_id for e in doomed if e.kind == "file" and e.offset is None}
        if packed:
            packs, moved = _repack(writer, doomed)
            keys |= {pack: pack for pack in packs}
            if moved:
                changes.append(Change(new_event("refreshment", "wrote packs again"), moved))
        if changes:
            writer.commit(*changes)
        for entry in as_others_left_them(writer, doomed):
            keys.pop(entry.key, None)
            detail = (
                f"another writer protected it at the same moment; its bytes stay in {entry.key}"
            )
            result.findings.append(Finding(entry.name, entry.version_id, "conflict", detail))
        erase(writer, keys)
    if stones and not erases:
        result.notes.append(NOT_ERASED)
    return len(stones)


def _repack(writer: Writer, doomed: EntryMap) -> tuple[set[str], EntryMap]:
    """Return the packs that hold doomed bytes, and the entries that change if they are to go."""
    contents = writer.container.contents
    packs = {
        e.key for e in contents.find(list(doomed.ids)) if e.version_id in doomed.ids and e.offset
    }
    survivors, retired = EntryMap(), []
    for entry in contents.find(sorted(packs)):
        if entry.role == "pack" and entry.version_id in packs and not entry.removed:
            retired.append(
                replace(entry, removed=tombstone("written again without removed members"))
            )
        elif entry.key in packs and entry.has_bytes and entry.version_id not in doomed.ids:
            survivors.put(entry)
    order = sorted(survivors.ids, key=lambda key: (survivors[key].key, survivors[key].offset))
    moves = (
        (entry, unplaced(entry, entry.moves + 1)) for entry in map(survivors.__getitem__, order)
    )
    moved, findings = move_now(writer, writer.store, moves, pack=True)
    if findings:
        raise Refused(
            f"{findings[0].name} shares a pack with what is to be removed, and is "
            f"{findings[0].status} ({findings[0].detail}); repair it, or remove it too"
        )
    for pack in retired:
        moved.put(pack)
    return packs, moved


def erase(writer: Writer, keys: Iterable[str]) -> None:
    """Delete stored objects, but never one that a catalog from elsewhere lets two entries share."""
    doomed = set(keys)
    container = writer.container
    if not doomed:
        return
    for entry in container.contents.find(sorted(doomed)):
        if entry.has_bytes:
            doomed.discard(entry.key)
    for key in sorted(doomed - {"magic.json", container.magic.catalog_key}):
        try:
            check_key(key)
        except Refused:
            continue
        writer.delete(key)


def destroy(
    location: Location,
    reason: str = "the container was destroyed",
    *,
    confirm: Confirm | None = None,
) -> ChangeResult:
    """Remove everything that a container preserves. Its tombstones and history stay.

    If anything is retained or held, nothing is removed.
    """
    result, stone = ChangeResult(), tombstone(checked_text(reason, "the reason"))
    with writing(location, states=(State.ACTIVE, State.FINALIZED, State.DESTROYED)) as writer:
        container = writer.container
        roles = ("content", "manifest", "pack", "salvage")
        everything = EntryMap(entry for entry in container.contents if entry.role in roles)
        if container.state is State.DESTROYED:
            result.notes.append("it had been destroyed already")
        else:
            live = EntryMap(entry for entry in everything if not entry.removed)
            _require_unprotected(live)
            content = EntryMap(entry for entry in live if entry.role == "content")
            ask(
                confirm,
                f"Destroy {container.name}, with {_summary(content)}? This cannot be undone.",
            )
            container.description.state = container.state.to(State.DESTROYED)
            stones = EntryMap(replace(entry, removed=stone) for entry in live)
            event = new_event("deletion", f"destroyed the container: {reason}")
            writer.commit(Change(event, stones), described=True)
            result.changed = len(content)
        spared = {entry.key for entry in as_others_left_them(writer, everything)}
        erase(writer, {entry.key for entry in everything if entry.kind == "file"} - spared)
        if not writer.store.capabilities.erases:
            result.notes.append(NOT_ERASED)
    return result
